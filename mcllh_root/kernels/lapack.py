"""SciPy's BLAS and LAPACK for Cython, without the rest of `scipy.linalg`.

That takes longer to import than NumPy itself, and a small fit needs none of it.
"""

from __future__ import annotations

import sys
from functools import cache
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from types import ModuleType


@cache
def routines() -> tuple[ModuleType, ModuleType]:
    """Give ``cython_blas`` and ``cython_lapack``."""
    return _alone("scipy.linalg.cython_blas"), _alone("scipy.linalg.cython_lapack")


def _alone(name: str) -> ModuleType:
    package = None if "scipy.linalg" in sys.modules else find_spec("scipy.linalg")
    spec = package and PathFinder.find_spec(name, package.submodule_search_locations)
    if not (spec and spec.loader):
        return import_module(name)
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    # Cython has put it there, which would keep a later import from binding it in its package.
    sys.modules.pop(name, None)
    return module
