"""The times of an integration: on the host, or an array of the state's library."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._api.operands import accept_beside
from .._backends import backend_of
from .._drivers.backend import Backend
from .._engines.request import Array, UnreadableError

_MOST_STEPS = 10**8


class Step(NamedTuple):
    """Python numbers or 0-d arrays. `length` is there for whole numbers, and is exact."""

    start: Any
    end: Any
    length: Any


class Grid:
    """`times` is None if they are on the host. `lengths` is None unless the host has them."""

    def __init__(self, backend: Backend, x0: Array, times: Any) -> None:
        self._backend, on_host = backend, backend_of(times).name == "numpy"
        times = backend_of(times).accept(times) if on_host else accept_beside(backend, x0, times)
        if times.ndim != 1 or not times.shape[0]:
            raise ValueError(f"times must have one axis and not be empty, got {tuple(times.shape)}")
        values: Any = None
        with suppress(UnreadableError):
            values = times if on_host else backend.ops.read_all(times)
        if "complex" in str(times.dtype) or not (values is None or np.isfinite(values).all()):
            raise ValueError("times must be real and finite")
        self.times, self._values, self.count = (
            None if on_host else times,
            values,
            times.shape[0] - 1,
        )
        self.lengths: Any = None
        if values is not None and (on_host or backend.result_dtype([times]) != times.dtype):
            # Differences of whole numbers are taken before they are rounded, as timestamps need.
            self.lengths = np.diff(
                values.astype(float if values.dtype.kind == "f" else object)
            ).astype(float)
        # Whether a result is wanted at the end of each step.
        self.is_wanted = np.ones(self.count, bool)

    @property
    def values(self) -> np.ndarray:
        if self._values is None:
            raise TypeError(
                "tol and max_step need the values of the times, which are traced here; leave "
                "them out, and pass as many times as you want steps"
            )
        return self._values.astype(float)

    @property
    def spans(self) -> np.ndarray:
        return np.diff(self.values) if self.lengths is None else self.lengths

    def steps(self) -> list[Step]:
        times = (
            self._values.tolist() if self.times is None else self._backend.ops.unstack(self.times)
        )
        lengths = [None] * self.count if self.lengths is None else self.lengths.tolist()
        return [*map(Step, times[:-1], times[1:], lengths)]

    def split(self, max_step: float) -> None:
        """Each interval, evenly."""
        counts = np.maximum(np.ceil(np.abs(spans := self.spans) / max_step * (1 - 2.0**-48)), 1)
        if counts.sum() > _MOST_STEPS:
            raise ValueError(f"max_step = {max_step} would take over {_MOST_STEPS:,} steps")
        index, shares = parts_of(counts.astype(int))
        self.is_wanted, self.count = np.diff(index, append=self.count) > 0, len(index)
        index, shares = np.append(index, len(spans)), np.append(shares, 0)
        if self.times is not None:
            backend, xp = self._backend, self._backend.ops.xp
            ends = backend.cast(self.times, backend.result_dtype([self.times]))
            steps = xp.concat([ends[1:] - ends[:-1], 0 * ends[:1]])
            chosen = xp.asarray(index, device=backend.ops.device(ends))
            self.times = xp.take(ends, chosen) + backend.from_numbers(shares, ends) * xp.take(
                steps, chosen
            )
        self._values = self.values[index] + shares * np.append(spans, 0)[index]
        self.lengths = None if self.lengths is None else (spans / counts)[index[:-1]]


def parts_of(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For intervals in so many equal parts: each part's interval, and the share of it before."""
    index = np.repeat(np.arange(len(counts)), counts)
    return index, (np.arange(len(index)) - (np.cumsum(counts) - counts)[index]) / counts[index]
