"""Densities, thresholds, ranks and bases of a matrix known by its products."""
