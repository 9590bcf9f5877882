"""ΔF/F: fluorescence relative to a running baseline."""

from ...core.moved import forwarding

__getattr__ = forwarding(__name__)
