"""A covariance as its leading eigenpairs."""
