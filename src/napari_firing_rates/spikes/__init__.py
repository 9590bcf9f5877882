"""Supervised spike inference (Theis et al. 2016)."""
