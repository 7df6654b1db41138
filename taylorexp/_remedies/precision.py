"""The remedies that run the flagged program again, in higher precision."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._engines.call import Call
from .._engines.portable.numpy import NUMPY_OPERATIONS
from .._engines.request import Run
from .._engines.running import run_on_numpy
from .._language.status import Status
from .spectral import by_schur_form

# Two runs in double-double, which round differently, must agree to this.
_AGREEMENT = 1e-4


def in_double(call: Call, stacks: list[np.ndarray]) -> Run | None:
    return None if NUMPY_OPERATIONS.precision(stacks[0]).bits == 53 else _run(call, stacks)


def through_the_range(call: Call, stacks: list[np.ndarray]) -> Run | None:
    """The program splits off the null space, and works on the rest."""
    return _run(call, stacks, is_last_resort=True) if call.program.takes_singular else None


def in_double_double(call: Call, stacks: list[np.ndarray]) -> Run | None:
    if call.has_solves:  # which double-double lacks
        return by_schur_form(call, stacks)
    (outputs, _), (others, _) = (_run(call, stacks, spare_bits=bits) for bits in (1, 2))
    x, y = (max(each, key=np.size) for each in (outputs, others))
    differs = np.abs(x - y).max((-2, -1)) > _AGREEMENT * np.abs(x).max((-2, -1))
    return Run(outputs, np.where(differs, Status.CANCELLED, Status.OK).ravel())


def _run(call: Call, stacks: list[np.ndarray], **how: Any) -> Run:
    """In double precision."""
    bits = NUMPY_OPERATIONS.precision(stacks[0]).bits
    call = call._replace(data_bits=bits if bits < 53 and call.has_solves else 0, **how)
    wide = [x.astype(np.result_type(x, float)) for x in stacks]
    return run_on_numpy(call, [x[:, None] for x in wide] if call.length else wide)
