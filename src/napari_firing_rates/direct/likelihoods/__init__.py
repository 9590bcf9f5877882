"""The likelihood of a trace, given each frame's rate."""

from ...core.moved import forwarding

__getattr__ = forwarding(__name__)
