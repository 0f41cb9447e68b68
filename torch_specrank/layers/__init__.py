"""Low-rank layers, and what monitoring, compression and scheduling share."""
