"""Each cell's baseline, noise, decay and single-spike amplitude, from its own trace."""

from ...core.moved import forwarding

__getattr__ = forwarding(__name__)
