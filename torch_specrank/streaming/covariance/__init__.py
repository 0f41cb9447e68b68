"""A running covariance: ``base.py`` is the interface, and ``full.py`` and ``sketch/`` its forms."""
