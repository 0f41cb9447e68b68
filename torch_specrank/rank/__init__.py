"""The solvers, which deliver enough of a spectrum for a rule, and the SVD."""
