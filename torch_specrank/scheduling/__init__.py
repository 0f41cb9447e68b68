"""Growing and shrinking low-rank layers as they train."""
