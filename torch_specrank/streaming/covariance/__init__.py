"""The running covariance ``C = Σ w (x - mean)ᴴ (x - mean) / Σ w``, in two forms.

``moments.py`` turns rows into an increment, which ``full.py`` adds to all of ``C``, and
``sketch.py`` to its leading eigenpairs. ``spectra.py`` describes either one's eigenvalues. None of
them chooses a rank. With ``scale``, the eigenpairs are those of the correlation matrix.
"""
