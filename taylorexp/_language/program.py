"""A function of matrices, and its traces."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from .derivative import differentiate
from .double_double import widen
from .trace import MATRIX, Port, Shape, Trace
from .tracer import Context, Tracer, leaves

Options: TypeAlias = tuple[tuple[str, Any], ...]
# Saved PyTorch programs name them.
PROGRAMS: dict[str, Program] = {}
# Under this norm the squarings are too few to magnify a cancellation, and no program flags a
# matrix. Of 1,800 random nonnormal matrices that needed higher precision, the least had 154.
CANCELLING_NORM = 64.0


class Program:
    """`body(xp, *operands, **options)` gives an output, or any nest of them.

    Operands and outputs have the dtype of the call, and a column holds sizes. Any may be None.

    Args:
        operands: The shape of each, or its `Port` if it is a sequence.
        takes_engine: Whether a caller who asks for a kernel must be told if there is none.
        of_diagonal: A quicker body, which may serve a diagonal matrix.
        takes_singular: Whether its last resort finds the result of a singular matrix.
    """

    def __init__(
        self,
        name: str,
        body: Callable[..., Any],
        operands: Sequence[Shape | Port] = (MATRIX,),
        *,
        takes_engine: bool = True,
        of_diagonal: Callable[..., Any] | None = None,
        takes_singular: bool = False,
    ) -> None:
        self.name, self.body, self.takes_engine = name, body, takes_engine
        self.ports = [x if isinstance(x, Port) else Port(x) for x in operands]
        self.of_diagonal = of_diagonal and Program(f"{name} of a diagonal", of_diagonal)
        self.takes_singular = takes_singular
        PROGRAMS[name] = self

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
        narrow = context._replace(spare_bits=0, will_widen=True, is_last_resort=True, lifts=False)
        trace = trace_of(program, options, narrow, given)
        return _rewritten(trace, f"{trace.name} in double-double", context, widen)
    derivative = len(given) > len(program.ports)
    context = context._replace(differentiated=context.differentiated or derivative)
    if program.of_diagonal and context.n == 1 and not context.differentiated:
        program = program.of_diagonal
    xp = Tracer(context, for_pairs=derivative)
    pairs_of_ports = zip(program.ports, given, strict=False)
    operands = [xp.operand(port) if is_given else None for port, is_given in pairs_of_ports]
    with np.errstate(all="ignore"):
        outputs = [*leaves(program.body(xp, *operands, **dict(options)))]
    trace = xp.finish(outputs)
    trace.name, name = program.name, f"the derivative of {program.name}"
    return _rewritten(trace, name, context, differentiate, [Port(MATRIX)]) if derivative else trace


def _rewritten(
    trace: Trace, name: str, context: Context, rule: Any, more: Sequence[Port] = ()
) -> Trace:
    """`rule(xp, body, parameters)` gives the new results. It has `more` operands and outputs."""
    xp = Tracer(context)
    xp.settings = [*trace.settings]
    xp.block.parameters = [xp.like(x) for x in trace.body.parameters]
    xp.block.parameters += (xp.value(port.shape, xp.kind) for port in more)
    xp.block.results = rule(xp, trace.body, xp.block.parameters)
    trace = Trace(xp.block, xp.settings, [*trace.operands, *more], [*trace.outputs, *more])
    trace.name = name
    return trace
