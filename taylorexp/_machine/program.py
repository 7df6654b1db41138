"""A function of matrices, as the machine knows it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

from .derivative import differentiate
from .language import Context, Tracer, leaves
from .request import Options
from .trace import MATRIX, NUMBER, Kind, Shape, Trace, Value

# Saved PyTorch programs name them.
PROGRAMS: dict[str, Program] = {}


class Program:
    """`body(xp, *operands, **options)` gives an output, or a tuple of them.

    A matrix operand has the dtype of the call, and a number its real dtype. `of_diagonal` is a
    quicker body that may serve a diagonal matrix. A program that `takes_engine` is one whose
    caller can ask for a kernel, and must be told if there is none.
    """

    def __init__(
        self,
        name: str,
        body: Callable[..., Any],
        operands: Sequence[Shape] = (MATRIX,),
        *,
        of_diagonal: Callable[..., Any] | None = None,
        takes_engine: bool = True,
    ) -> None:
        self.name, self.body, self.operands, self.takes_engine = name, body, operands, takes_engine
        self.of_diagonal = of_diagonal and Program(f"{name} of a diagonal", of_diagonal)
        PROGRAMS[name] = self

    def __repr__(self) -> str:
        return self.name


@lru_cache(maxsize=256)
def trace_of(program: Program, options: Options, context: Context, derivative: bool) -> Trace:
    """With a `derivative` it takes a direction too, and gives f(A) and L(A, E)."""
    context = context._replace(differentiated=context.differentiated or derivative)
    if program.of_diagonal and context.n == 1 and not context.differentiated:
        program = program.of_diagonal
    xp = Tracer(context, for_pairs=derivative)
    outputs = [*leaves(program.body(xp, *_operands(xp, program.operands), **dict(options)))]
    trace = _finished(xp, [*outputs, *[xp.valid] * len(outputs)], xp.settings)
    if not derivative:
        return trace
    pairs = Tracer(context)
    results = differentiate(pairs, trace.body, *_operands(pairs, [MATRIX] * 2))
    return _finished(pairs, results, xp.settings)


def _operands(xp: Tracer, shapes: Sequence[Shape]) -> list[Value]:
    kind = Kind.COMPLEX if xp.context.is_complex else Kind.REAL
    xp.block.parameters = [xp.value(x, Kind.REAL if x == NUMBER else kind) for x in shapes]
    return xp.block.parameters


def _finished(xp: Tracer, results: list[Any], settings: Sequence[float]) -> Trace:
    xp.block.results = [
        x if isinstance(x, Value) else xp.broadcast_to(x, NUMBER, Kind(not isinstance(x, bool)))
        for x in results
    ]
    return Trace(xp.block, settings)
