"""Each function's own mathematics, with nothing of any library."""

from .._machine.request import Job
from .action import ACTION
from .condition import CONDITION
from .discretization import DISCRETIZATION
from .exponential import EXPONENTIAL
from .phi import PHI
from .planning import PLAN
from .polynomials import GEOMETRIC_SUM, POLYNOMIAL
from .product import PARTIAL_PRODUCTS, PRODUCT
from .trigonometric import COSINE, SINE

__all__ = ["COSINE", "EXPONENTIAL", "FUNCTIONS", "JOBS", "PHI", "SINE"]

FUNCTIONS = {function.name: function for function in (EXPONENTIAL, PHI, COSINE, SINE)}

_JOBS = [ACTION, CONDITION, DISCRETIZATION, GEOMETRIC_SUM, PARTIAL_PRODUCTS, PLAN, POLYNOMIAL]
_JOBS += [PRODUCT, *(Job.of(x) for x in FUNCTIONS.values() if not x.derivative)]
JOBS = {job.name: job for job in _JOBS}
