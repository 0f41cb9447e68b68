"""Background subtraction and eigenfaces, both on StreamingPCA."""
