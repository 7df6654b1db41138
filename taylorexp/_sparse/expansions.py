"""exp(hA) v as a weighted sum of polynomials in Y = (A − centre I) / radius, applied to v.

The weights are worked out on the host. They are divided by the most that the sum can grow, so that
neither they nor the sum leave the range, however long the step.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from cmath import sqrt
from typing import Any

import numpy as np

from .._schemes.ladder import Precision
from .summation import Summation, TermBuffer


class Expansion:
    # A step may hold this many times before a new one is cheaper than summing for them all.
    times_per_step = math.inf
    # The most weights that there is memory to work out for one time.
    most_degree = 2**16
    # Whether exp(tA) has nothing but real exponents along the ray.
    is_smoothing = False
    # Whether to sum until even the least component has its digits, and may be pruned meanwhile.
    keeps_tails = prunes = False

    def __init__(self, precision: Precision, centre: complex, radius: float) -> None:
        self.precision = precision
        # Products round these two, and the weights must be for the numbers that are really used.
        rounded = np.complex64 if precision.itemsize == 4 else np.complex128
        self.centre = real_if_so(complex(rounded(centre)))
        self.scale = float(rounded(1 / radius).real)
        self.radius = 1 / self.scale
        self.log_growth_limit = log_growth_limit(precision)

    def first_step_length(self) -> float:
        return math.inf

    def for_length(self, length: float) -> Expansion:
        """The one to go on with, once steps have had to be this short."""
        return self

    def products(self, step: complex) -> float:
        """About how many it takes to go so far."""
        raise NotImplementedError

    def degree(self, step: complex) -> int:
        """Of the last of the weights for such a step."""
        raise NotImplementedError

    def weights(self, increments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row for each step, the last the longest; and the logarithm that each is divided by."""
        raise NotImplementedError

    def complete(self, sums: Summation, weights: np.ndarray, buffer: TermBuffer | None) -> Any:
        """Adds the terms after the first, and gives the sizes that the errors are relative to."""
        raise NotImplementedError


