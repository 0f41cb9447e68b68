"""KPM and Lanczos quadrature: the paper's two ways to a spectral density."""
