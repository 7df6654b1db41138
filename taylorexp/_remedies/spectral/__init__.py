"""The remedy for a root, a logarithm or a power that its program leaves in doubt.

It works on one matrix at a time, in double precision: by its eigenvectors if it is Hermitian, and
else in a Schur basis.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._engines.call import Call
from ..._engines.portable.numpy import NUMPY_OPERATIONS
from ..._engines.request import Run
from ..._language.status import Status
from ..._programs.logarithm import INVERSE, LOGARITHM
from ..._programs.root import SQUARE_ROOT

# The exponent of each function but `powm`, which is given one. None stands for the logarithm.
EXPONENTS = {LOGARITHM: None, SQUARE_ROOT: 0.5, INVERSE: -1.0}


def by_schur_form(call: Call, stacks: list[np.ndarray]) -> Run:
    from .general import power_times_logarithm

    options, bits = dict(call.request.options), NUMPY_OPERATIONS.precision(stacks[0]).bits
    a, *others = (x.astype(np.result_type(x, float)) for x in stacks)
    outputs = [np.full_like(a, np.nan) for _ in range(1 + call.is_derivative)]
    statuses = np.zeros(len(a), np.uint8)
    for k in range(len(a)):
        p: Any = EXPONENTS.get(call.program, options.get("p"))
        p = others[0][k].real.item() if len(call.program.ports) > 1 else p
        e = others[-1][k] if call.is_derivative else None
        found, statuses[k] = power_times_logarithm(a[k], e, p, options.get("order", 0), bits)
        for whole, part in zip(outputs, found or (), strict=False):
            whole[k] = part
        if not statuses[k] and any(np.isnan(x[k]).any() for x in outputs):
            statuses[k] = Status.NOT_CONVERGED
    return Run(outputs, statuses)
