"""A running covariance, its rank and its components. Start reading at ``update.py``."""
