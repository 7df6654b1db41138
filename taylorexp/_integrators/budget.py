"""How much each step may err, and the error for a `tol` that cannot be met."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._api.options import tolerance
from .._engines.request import Array, UnreadableError
from .flow import Flow


class Budget:
    """Each step may err by a share of `tol` for its length, and by one more that a jump needs.

    Steps are given as arrays: the `index` of an interval of the grid, and the `start` and the
    `share` of the step as fractions of that interval.
    """

    def __init__(self, flow: Flow, tol: float, order: int) -> None:
        self._flow, self.tol, self.order, self.steps = flow, tolerance(tol), order, 0
        self.spans, self._values = flow.grid.spans, flow.grid.values
        self.total = float(np.abs(self.spans).sum()) or 1.0

    @property
    def roundoff(self) -> float:
        return 2.0 ** -self._flow.ops.precision(self._flow.state).bits

    def time(self, index: Any, fraction: Any) -> Any:
        return self._values[index] + self.spans[index] * fraction

    def read(self, errors: Array) -> np.ndarray:
        """Return the largest entry for each index of the first axis. A NaN counts as infinite."""
        ops, xp = self._flow.ops, self._flow.ops.xp
        try:
            found = ops.read_all(xp.max(xp.reshape(errors, (errors.shape[0], -1)), axis=1))
        except UnreadableError:
            raise TypeError(
                "tol reads the errors of the steps, which are traced here; call it eagerly, or "
                "leave tol out and pass max_step"
            ) from None
        return np.where(np.isnan(found), np.inf, found)

    def relative(self, errors: Array, sizes: Array) -> np.ndarray:
        """Return each step's largest `errors / sizes`, in which underflow is no error."""
        precision = self._flow.ops.precision(sizes)
        return self.read(errors / (sizes + 2.0 ** (precision.bits - precision.max_exponent)))

    def excess(self, errors: np.ndarray, index: Any, start: Any, share: Any) -> np.ndarray:
        """Return each step's error over what is allowed, or 0 if the step cannot be shortened."""
        lengths = np.abs(self.spans[index]) * share
        # The half steps err by 1 / (2^order − 1) of the difference. The rest is a margin.
        shares = (2**self.order - 1) / 8 * lengths / self.total + 0.25 / (self.steps + 64)
        with np.errstate(over="ignore"):
            excess = errors / np.maximum(self.tol * shares, 16 * self.roundoff)
        return np.where(self._is_shortest(index, start, share), 0, excess)

    def check_progress(self, errors: np.ndarray, index: Any, start: Any, share: Any) -> None:
        """Raise if a step that cannot be shortened has an error that rounding does not explain."""
        is_stuck = errors > max(self.tol, 2**12 * self.roundoff)
        if is_stuck.any() and (is_stuck := is_stuck & self._is_shortest(index, start, share)).any():
            raise blow_up(self.time(index, start)[is_stuck][0])

    def _is_shortest(self, index: Any, start: Any, share: Any) -> Any:
        least = np.maximum(8 * self.roundoff * np.abs(self.time(index, start)), self.total / 2**52)
        return np.abs(self.spans[index]) * share <= least


def blow_up(time: float, where: str = "the steps keep shrinking") -> ValueError:
    return ValueError(
        f"tol cannot be met near t = {time:.9g}, where {where}; f or the solution may blow up there"
    )
