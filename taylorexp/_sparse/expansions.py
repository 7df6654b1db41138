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
    """A series exp(hA) v = exp(log) Σₖ wₖ(h) pₖ(Y) v, in polynomials pₖ, for a time step h."""

    # A step may hold this many times before a new step is cheaper than summing for them all. The
    # subclasses' values are heuristic.
    times_per_step = math.inf
    # The most weights for a single time, so that computing them fits in the documented 16 MB.
    most_degree = 2**16
    # Whether exp(tA) has nothing but real exponents along the ray.
    is_smoothing = False
    # Whether to sum until even the smallest component has converged; and whether a term's
    # negligible components may be set to zero meanwhile.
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
        """Return the length |h| to try for the first step."""
        return math.inf

    def for_length(self, length: float) -> Expansion:
        """Return the expansion to go on with, once steps have had to be cut to this length."""
        return self

    def products(self, step: complex) -> float:
        """Estimate the number of products with A that it takes to advance by `step`."""
        raise NotImplementedError

    def degree(self, step: complex) -> int:
        """Return the index k of the last weight wₖ for this step."""
        raise NotImplementedError

    def weights(self, increments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a row of weights wₖ(h) for each time increment h, and each row's `log`.

        The last increment is the longest. Each row has been divided by exp(log).
        """
        raise NotImplementedError

    def complete(self, sums: Summation, weights: np.ndarray, buffer: TermBuffer | None) -> Any:
        """Add the terms after the first to `sums`; return each column's scale of rounding error."""
        raise NotImplementedError


class Taylor(Expansion):
    """The Taylor series, for any A with ‖A − centre I‖ ≤ radius. Long steps would cancel."""

    def first_step_length(self) -> float:
        # Terms seldom cancel as much as the norm allows.
        return 2 * self.log_growth_limit / self.radius

    def products(self, step: complex) -> float:
        each = _poisson_degree(self.log_growth_limit, self.precision.bits)
        return each * max(1.0, abs(step) * self.radius / self.log_growth_limit)

    def degree(self, step: complex) -> int:
        return _poisson_degree(abs(step) * self.radius, self.precision.max_exponent)

    def weights(self, increments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Poisson weights of mean |h| · radius, times (h / |h|)ᵏ, until they underflow.

        A summation usually converges before it has used them all.
        """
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
    """The Taylor series where hY has no negative entry. Nothing cancels, so steps may be long."""

    times_per_step = 32

    def first_step_length(self) -> float:
        return math.inf

    def products(self, step: complex) -> float:
        return _poisson_degree(abs(step) * self.radius, self.precision.bits)


class ComponentwiseUniformization(Uniformization):
    """Uniformization until every component converges, for a v with a column of one sign.

    The tail of that column then keeps its relative accuracy.
    """

    keeps_tails = True


class PrunedUniformization(ComponentwiseUniformization):
    """Componentwise uniformization that prunes its terms, for a v with each column of one sign.

    Poisson weights fall ever faster. So once a term is negligible in a component, all that it
    contributes to later terms is negligible beside what the earlier terms there contribute, and it
    may be set to zero.
    """

    prunes = True


class Chebyshev(Expansion):
    """The Chebyshev series, for ‖Y‖ ≤ 1 and Y Hermitian (`axis` 1) or skew-Hermitian (`axis` i).

    The terms are axis^k T_k(Y / axis) v, which are real if A and v are.
    """

    # Heat takes more products in several steps than in one, so its weights are computed in place,
    # and more of them fit in the same memory.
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
        """Switch to Taylor if steps are short, which means that the bounds are loose.

        Taylor's terms shrink with the true spectrum, and Chebyshev's do not.
        """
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
        """Return Bessel weights, by Miller's backward recurrence on the ratios of neighbours."""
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
    """Return the logarithm of the factor by which a step may magnify rounding errors.

    A step may lose a fifth of the bits, and at most 8: a heuristic trade of accuracy for length.
    """
    return math.log(2) * min(8, precision.bits // 5)


def real_if_so(x: complex) -> complex:
    """Return `x` as a real number if its imaginary part is zero."""
    return x if x.imag else x.real


def _poisson_degree(mean: float, bits: int) -> int:
    """Return the index past which Poisson weights of this mean are under 2^-bits.

    It starts from Bernstein's bound, and refines that by Newton's method.
    """
    log = bits * math.log(2)
    k = mean + log / 3 + math.sqrt(log * (2 * mean + log / 9))
    for _ in range(3 if 0 < mean < 2**40 else 0):
        k = (k - mean + log) / (math.log(k) - math.log(mean))
    return math.ceil(k) if mean else 1
