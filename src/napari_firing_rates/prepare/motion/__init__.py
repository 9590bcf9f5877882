"""Registering each frame to the movie's own average."""

from ...core.moved import forwarding

__getattr__ = forwarding(__name__)
