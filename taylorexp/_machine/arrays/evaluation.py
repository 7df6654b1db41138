"""The one evaluator of scheme tables, on matrices or on pairs of a matrix and its derivative."""

from __future__ import annotations

from ..._schemes.table import Scheme
from ..request import Array
from .operations import Basis, Operations


def run_steps(
    ops: Operations,
    scheme: Scheme,
    x: Array,
    factor: Array | None = None,
    square: Array | None = None,
    direction: Array | None = None,
) -> list[Basis]:
    """The result of each step at `factor * x`, then the derivative of each along `direction`.

    `square` is x @ x if the caller has it, and then the scheme must begin with that product.
    """
    program = scheme.program
    bases = [ops.basis(x, len(program.steps) + 1)]
    values = bases[0]
    values.append(x, factor)
    if square is not None:
        values.append(square, None if factor is None else factor * factor)
    if direction is not None:
        bases.append(ops.basis(x, len(program.steps) + 1))
        bases[1].append(direction)

    for index, step in enumerate(program.steps):
        left, right, plus = values.combine(step)
        if index or square is None:
            values.append_product(left, right, plus)
        for tangents in bases[1:]:
            d_left, d_right, d_plus = tangents.combine(step)
            tangents.append_product(d_left, right, ops.multiply(left, d_right, d_plus))
    return bases


def evaluate(ops: Operations, scheme: Scheme, *arguments: Array | None) -> list[Array]:
    """The scheme less its multiple of I, and any derivative. The arguments are `run_steps`'s."""
    program, bases = scheme.program, run_steps(ops, scheme, *arguments)
    if program.denominator is None:
        jet = [basis.combine([program.result])[0] for basis in bases]
        return jet if program.steps else [ops.copy(member) for member in jet]

    rows = [program.result, program.denominator]
    above, below = bases[0].combine(rows)
    below = ops.add_diagonal(below, 1.0)
    jet = [ops.solve(below, above)]
    for tangents in bases[1:]:
        d_above, d_below = tangents.combine(rows)
        jet.append(ops.solve(below, d_above - ops.multiply(d_below, jet[0])))
    return jet
