"""The matrix exponential and logarithm for NumPy, PyTorch, JAX and CuPy."""

import sys as _sys
from contextlib import suppress as _suppress
from importlib import import_module as _import_module

from . import _sources, integrate  # noqa: F401 (the sources are noted before any is loaded)
from ._api.action import expm_multiply
from ._api.condition import expm_cond
from ._api.exponential import expm, expm1m, expm_frechet
from ._api.jobs import discretize, expm_product
from ._api.logarithms import logm, powm, sqrtm
from ._api.planning import plan, theta
from ._api.polynomials import geometric_sum, polyvalm
from ._api.related import cosm, phim, sinm
from ._patching.state import patch, unpatch
from ._warning import AccuracyWarning

__all__ = [
    "AccuracyWarning",
    "cosm",
    "discretize",
    "expm",
    "expm1m",
    "expm_cond",
    "expm_frechet",
    "expm_multiply",
    "expm_product",
    "geometric_sum",
    "integrate",
    "logm",
    "patch",
    "phim",
    "plan",
    "polyvalm",
    "powm",
    "sinm",
    "sqrtm",
    "theta",
    "unpatch",
]
__version__ = "0.3.0"

# Saved graphs name a function by its module, which must be one that stays.
for _name in set(__all__) - {"integrate"}:
    globals()[_name].__module__ = __name__

# A library that is already here may be about to load or compile what names our functions. If it
# is one that we cannot serve, the error comes when it is first used with them.
for _library in "torch", "numba":
    if _sys.modules.get(_library) is not None:
        with _suppress(ImportError):
            _import_module(f"._backends.{_library}", __name__)
