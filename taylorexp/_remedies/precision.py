"""The remedies that run the flagged program again, in higher precision."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._engines.call import Call
from .._engines.portable.numpy import NUMPY_OPERATIONS
from .._engines.request import Run
from .._engines.running import run_on_numpy
from .._language.status import Status
from .._programs.root import SQUARE_ROOT
from .spectral import by_schur_form
from .structure import LOW_RANK_FROM, low_rank_power, with_exact_rotations

# Two runs in double-double, which round differently, must agree to this.
_AGREEMENT = 1e-4


def in_double(call: Call, stacks: list[np.ndarray]) -> Run | None:
    return None if NUMPY_OPERATIONS.precision(stacks[0]).bits == 53 else _run(call, stacks)


def through_the_range(call: Call, stacks: list[np.ndarray]) -> Run | None:
    """The program splits off the null space, and works on the rest."""
    if not call.program.takes_singular:
        return None
    a, *others = stacks
    is_value = call.program is SQUARE_ROOT or (others and not call.request.options)
    if a.shape[-1] >= LOW_RANK_FROM and is_value and not call.is_derivative:
        exponents = others[0].real.ravel() if others else np.full(len(a), 0.5)
        found = [*map(low_rank_power, a, exponents)]
        if all(x is not None for x in found):
            return Run([np.array(found)])
    return _run(call, stacks, is_last_resort=True)


def in_double_double(call: Call, stacks: list[np.ndarray]) -> Run | None:
    if call.has_solves:  # a root's iteration in double-double would take too long to compile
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
    if call.data_bits:
        wide[0] = with_exact_rotations(wide[0], 2.0**-bits)
    return run_on_numpy(call, [x[:, None] for x in wide] if call.length else wide)
