"""Eigenfaces: reconstruction and recognition."""
