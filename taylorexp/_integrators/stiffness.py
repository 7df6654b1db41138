"""The warning for a problem whose steps are kept short by its fast decays."""

from __future__ import annotations

import numpy as np

from .._engines.request import Array
from .._warning import warn
from . import sampling
from .budget import Budget
from .flow import Flow

# The samples of f after which the cause is looked for: about a second of work for a scalar f.
_PATIENCE = 16_000
# Modes whose decays over the whole span differ by more than e^100 cannot both matter at its end.
_STIFF_DECAY = 100
# An estimate this many times smaller than a step's error is not its cause.
_MARGIN = 100


class Stiffness:
    """Looks for stiffness each time the work has grown by an eighth, and warns at most once."""

    def __init__(self, flow: Flow, budget: Budget, remedy: str) -> None:
        self._flow, self._budget, self._remedy = flow, budget, remedy
        self._next = float(_PATIENCE)

    def is_due(self, samples: int) -> bool:
        """Return whether to look, now that so many `samples` of f are taken or planned."""
        if samples < self._next:
            return False
        self._next = samples * 1.125
        return True

    def has_fast_decay(
        self, ends: tuple[Array, Array], length: float, error: float, roughness: float
    ) -> bool:
        """Return whether decay explains the `error` of a step, which has h f at its `ends`.

        The expansion errs by commutators. In the eigenvectors of f, those of order p are the change
        of f times (λi − λj)^(p−1). The problem is stiff if the largest belongs to two modes that
        decay at very different rates, and not to a fast oscillation.
        """
        ops, xp, n = self._flow.ops, self._flow.ops.xp, ends[0].shape[-1]
        both = ops.constant(sampling.stacked(self._flow, ends))
        entries = ops.read_all(xp.reshape(both, (-1,)))
        if not (np.isfinite(entries).all() and error > _MARGIN * roughness):
            return False
        first, last = entries.astype(complex).reshape(2, -1, n, n)
        with np.errstate(all="ignore"):
            values, vectors = np.linalg.eig(first)
            gaps = values[:, :, None] - values[:, None, :]
            change = np.linalg.pinv(vectors) @ (last - first) @ vectors
            terms = np.abs(change * gaps ** (self._budget.order - 1))
        if terms.max() < min(error, 1) / _MARGIN:
            return False
        gap = gaps.flat[terms.argmax()] * self._budget.total / length
        return bool(abs(gap.real) > max(_STIFF_DECAY, abs(gap.imag) / 10))

    def warn(self, time: float) -> None:
        self._next = np.inf
        warn(
            f"the problem is stiff near t = {time:.6g}, so meeting tol takes very many short "
            f"steps; {self._remedy}"
        )
