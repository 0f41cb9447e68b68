"""A running covariance, its rank, and the PCA that the rank sets."""
