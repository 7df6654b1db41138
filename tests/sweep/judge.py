"""A seeded case, its truth and sensitivity, and the verdict on one route's result."""

import math
import warnings
import zlib
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tests import reference
from tests.cases import with_norm

from . import truths
from .families import FAMILIES, Draw
from .functions import FUNCTIONS
from .routes import SHAPES

MARGIN = 100  # the error allowed, in units of the sensitivity, which is at least one roundoff
PERTURBATIONS = 4  # each is tried with both signs, so that one of the two crosses a nearby cut
OUTCOMES = "right", "warned", "no result", "ill-posed", "NaN", "miss"


class Verdict(NamedTuple):
    outcome: str
    reason: str = ""


class Case:
    """One function's value or gradient at one matrix. The arguments determine all of it."""

    def __init__(self, name, seed, index):
        self.name, self.seed, self.index, self.function = name, seed, index, FUNCTIONS[name]
        rng = np.random.default_rng([seed, index, zlib.crc32(name.encode())])
        self.family = [*FAMILIES][index % len(FAMILIES)]
        dtype, n = SHAPES[rng.integers(len(SHAPES))]
        draw = Draw(rng, n, dtype, self.function.group == "logarithm")
        self.a = np.ascontiguousarray(FAMILIES[self.family](draw), dtype)
        e, g = draw.gaussian(), draw.gaussian()
        self.e = with_norm(e + e.conj().T, 1).astype(dtype)
        # A change of units must change each entry by just that, so errors are measured without it.
        units = draw.units / draw.units[:, None] if self.function.is_primary else 1
        self.g, self.weights = None, units
        if rng.random() < 0.4:
            g = g.real[:1, :1] if name == "expm_cond" else g * units
            self.g, self.weights = g.astype(dtype), 1 / units
        self.roundoff, self.limits = reference.roundoff(dtype), np.finfo(dtype)

    def __str__(self):
        kind = "value" if self.g is None else "gradient"
        return f"{self.name} {kind}, {self.family}, {self.a.dtype}, n = {len(self.a)}"

    def _truth_at(self, changes):
        """The truth with each operand's entries multiplied by 1 + its `changes`.

        The noise integral and the condition number are stable in norm only. For those, each entry
        of A moves by that share of the largest one, as in a condition number.
        """
        is_normwise = self.name in ("discretize_q", "expm_cond") and self.family != "mixed_units"

        def moved(x, change):
            return truths.exact(x) + truths.entrywise(truths.exact(x), truths.exact(change))

        def compute():
            a, e = moved(self.a, changes[0]), moved(self.e, changes[1])
            if is_normwise:
                a = truths.exact(self.a) + truths.exact(changes[0] * float(abs(self.a).max()))
            if self.g is None:
                return self.function.truth(a, e)
            g = moved(self.g, changes[2, : len(self.g), : len(self.g)])
            return self.function.gradient(a, e, g, np.iscomplexobj(self.a))

        return truths.evaluate(compute)

    @cached_property
    def truth(self):
        """A complex128 matrix, or the error that says why there is none."""
        try:
            return self._truth_at(np.zeros((3, *self.a.shape)))
        except (truths.NoResultError, truths.NoDerivativeError) as error:
            return error

    def error(self, x):
        """Relative in the 1-norm. Differences at the level of underflow do not count."""
        top = max(abs(self.truth * self.weights).max(), float(self.limits.tiny))
        difference = np.maximum(abs(x - self.truth) - float(self.limits.tiny) / self.roundoff, 0)
        size = max(reference.norm(self.truth * self.weights / top), 1)
        error = reference.norm(difference * self.weights / top) / size
        return float(error) if np.isfinite(error) else math.inf

    @cached_property
    def sensitivity(self):
        """How far the truth moves when each entry of the operands changes by one roundoff."""
        shape = PERTURBATIONS, 3, *self.a.shape
        rng = np.random.default_rng(0)
        # The sizes vary, since any one size may turn a huge angle by nearly whole turns.
        changes = self.roundoff * rng.choice([-1, 1], shape) * rng.uniform(0.75, 1.25, shape)
        try:
            return max(
                self.roundoff, *(self.error(self._truth_at(x)) for x in [*changes, *-changes])
            )
        except (truths.NoResultError, truths.NoDerivativeError):
            return math.inf

    @property
    def is_only_complex(self):
        """Whether the matrix is real, with a negative eigenvalue that makes the truth complex."""
        return np.isrealobj(self.a) and self.error(self.truth.real) > self.roundoff

    @property
    def counts_as_on_the_cut(self):
        """Whether an eigenvalue is under the negative axis by less than the manual's angle."""
        if self.function.group != "logarithm" or np.isrealobj(self.a):
            return False
        a, most = self.a.astype(complex), 2e-5 if self.roundoff > 1e-10 else 1e-12
        if (a == a.conj().T).all():
            return False
        # The real eigenvalues of a real matrix are on the cut exactly.
        values, least = (
            (np.linalg.eigvals(a), -1e-15) if a.imag.any() else (np.linalg.eigvals(a.real), 0)
        )
        return ((np.angle(-values) > least) & (np.angle(-values) < most) & (values.imag != 0)).any()

    def is_another_branch(self, x):
        """Whether `x` is a real logarithm or power of a half turn, which has no principal one."""
        x, a, p = truths.exact(x), truths.exact(self.a), self.function.exponent
        if p is None:
            left, right = truths.evaluate(x.exp), self.a
        else:
            left = truths.evaluate(lambda: x**p.denominator)
            right = truths.evaluate(lambda: truths.power(p.numerator, a))
        return reference.error(left, right) < math.sqrt(self.roundoff)


