"""Low-rank layers, and the tools that choose and change their ranks."""
