"""From a summary of a spectrum to a rank. Nothing here multiplies by the matrix."""
