"""What a scene gains in a real window."""

from ....core.moved import forwarding

__getattr__ = forwarding(__name__)
