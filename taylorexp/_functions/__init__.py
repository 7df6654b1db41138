"""Each function's own mathematics, with nothing of any library."""

from .exponential import EXPONENTIAL
from .phi import PHI
from .trigonometric import COSINE, SINE

__all__ = ["COSINE", "EXPONENTIAL", "FUNCTIONS", "PHI", "SINE"]

FUNCTIONS = {function.name: function for function in (EXPONENTIAL, PHI, COSINE, SINE)}
