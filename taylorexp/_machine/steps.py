"""The steps that kernel bodies are made of, written once for the CPU and for CUDA.

These functions run while a kernel is being written: their loops and branches are the machine's.
The steps are those of the portable engine, and the rules are the same code.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from operator import add
from typing import Any, NamedTuple

from . import rules
from .machine import Jet, Machine, Matrix, Vector
from .symbols import Symbol, from_parts, parts_of


class Tamed(NamedTuple):
    """What is known of a matrix once its powers can be formed. One that is not valid is NaN."""

    valid: Symbol
    norm: Symbol
    halvings: Symbol
    most_halvings: Symbol
    least_size: Symbol
    bits: Symbol
    nonnegative: Symbol


def repeat(m: Machine, count: Symbol) -> Iterator[Symbol]:
    """A loop that tells which matrices still need a round."""
    remaining = m.variable(count)
    with m.repeat_while(lambda: remaining.value > 0.0):
        yield remaining.value > 0.0
        remaining.value = remaining.value - 1.0


def cells(m: Machine) -> Iterator[tuple[Any, Any]]:
    for j in m.columns():
        for i in m.rows():
            yield i, j


def norm_of(m: Machine, x: Matrix, factor: Any = None, each: Any = None) -> Symbol:
    """`each` is shown every cell, its entry and the size of that."""
    largest = m.variable(0.0)
    for j in m.columns():
        total = m.variable(0.0)
        for i in m.rows():
            entry = x[i, j] if factor is None else x[i, j] * factor
            total.value = total.value + (size := m.abs(entry))
            if each:
                each((i, j), entry, size)
        largest.value = m.maximum(largest.value, m.down(total.value, add))
    return m.across(largest.value, m.maximum)


def scale(m: Machine, x: Matrix, factor: Any) -> None:
    for cell in cells(m):
        x[cell] = x[cell] * factor


def add_diagonal(m: Machine, x: Matrix, value: Any) -> None:
    for i in m.rows():
        x.set_diagonal(i, x.diagonal(i) + value)


def tame(m: Machine, x: Matrix) -> Tamed:
    settings, precision = m.settings, m.variant.precision
    first_norm, least, least_size = _norm_and_pattern(m, x)
    norm, halvings, most = m.variable(first_norm), m.variable(0.0), m.variable(math.inf)
    bits, nonnegative = m.variable(0.0), rules.may_turn_negative(norm.value, least)
    with m.when((least >= 0.0) & (settings.reach > 0.0)):
        bits.value = rules.spread_bits(m, norm.value, least, precision, m.variant.jet > 1)
    with m.when(~((norm.value <= 2.0**precision.bits) & (norm.value <= settings.limit))):
        reduced = norm_of(m, x, 2.0**-precision.headroom)
        valid = (reduced < math.inf) & (norm.value <= settings.limit)
        most.value = _most_halvings(m, x, norm.value)
        valid = valid & ~_is_flushed(m, x, reduced, most.value)
        first = m.minimum(rules.first_halvings(m, reduced), most.value)
        halvings.value = m.where(valid, first, 0.0)
        scale(m, x, m.where(valid, m.power_of_two(-halvings.value), math.nan))
        norm.value = norm_of(m, x)
    valid = norm.value >= 0.0
    known = m.where(valid, norm.value, 0.0), halvings.value, most.value
    return Tamed(valid, *known, least_size, bits.value, nonnegative)


def _norm_and_pattern(m: Machine, x: Matrix) -> tuple[Symbol, Symbol, Symbol]:
    """Off the diagonal: the least entry, -1 if complex or not wanted, and the least size.

    They are found in the pass for the norm, whose sums leave the processor time to spare.
    """
    least, least_size = m.variable(math.inf if m.variant.parts == 1 else -1.0), m.variable(math.inf)

    def note(cell: tuple[Any, Any], entry: Any, size: Symbol) -> None:
        if m.variant.parts == 1:
            least.value = m.minimum(entry := m.off_diagonal(cell, entry), least.value)
        size = m.abs(entry) if m.variant.parts == 1 else m.off_diagonal(cell, size)
        least_size.value = m.minimum(size, least_size.value)

    norm, is_wanted = norm_of(m, x, each=note), m.settings.entrywise > 0.0
    entry, size = (m.overall(y.value, m.minimum) for y in (least, least_size))
    return norm, m.where(is_wanted, entry, -1.0), m.where(is_wanted, size, math.inf)


def _most_halvings(m: Machine, x: Matrix, norm: Symbol) -> Symbol:
    precision, n = m.variant.precision, m.settings.n
    lost, growth = m.variable(0.0), m.variable(math.inf)
    for cell in cells(m):
        lost.value = m.where(rules.halving_loses(m.abs(x[cell]), norm, precision), 1.0, lost.value)
    loses = m.overall(lost.value, m.maximum) > 0.0
    with m.when(loses):
        gauge, weights = ones_of(m, 1.0), m.vector("scratch")
        for _ in repeat(m, m.minimum(m.variable(n).value, float(rules.GAUGE_SWEEPS))):
            ratio, largest, columns = m.variable(0.0), m.variable(0.0), m.by_columns(gauge)
            for i in m.rows():
                image = m.variable(0.0)
                for j in m.columns():
                    image.value = m.maximum(image.value, m.abs(x[i, j]) * columns[j])
                image.value = m.across(image.value, m.maximum)
                ratio.value = m.maximum(ratio.value, image.value / gauge[i])
                weights[i] = m.maximum(gauge[i], image.value)
                largest.value = m.maximum(largest.value, weights[i])
            largest.value = m.down(largest.value, m.maximum)
            for i in m.rows():
                gauge[i] = rules.next_gauge(m, weights[i], largest.value, precision)
            growth.value = m.minimum(m.down(ratio.value, m.maximum), growth.value)
    most = rules.gauged_halvings(m, growth.value, n, m.settings.theta)
    return m.where(loses & (n * growth.value < math.inf), most, math.inf)


def _is_flushed(m: Machine, x: Matrix, reduced: Symbol, most: Symbol) -> Symbol:
    precision, lost = m.variant.precision, m.variable(0.0)
    below = rules.flushed_below(m, reduced, most, precision)
    with m.when(below > 2.0**-precision.bits):
        for cell in cells(m):
            flushed = rules.is_flushed(m.abs(x[cell]), below, precision)
            lost.value = m.where(flushed, 1.0, lost.value)
        lost.value = m.overall(lost.value, m.maximum)
    return lost.value > 0.0


def keep_signs(m: Machine, nonnegative: Symbol, x: Matrix) -> None:
    """Zeroes what errors have made negative off the diagonal."""
    if m.variant.parts == 1:
        with m.when(nonnegative):
            for i in m.rows():
                diagonal = x.diagonal(i)
                for j in m.columns():
                    x[i, j] = m.where(nonnegative & (x[i, j] < 0.0), 0.0, x[i, j])
                x.set_diagonal(i, diagonal)


def take_shift(m: Machine, x: Matrix, norm: Symbol) -> tuple[Symbol, Any, Any]:
    """The norm afterwards, the multiple of I taken out, and the mean of the diagonal before."""
    trace, shift = ([m.variable(0.0) for _ in range(m.variant.parts)] for _ in range(2))
    least = m.variable(math.inf)
    for i in m.rows():
        entry = x.diagonal(i)
        least.value = m.minimum(m.in_row(i, m.abs(entry), math.inf), least.value)
        for total, part in zip(trace, parts_of(entry, len(trace)), strict=True):
            total.value = total.value + part
    mean = from_parts([m.down(total.value, add) for total in trace]) * (1.0 / m.settings.n)
    new_norm = m.variable(norm)
    cancels = rules.trace_cancels(m, mean, norm, m.down(least.value, m.minimum))
    with m.when(cancels | rules.shift_may_halve(m, mean, norm)):
        trial = m.jet("left")[0]
        for cell in cells(m):
            trial[cell] = x[cell]
        add_diagonal(m, trial, -mean)
        shifted_norm = norm_of(m, trial)
        pays = cancels | rules.shift_halves(m, mean, norm, shifted_norm)
        taken = m.where(pays, mean, 0.0)
        add_diagonal(m, x, -taken)
        new_norm.value = m.where(pays, shifted_norm, norm)
        for variable, part in zip(shift, parts_of(taken, len(shift)), strict=True):
            variable.value = part
    return new_norm.value, from_parts([variable.value for variable in shift]), mean


def square_and_scale(
    m: Machine, jet: Jet, square: Jet, tamed: Tamed, norm: Symbol
) -> tuple[Symbol, Symbol, Symbol]:
    """The norm that chooses the scheme, the further halvings made, and if the square is zero."""
    settings, raised = m.settings, m.variable(norm)
    with m.when((tamed.bits > 0.0) | (tamed.least_size <= 0.0)):
        far = tamed.least_size, tamed.bits, m.variant.precision
        raised.value = rules.choosing_norm(m, norm, *far)
    choosing = raised.value
    halvings, square_norm = m.variable(0.0), m.variable(1.0)
    with m.when(choosing > settings.square_above):
        m.multiply(square, jet, jet, None, range(1))
    large = tamed.valid & (choosing > settings.theta)
    with m.when(large):
        square_norm.value = m.where(large, norm_of(m, square[0]), 1.0)
        may_be_noise = rules.is_rounding_noise(
            square_norm.value, norm, 2.0 * norm, m.variant.precision
        )
        with m.when(large & may_be_noise):
            noise = large & _is_noise(m, jet[0], square[0])
            scale(m, square[0], m.where(noise, 0.0, 1.0))
            square_norm.value = m.where(noise, 0.0, square_norm.value)
        theta = m.variable(settings.theta)
        with m.when(tamed.bits > 0.0):
            theta.value = rules.far_theta(
                m, settings.theta, square_norm.value, tamed.bits, settings.order, settings.reach
            )
        more = rules.further_halvings(m, square_norm.value, theta.value)
        halvings.value = m.where(large, m.minimum(more, tamed.most_halvings - tamed.halvings), 0.0)
        with m.when(halvings.value > 0.0):
            factor = m.power_of_two(-halvings.value)
            for cell in cells(m):
                jet[0][cell] = jet[0][cell] * factor
                square[0][cell] = square[0][cell] * (factor * factor)
    return choosing, halvings.value, square_norm.value.equals(0.0)


def _is_noise(m: Machine, x: Matrix, square: Matrix) -> Symbol:
    diagonal, signal = m.vector("ones"), m.variable(0.0)
    for i in m.rows():
        diagonal[i] = m.abs(x.diagonal(i))
    columns = m.by_columns(diagonal)
    for i, j in cells(m):
        sizes = m.abs(square[i, j]), m.abs(x[i, j]), diagonal[i] + columns[j]
        noise = rules.is_rounding_noise(*sizes, m.variant.precision)
        signal.value = m.where(noise, signal.value, 1.0)
    return m.overall(signal.value, m.maximum).equals(0.0)


def ones_of(m: Machine, one: Any) -> Vector:
    """The result is held as diag(ones) + F."""
    ones = m.vector("ones")
    for i in m.rows():
        ones[i] = one
    return ones


def square_once(m: Machine, jet: Jet, ones: Vector, active: Symbol, lift: Any = 1.0) -> None:
    f, unlift = jet[0], 1.0 / lift
    for i in m.rows():
        entry = f.diagonal(i)
        released = rules.released_ones(m, entry * unlift, ones[i])
        f.set_diagonal(i, entry + released * lift)
        ones[i] = ones[i] - released
    # A matrix that is done goes through the product as 0 @ 0 + F.
    left, plus, columns = m.jet("left"), m.jet("plus"), m.by_columns(ones)
    for i, j in cells(m):
        weight = m.where(active, ones[i] + columns[j], 1.0)
        for k, member in enumerate(jet):
            value = member[i, j] * m.where(active, 0.5, 1.0) if k else member[i, j]
            left[k][i, j] = m.where(active, value, 0.0)
            plus[k][i, j] = value * weight
    m.multiply(jet, left, left, plus, range(len(jet)))
