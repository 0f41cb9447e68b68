"""Foreground in video: a low-rank background, and the tests on what departs from it."""
