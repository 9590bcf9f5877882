"""How a rate may depend on the experiment: one class for each kind of design."""

from ...core.moved import forwarding

__getattr__ = forwarding(__name__)
