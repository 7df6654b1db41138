"""The functions inside `numba.njit`, which call the CPU kernels with no Python in between."""

from . import overloads

__all__ = ["overloads", "register"]


def register() -> None:
    """Numba calls this before it first compiles. Importing this package has done the work."""
