"""Firing rates from calcium imaging.

The public API is the names in ``__init__.pyi``, and the function of every preparation step in
`workflow.steps`. Every submodule is private. The names load on first use, so that importing the
package costs napari nothing at start-up.
"""

import importlib

import lazy_loader

from .core.moved import keep_old_paths as _keep_old_paths
from .workflow.steps import PREPARATION as _PREPARATION

_keep_old_paths()

_from_stub, _, _stub_names = lazy_loader.attach_stub(__name__, __file__)
_step_modules = {step.public_name: step.function.partition(":")[0] for step in _PREPARATION}

__all__ = sorted({*_stub_names, *_step_modules})


def __getattr__(name: str) -> object:
    if name in _step_modules:
        return getattr(importlib.import_module(f".{_step_modules[name]}", __name__), name)
    return _from_stub(name)


def __dir__() -> list[str]:
    return list(__all__)
