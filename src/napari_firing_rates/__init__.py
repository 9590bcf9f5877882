"""Firing rates from calcium imaging.

The names in ``__init__.pyi`` are the public API, and every submodule is private. They load on first
use, so that importing the package costs napari nothing at start-up.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
