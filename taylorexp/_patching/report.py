"""The table that `python -m taylorexp --report` prints."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from threading import get_ident
from typing import Any

_SHAPES_SHOWN = 3


@dataclass
class _Tally:
    shapes: Counter[str] = field(default_factory=Counter)
    seconds: float = 0
    to_original: int = 0


class Report:
    """Counts the calls of each replaced function."""

    def __init__(self) -> None:
        # One tally for each function and thread, so that no lock is needed.
        self._tallies: defaultdict[tuple[str, int], _Tally] = defaultdict(_Tally)

    def add(self, path: str, matrix: Any, seconds: float, to_original: bool) -> None:
        tally = self._tallies[path, get_ident()]
        tally.shapes[_shape_of(matrix)] += 1
        tally.seconds += seconds
        tally.to_original += to_original

    def table(self) -> str:
        """A line for each function that was called, the most time first."""
        totals: defaultdict[str, _Tally] = defaultdict(_Tally)
        for (path, _), tally in self._tallies.copy().items():
            totals[path].shapes.update(dict(tally.shapes))
            totals[path].seconds += tally.seconds
            totals[path].to_original += tally.to_original
        if not totals:
            return "taylorexp: no replaced function was called"
        width = max(map(len, totals))
        lines = [f"{'taylorexp':{width}}     calls  to original   seconds  commonest shapes"]
        for path, x in sorted(totals.items(), key=lambda item: -item[1].seconds):
            shapes = ", ".join(f"{s}: {count}" for s, count in x.shapes.most_common(_SHAPES_SHOWN))
            counts = f"{x.shapes.total():10}{x.to_original:13}{x.seconds:10.3f}"
            lines.append(f"{path:{width}}{counts}  {shapes}")
        return "\n".join(lines)


def _shape_of(matrix: Any) -> str:
    """The shape as text, or the name of the type if there is no shape to read."""
    try:
        shape = matrix.shape
    except Exception:  # a nested tensor raises RuntimeError
        shape = None
    # A tracer's sizes are symbols, and reading one could change what it records.
    is_known = isinstance(shape, tuple) and all(type(size) is int for size in shape)
    return str(tuple(shape)) if is_known else type(matrix).__name__
