"""The forms in which a running covariance is held."""
