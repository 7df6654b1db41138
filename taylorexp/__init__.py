"""The matrix exponential for stacks of matrices, on NumPy, PyTorch and CuPy."""

from . import integrate
from ._api.action import expm_multiply
from ._api.condition import expm_cond
from ._api.exponential import expm, expm1m, expm_frechet
from ._api.jobs import discretize, expm_product
from ._api.planning import plan, theta
from ._api.polynomials import geometric_sum, polyvalm
from ._api.related import cosm, phim, sinm

__all__ = [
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
    "phim",
    "plan",
    "polyvalm",
    "sinm",
    "theta",
]