class Taylor(Expansion):
    """For any A, where the radius bounds a norm of A − centre I. Long steps would cancel."""

    def first_step_length(self) -> float:
        # Terms seldom cancel as much as the norm allows.
        return 2 * self.log_growth_limit / self.radius

    def products(self, step: complex) -> float:
        each = _poisson_degree(self.log_growth_limit, self.precision.bits)
        return each * max(1.0, abs(step) * self.radius / self.log_growth_limit)

    def degree(self, step: complex) -> int:
        return _poisson_degree(abs(step) * self.radius, self.precision.max_exponent)

    def weights(self, increments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Poisson's, out to where they underflow. A sum stops when it has seen enough."""
        lengths = np.abs(increments)
        means, most = lengths[:, None] * self.radius, lengths.item(-1) * self.radius
        k = np.arange(1.0, self.degree(lengths.item(-1)) + 1)
        # Both products run outwards from the largest weight, so neither can overflow.
        weights = np.ones((len(increments), len(k) + 1))
        weights[:, 1:] = np.minimum(means / k, 1).cumprod(axis=1)
        if peak := int(most):
            weights[:, peak - 1 :: -1] *= np.minimum(k[peak - 1 :: -1] / means, 1).cumprod(axis=1)
        weights /= weights.sum(axis=1, keepdims=True)
        weights[weights < self.precision.least_normal] = 0
        if np.count_nonzero(increments != lengths):
            phases = increments / np.where(lengths > 0, lengths, 1)
            phases = np.broadcast_to(phases[:, None], (len(increments), len(k))).cumprod(axis=1)
            weights = np.hstack([weights[:, :1], weights[:, 1:] * phases])
        return weights, increments * self.centre + means[:, 0]

    def complete(self, sums: Summation, weights: np.ndarray, buffer: TermBuffer | None) -> Any:
        roundoff, end = 2.0**-self.precision.bits, len(weights)
        left = np.abs(weights[::-1]).cumsum()  # left[k] is the share of the last k + 1 terms
        # By the bound alone so many terms are enough, and until these the weights are all zero.
        enough, zeros = end - int(left.searchsorted(roundoff)), int((weights != 0).argmax())
        while True:
            count = max(sums.count, zeros) + sums.check_interval
            count = min(count, enough if sums.count < enough else end)
            sums.advance(self.scale, 0.0, weights[sums.count : count], buffer)
            size, norm_sum = sums.measure()
            if count == end:
                break
            is_far = np.count_nonzero(size * left[end - 1 - count] > roundoff * norm_sum)
            if not is_far and (not self.keeps_tails or sums.has_converged()):
                break
        return norm_sum


class Uniformization(Taylor):
    """For a Y with no negative entry along the ray. Nothing cancels, so a step may be long."""

    times_per_step = 32

    def first_step_length(self) -> float:
        return math.inf

    def products(self, step: complex) -> float:
        return _poisson_degree(abs(step) * self.radius, self.precision.bits)


class ComponentwiseUniformization(Uniformization):
    """The same where a column of v is of one sign, so that its tail can keep its digits."""

    keeps_tails = True


class PrunedUniformization(ComponentwiseUniformization):
    """The same where every column is.

    Poisson's weights fall ever faster. So where a term no longer counts in a component, nothing
    that it leads to counts beside what the earlier terms there lead to, and it may be pruned.
    """

    prunes = True


class Chebyshev(Expansion):
    """For a Y that is Hermitian (`axis` 1) or skew-Hermitian (`axis` i), of norm at most 1.

    The terms are axis^k T_k(Y / axis) v, which are real if A and v are.
    """

    # Heat takes more products in several steps than in one, so its weights are made in place.
    most_degree = 2**19

    def __init__(
        self,
        precision: Precision,
        centre: complex,
        radius: float,
        axis: complex,
        direction: complex,
    ) -> None:
        super().__init__(precision, centre, radius)
        # The end of the spectrum that grows along the ray.
        self.top = real_if_so(axis if (direction * axis).real >= 0 else -axis)
        self.sign = (axis * axis).real
        self.is_smoothing = not (direction * axis).imag
        self.times_per_step = 256 if self.is_smoothing else 32

    def for_length(self, length: float) -> Expansion:
        """Steps are short where the bounds are far off the spectrum, which Taylor's terms feel."""
        is_loose = length * self.radius < 2 * self.log_growth_limit
        return Taylor(self.precision, self.centre, self.radius) if is_loose else self

    def products(self, step: complex) -> float:
        return self.degree(step)

    def degree(self, step: complex) -> int:
        z = step * self.radius * self.top

        def is_negligible(k: int) -> bool:  # by Debye's estimate of I_k(z) / e^z
            root = sqrt(k * k + z * z)
            log = (k * k / (root + z)).real - k * (math.log(abs(k + root)) - math.log(abs(z)))
            return log < -(self.precision.bits + 2) * math.log(2)

        degrees = range(1, 64 + 2 * int(min(abs(z), 2.0**60)))
        return 1 + bisect_left(degrees, True, key=is_negligible) if z else 1

    def weights(self, increments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bessel's, from the ratios of neighbours, which are stable from the top down (Miller)."""
        y, degree = increments * self.radius, self.degree(increments[-1].item())
        ratios = np.ones((degree + 1, len(increments)), y.dtype)
        # Python's own numbers are far quicker than an array of a few.
        for into, each in zip(ratios.T, y.tolist(), strict=True) if len(y) < 8 else [(ratios, y)]:
            ratio, signed = 0.0, self.sign * each
            for k in range(degree, 0, -1):
                into[k] = ratio = each / (2 * k + signed * ratio + 1e-300)
        weights = ratios.cumprod(axis=0, out=ratios).T
        weights[:, 1:] *= 2
        # At the top of the spectrum the sum must be the exponential.
        z, at_top = y * self.top, sum(self.top**k * weights[:, k::4].sum(axis=1) for k in range(4))
        factor = np.exp(1j * z.imag) / at_top
        weights *= (factor if y.dtype.kind == "c" else factor.real)[:, None]
        weights[np.abs(weights) < 2.0 ** (-8 - self.precision.bits)] = 0
        return weights, increments * self.centre + z.real

    def complete(self, sums: Summation, weights: np.ndarray, buffer: TermBuffer | None) -> Any:
        sums.advance(self.scale, 0.0, weights[1:2], buffer)
        sums.advance(2 * self.scale, self.sign, weights[2:], buffer)
        return sums.first_term.size


def log_growth_limit(precision: Precision) -> float:
    """The factor by which a step may magnify rounding errors, as a logarithm."""
    return math.log(2) * min(8, precision.bits // 5)


def real_if_so(x: complex) -> complex:
    return x if x.imag else x.real


def _poisson_degree(mean: float, bits: int) -> int:
    """Past which Poisson's weights are under 2^-bits, by Newton's method from Bernstein's bound."""
    log = bits * math.log(2)
    k = mean + log / 3 + math.sqrt(log * (2 * mean + log / 9))
    for _ in range(3 if 0 < mean < 2**40 else 0):
        k = (k - mean + log) / (math.log(k) - math.log(mean))
    return math.ceil(k) if mean else 1
