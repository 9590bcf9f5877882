"""Removing blood's absorption from a movie that alternates between two lights."""

from ...core.moved import forwarding

__getattr__ = forwarding(__name__)
