"""Finding the frames that a rig has spoilt, and jumps in brightness."""

from ...core.moved import forwarding

__getattr__ = forwarding(__name__)
