"""Choosing the scheme, and each matrix's shift and number of squarings."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from ..._schemes.ladder import Ladder
from ..._schemes.table import Scheme
from .. import rules
from ..request import Array
from .operations import ANY_NUMBER, Operations
from .pattern import Needs, Pattern, is_flushed, may_be_notable, most_halvings, pattern_of

# With a bound that needs no more squarings than this, treating each matrix on its own would
# double the launches and gain no accuracy.
_UNIFORM_SQUARINGS = 2


class Scaled(NamedTuple):
    """A stack as 2^squarings · factor · (x + shift I). None stands for "nothing to do".

    A matrix that is not `valid` has NaN for `factor * x`, and so for all that is made from it.
    """

    x: Array
    scheme: Scheme
    valid: Array | None = None
    shift: Array | None = None
    nonnegative: Array | None = None
    square: Array | None = None
    square_is_zero: Array | None = None
    factor: Array | None = None
    squarings: Array | None = None  # None: `most_squarings` for every matrix
    most_squarings: int = 0
    counts: list[int] | None = None  # of the matrices with each number of squarings, if known
    fades: bool = False  # whether the products are worth keeping from underflow


class _Tamed(NamedTuple):
    """A stack whose powers can be formed, its norms, and the halvings made and allowed."""

    x: Array
    norm: Array
    valid: Array | None = None
    halvings: Array | None = None
    most_halvings: Array | None = None


class Scaling(NamedTuple):
    """How one call scales its stacks. `limit` is the largest norm that is valid."""

    ops: Operations
    ladder: Ladder
    limit: float
    shifts: bool
    derivative: bool

    def as_needed(self, x: Array) -> Scaled:
        """Does no more than the matrices need. Off the host it reads twice at most."""
        ops, ladder = self.ops, self.ladder
        norm = ops.norm(ops.constant(x))
        pattern = pattern_of(ops, x) if self._minds(x) and may_be_notable(ops, x) else None
        mean = _mean_diagonal(ops, x)
        flags = [rules.shift_may_halve(ops, mean, norm)]
        if pattern is not None:
            flags.append(pattern.is_notable(ops, None if self.derivative else norm))
        largest, (may_shift, *notable) = ops.read_largest(norm, flags)
        needs = self._needs(x, norm, pattern) if pattern is not None and any(notable) else None

        tamed, shift = _Tamed(x, norm), None
        if not largest <= min(self.limit, self._ordinary(x)):
            tamed, largest = self._tame(x, norm, largest), math.inf
        if self.shifts and (may_shift or largest > rules.CANCELLING_NORM):
            tamed, shift = self._shift(tamed)
            largest = ops.bound(lambda: tamed.norm, largest)
        choosing = largest
        if needs is not None and largest <= ladder.thetas[-1]:
            choosing = ops.bound(lambda: self._choosing(tamed, needs), math.inf)
        scheme = ladder.scheme_for(math.inf if ops.traces_derivatives else choosing)
        scaled = Scaled(tamed.x, scheme, tamed.valid, shift, squarings=tamed.halvings)
        if choosing > ladder.thetas[-1]:
            scaled = self._refine(tamed, shift, needs, largest)
        if scaled.squarings is None:
            return scaled
        zero = scaled.square_is_zero
        most, counts, any_zero = read_squarings(ops, scaled.squarings, zero)
        return scaled._replace(
            most_squarings=most,
            counts=counts,
            fades=most > 0 and self._fades(x, norm, mean, pattern),
            square_is_zero=zero if any_zero else None,
            factor=scaled.factor if most else None,
        )

    def within_limit(self, x: Array) -> Scaled:
        """Does work fixed by the limit, and reads nothing back."""
        ops, ladder, bound, n = self.ops, self.ladder, self.limit, x.shape[-1]
        norm = ops.norm(ops.constant(x))
        # Finite entries cannot add up to more than this.
        log_bound = ops.precision(x).max_exponent + math.log2(2 * n)
        log_bound = min(log_bound, math.log2(max(bound, ladder.thetas[-1])))
        most = math.ceil(log_bound - math.log2(ladder.thetas[-1]))
        if most <= _UNIFORM_SQUARINGS:
            top = ops.traces_derivatives or self._minds(x)
            scheme, valid = ladder.scheme_for(math.inf if top else bound), norm <= bound
            factor = ops.nan_unless(valid, 2.0**-most, norm)
            return Scaled(x, scheme, valid, factor=factor, most_squarings=most)
        ordinary = bound <= self._ordinary(x)
        tamed = _Tamed(x, norm, norm <= bound) if ordinary else self._tame(x, norm, bound)
        tamed, shift = self._shift(tamed) if self.shifts else (tamed, None)
        # The squarings are made in any case, so any matrix may have those that far entries need.
        scaled = self._refine(tamed, shift, Needs(), bound, most)
        factor = ops.xp.where(scaled.valid, scaled.factor, math.nan)
        zero = cast(Array, scaled.square_is_zero) & scaled.valid
        return scaled._replace(factor=factor, square_is_zero=zero)

    def by_branches(self, x: Array) -> Scaled:
        """Reads nothing, and leaves it to the library to skip what no matrix needs."""
        ops, xp = self.ops, self.ops.xp
        norm, mean = ops.norm(ops.constant(x)), _mean_diagonal(ops, x)
        zeros = xp.zeros_like(norm)
        tamed = ops.either(
            ~(norm <= min(self.limit, self._ordinary(x))),
            lambda: _with_every_field(xp, self._tame(x, norm, math.inf)),
            lambda: _with_every_field(xp, _Tamed(x, norm, zeros == 0, zeros)),
        )
        shift = None
        if self.shifts:
            tamed, shift = ops.either(
                rules.shift_may_halve(ops, mean, norm) | (norm > rules.CANCELLING_NORM),
                partial(self._shift, tamed),
                lambda: (tamed, xp.zeros_like(mean)),
            )
        needs = self._needs(x, norm, pattern_of(ops, x)) if self._minds(x) else None
        return self._refine(tamed, shift, needs, math.inf)._replace(most_squarings=ANY_NUMBER)

    def survey(self, x: Array) -> tuple[Array, Array]:
        """For every matrix, the norm that chooses its scheme, and its squarings."""
        norm = self.ops.norm(x)
        needs = self._needs(x, norm, pattern_of(self.ops, x)) if self._minds(x) else None
        tamed, shift = self._shift(self._tame(x, norm, math.inf))
        norm = tamed.norm if needs is None else self._choosing(tamed, needs)
        return norm, self._refine(tamed, shift, needs, math.inf).squarings

    def _ordinary(self, x: Array) -> float:
        """The largest norm that needs no taming."""
        return 2.0 ** min(self.ops.precision(x).bits, self.ladder.headroom)

    def _fades(self, x: Array, norm: Array, mean: Array, pattern: Pattern | None) -> bool:
        """Lifting takes three passes, which only a large product repays."""
        ops = self.ops
        if not ops.on_host or x.shape[-1] <= 32:
            return False
        least_size = math.inf if pattern is None else pattern.least_size
        real = ops.xp.real(mean) if ops.is_complex(x) else mean
        return ops.may_hold(rules.may_fade(least_size, norm, real, ops.precision(x)))

    def _minds(self, x: Array) -> bool:
        """Whether the entries off the diagonal have a say."""
        return self.ladder.entrywise and x.shape[-1] > 1

    def _needs(self, x: Array, norm: Array, pattern: Pattern) -> Needs:
        ops, (least, least_size) = self.ops, pattern
        if self.ladder.reach(x.shape[-1], self.derivative):
            bits = rules.spread_bits(ops, norm, least, ops.precision(x), self.derivative)
        else:
            bits = ops.xp.zeros_like(norm)
        nonnegative = rules.may_turn_negative(norm, least)
        signs = not ops.is_complex(x) and ops.may_hold(nonnegative)
        return Needs(least_size, bits, nonnegative if signs else None)

    def _choosing(self, tamed: _Tamed, needs: Needs) -> Array:
        precision = self.ops.precision(tamed.x)
        return rules.choosing_norm(self.ops, tamed.norm, needs.least_size, needs.bits, precision)

    def _tame(self, x: Array, norm: Array, largest: float) -> _Tamed:
        """Turns the matrices that are not finite or over the limit to NaN, and halves the huge."""
        ops, xp, ladder, precision = self.ops, self.ops.xp, self.ladder, self.ops.precision(x)
        reduced = ops.norm(ops.constant(x) * 2.0**-ladder.headroom)
        valid = xp.isfinite(reduced) & (norm <= self.limit)
        halvings, most = rules.first_halvings(ops, xp.where(valid, reduced, 0.0)), None
        # Padé's pivoting does depend on the units.
        if not (largest <= self._ordinary(x) or ladder.schemes[-1].denominator):
            most = most_halvings(ops, x, norm, ladder.thetas[-1])
        if not largest <= 2.0 ** (precision.max_exponent - precision.bits - 4):
            valid = valid & ~is_flushed(
                ops, x, reduced * 2.0 ** (ladder.headroom - precision.headroom), most
            )
            halvings = xp.where(valid, halvings, 0.0)
        halvings = halvings if most is None else xp.minimum(halvings, most)
        x = x * xp.where(valid, ops.power_of_two(-halvings), math.nan)[:, None, None]
        return _Tamed(x, _valid_norm(ops, valid, x), valid, halvings, most)

    def _shift(self, tamed: _Tamed) -> tuple[_Tamed, Array | None]:
        ops, xp, (x, norm, *_) = self.ops, self.ops.xp, tamed
        mean = _mean_diagonal(ops, x)
        least = xp.min(xp.abs(ops.constant(ops.diagonal(x))), axis=-1)
        cancels = rules.trace_cancels(ops, mean, norm, least)
        if ops.on_host and not ops.may_hold(cancels | rules.shift_may_halve(ops, mean, norm)):
            return tamed, None
        shifted = ops.add_diagonal(ops.copy(x), -mean[:, None])
        shifted_norm = ops.norm(ops.constant(shifted))
        pays = cancels | rules.shift_halves(ops, mean, norm, shifted_norm)
        if not ops.may_hold(pays):
            return tamed, None
        shift = xp.where(pays, mean, xp.zeros_like(mean))
        if ops.on_host:  # selecting is slow there, and on a device it saves a launch
            x = ops.add_diagonal(ops.copy(x), -shift[:, None])
        else:
            x = xp.where(pays[:, None, None], shifted, x)
        return tamed._replace(x=x, norm=xp.where(pays, shifted_norm, norm)), shift

    def _refine(
        self,
        tamed: _Tamed,
        shift: Array | None,
        needs: Needs | None,
        largest: float,
        most: int | None = None,
    ) -> Scaled:
        """Forms the square, which every top scheme needs, and settles the squarings by its norm."""
        ops, xp, ladder, (x, _, valid, first, allowed) = self.ops, self.ops.xp, self.ladder, tamed
        square = ops.multiply(x, x)
        square_norm = _valid_norm(ops, valid, square)
        if largest > rules.CANCELLING_NORM:
            square, square_norm = _drop_noise(ops, tamed, square, square_norm, most is None)
        scheme, theta = ladder.schemes[-1], ladder.thetas[-1]
        if needs is not None and (reach := ladder.reach(x.shape[-1], self.derivative)):
            theta = rules.far_theta(ops, theta, square_norm, needs.bits, scheme.order, reach)
        more = rules.further_halvings(ops, square_norm, theta)
        for total in allowed, most:
            if total is not None:
                more = (
                    ops.clip(more, 0, total) if first is None else xp.minimum(more, total - first)
                )
        return Scaled(
            x,
            scheme,
            valid,
            shift,
            needs and needs.nonnegative,
            square,
            square_norm == 0,
            ops.power_of_two(-more),
            more if first is None else first + more,
            most or 0,
        )


def _with_every_field(xp: Any, tamed: _Tamed) -> _Tamed:
    most = (
        xp.full_like(tamed.norm, math.inf) if tamed.most_halvings is None else tamed.most_halvings
    )
    return tamed._replace(most_halvings=most)


def read_squarings(
    ops: Operations, squarings: Array, flags: Array | None
) -> tuple[int, list[int] | None, bool]:
    """In one read: the most, how many matrices have each number, and whether any flag is set."""
    xp = ops.xp
    rows = [squarings] if flags is None else [squarings, xp.astype(flags, squarings.dtype)]
    if ops.traces_derivatives:
        most, found = ops.read_largest(squarings, rows[1:])
        return int(most), None, any(found)
    numbers = ops.read_all(xp.concat(rows)).astype(np.intp).reshape(len(rows), -1)
    counts = np.bincount(numbers[0]).tolist()
    return len(counts) - 1, counts, bool(numbers[1:].any())


def _mean_diagonal(ops: Operations, x: Array) -> Array:
    return ops.mean(ops.diagonal(ops.constant(x)))


def _valid_norm(ops: Operations, valid: Array | None, x: Array) -> Array:
    norm = ops.norm(ops.constant(x))
    return norm if valid is None else ops.xp.where(valid, norm, 0.0)


def _drop_noise(
    ops: Operations, tamed: _Tamed, square: Array, square_norm: Array, may_branch: bool
) -> tuple[Array, Array]:
    """Zeroes each square that is nothing but rounding errors, and its norm."""
    xp, precision = ops.xp, ops.precision(square)
    noise = rules.is_rounding_noise(square_norm, tamed.norm, 2 * tamed.norm, precision)
    if not ops.may_hold(noise):
        return square, square_norm

    def dropped() -> tuple[Array, Array]:
        sizes, fixed = xp.abs(ops.constant(tamed.x)), ops.constant(square)
        diagonal = ops.diagonal(sizes)
        pairs = diagonal[:, :, None] + diagonal[:, None, :]
        noise = xp.all(rules.is_rounding_noise(xp.abs(fixed), sizes, pairs, precision), axis=(1, 2))
        rest = square - xp.where(noise[:, None, None], fixed, 0.0)
        return rest, xp.where(noise, 0.0, square_norm)

    return ops.either(noise, dropped, lambda: (square, square_norm)) if may_branch else dropped()
