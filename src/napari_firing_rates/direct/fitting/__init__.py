"""Fitting a design to one cell, with error bars and a test of tuning."""

from ...core.moved import forwarding

__getattr__ = forwarding(__name__)
