"""Every `Job`, by the name that saved PyTorch programs know it by."""

from .._engines.request import Job
from .._language.program import Program
from .._programs import retired  # noqa: F401 (saved programs name those too)
from .._programs.phi import PHI
from .._programs.trigonometric import COSINE, SINE
from .action import ACTION
from .by_eigh import EIGH_FROM
from .condition import CONDITION
from .discretization import DISCRETIZATION, PAIRED_DISCRETIZATION
from .forcing import FORCED
from .many_times import AT_TIMES
from .planning import PLAN
from .polynomials import GEOMETRIC_SUM, POLYNOMIAL
from .power import POWER
from .product import PARTIAL_PRODUCTS, PRODUCT


def _of(program: Program) -> Job:
    return Job(program.name, lambda backend, request, *x: backend.compute(program, request, *x))


_JOBS = [ACTION, CONDITION, DISCRETIZATION, GEOMETRIC_SUM, PARTIAL_PRODUCTS, PLAN, POLYNOMIAL]
_JOBS += [AT_TIMES, FORCED, PAIRED_DISCRETIZATION, POWER, PRODUCT]
# As jobs, these programs keep their `eigh` for a compiled backward pass.
_JOBS += map(_of, EIGH_FROM)
# Version 0.2 saved the last three as jobs.
JOBS = {job.name: job for job in [*_JOBS, *map(_of, (COSINE, SINE, PHI))]}