def judge(case, x, reaches_host):
    """The verdict on a result `x` that came with no warning."""
    truth, is_finite = case.truth, np.isfinite(x).all()
    if isinstance(truth, truths.NoDerivativeError):
        return Verdict("ill-posed")
    if isinstance(truth, truths.NoResultError):
        return (
            Verdict("miss", "numbers, but no result exists") if is_finite else Verdict("no result")
        )
    size = abs(truth).max() / float(case.limits.max)
    if not is_finite and (not size < 1 / len(x) or case.is_only_complex):
        return Verdict("no result")
    if not np.isfinite(truth).all():
        return Verdict("miss", "numbers, but the result overflows")
    error = case.error(x)
    if error <= MARGIN * case.roundoff:
        return Verdict("right")
    bound = MARGIN * case.sensitivity
    if bound >= 1 or case.counts_as_on_the_cut:
        return Verdict("ill-posed")
    if error <= bound:
        return Verdict("right")
    if not is_finite:
        return Verdict("miss" if reaches_host else "NaN", f"not finite, bound {bound:.1e}")
    if case.is_only_complex and case.g is None and case.is_another_branch(x):
        return Verdict("right")
    return Verdict("miss", f"error {error:.1e}, bound {bound:.1e}")


def verdict_on(case, route):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = route.run(case)
        except Exception as error:
            return Verdict("miss", f"raised {error!r:.150}")
    if any(x.category.__name__ == "AccuracyWarning" for x in caught):
        return Verdict("warned")
    if (
        any(str(x.message).startswith("overflow:") for x in caught)
        and not np.isfinite(result).all()
    ):
        return Verdict("warned")
    with np.errstate(all="ignore"):
        # `geometric_sum` has no kernel, and promises a device or XLA no read.
        is_blind = case.name == "geometric_sum" and (
            route.engine == "portable" or route.package == "jax"
        )
        return judge(case, result.astype(complex), route.reaches_host and not is_blind)


def cases_for(names, routes, seed, count):
    """The first cases of the named functions that give at least `count` results on `routes`."""
    names = [name for name in names if any(name in route.functions for route in routes)]
    cases, results = [], 0
    while names and results < count:
        index = len(cases) // len(names)
        cases += (added := [Case(name, seed, index) for name in names])
        results += sum(route.takes(case) for case in added for route in routes)
    return cases


def describe(case, route_name, verdict):
    """One line for a miss, with the options that repeat it."""
    options = f"--function={case.name} --route={route_name} --seed={case.seed} --index={case.index}"
    return f"{case}: {verdict.reason}  [{options}]"
