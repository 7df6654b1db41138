"""A function of matrices, as the machine knows it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._schemes.ladder import SINGLE
from .derivative import differentiate
from .language import Context, Sequential, Tracer, leaves
from .request import Options
from .trace import MATRIX, Port, Shape, Trace
from .two_words import widen

# Saved PyTorch programs name them.
PROGRAMS: dict[str, Program] = {}
# Under this norm the squarings are too few to magnify a cancellation, and no program marks a
# matrix. Of 1,800 random nonnormal matrices that needed wider numbers, the least had 154.
CANCELLING_NORM = 64.0


class Steps(NamedTuple):
    """An operand that has one such value for each step of a `fold`."""

    shape: Shape


class Program:
    """`body(xp, *operands, **options)` gives an output, or any nest of them.

    Operands and outputs have the dtype of the call, and a column holds sizes. Any may be None.
    `of_diagonal` is a quicker body that may serve a diagonal matrix. A program that `takes_engine`
    is one whose caller can ask for a kernel, and must be told if there is none. It `marks` this
    output of a matrix that should be made again in wider numbers.
    """

    def __init__(
        self,
        name: str,
        body: Callable[..., Any],
        operands: Sequence[Shape | Steps] = (MATRIX,),
        *,
        of_diagonal: Callable[..., Any] | None = None,
        takes_engine: bool = True,
        marks: int | None = None,
    ) -> None:
        self.name, self.body, self.operands, self.takes_engine = name, body, operands, takes_engine
        self.ports = [Port(x.shape, True) if isinstance(x, Steps) else Port(x) for x in operands]
        self.marks = marks
        self.of_diagonal = of_diagonal and Program(f"{name} of a diagonal", of_diagonal)
        # on_host(engine, ops, request, inputs) stands round each call that the CPU makes eagerly.
        self.on_host: Any = None
        PROGRAMS[name] = self

    def ports_for(self, given: Sequence[Any]) -> list[Port]:
        """With that of any direction."""
        return [*self.ports, Port(MATRIX)][: len(given)]

    def outputs(self, options: Options, given: tuple[bool, ...]) -> list[Port]:
        return trace_of(self, options, Context(SINGLE, False, 2, bound=0.0), given).outputs

    def __repr__(self) -> str:
        return self.name


@lru_cache(maxsize=256)
def trace_of(
    program: Program, options: Options, context: Context, given: tuple[bool, ...]
) -> Trace:
    """Of a call that is `given` these of the operands.

    One more than the program takes is a direction E. It then gives f(A, …) and L(A, E).
    """
    if context.spare_bits:
        narrow = context._replace(spare_bits=0, will_widen=True, lifts=False, marks=False)
        return _rewritten(trace_of(program, options, narrow, given), context, widen)
    derivative = len(given) > len(program.operands)
    context = context._replace(differentiated=context.differentiated or derivative)
    if program.of_diagonal and context.n == 1 and not context.differentiated:
        program = program.of_diagonal
    xp = Tracer(context, for_pairs=derivative)
    pairs_of_ports = zip(program.ports, given, strict=False)
    operands = [xp.operand(port) if is_given else None for port, is_given in pairs_of_ports]
    with np.errstate(all="ignore"):
        outputs = [*leaves(program.body(xp, *operands, **dict(options)))]
    trace = xp.finish(outputs, [isinstance(x, Sequential) or xp.validity_of(x) for x in outputs])
    return _rewritten(trace, context, differentiate, [Port(MATRIX)]) if derivative else trace


def _rewritten(trace: Trace, context: Context, rule: Any, more: Sequence[Port] = ()) -> Trace:
    """`rule(xp, body, parameters)` gives the new results. It has `more` operands and outputs."""
    xp = Tracer(context)
    xp.settings = [*trace.settings]
    xp.block.parameters = [xp.like(x) for x in trace.body.parameters]
    xp.block.parameters += (xp.value(port.shape, xp.kind) for port in more)
    xp.block.results = rule(xp, trace.body, xp.block.parameters)
    return Trace(xp.block, xp.settings, [*trace.operands, *more], [*trace.outputs, *more])
