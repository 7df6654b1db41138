"""Choosing the steps: each is compared with two half steps, which are what is kept."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from .._api.options import tolerance
from .._drivers.product import Levels
from .._engines.request import Array, Request, UnreadableError
from .._language.program import Program
from .._language.trace import MATRIX
from .._programs.exponential import EXPONENTIAL
from .._programs.near_identity import NearIdentity
from .flow import Flow
from .formulas import LinearRule
from .grid import Step, parts_of
from .symmetry import size

# A trial step may overflow, and is then shortened.
_PROBING = Request().with_options(may_overflow=True)
# The first steps, and the entries of the steps that are tried together.
_FIRST_STEPS, _BATCH_ENTRIES = 16, 2**14
# After so many steps, a search for a pole of f costs little beside them.
_STALLED_STEPS = 256
_SPLITS = np.array([2, 3, 4, 6, 8, 12, 16])
# Lobatto's nodes include the ends, so no jump in f hides between two steps as it can with Gauss's.
_LOBATTO = np.array([0, 0.5 - 0.05**0.5, 0.5 + 0.05**0.5, 1]), np.array([1, 5, 5, 1]) / 12


class Budget:
    """Each step may err by a share of `tol` for its length, and by one more that a jump needs."""

    def __init__(self, flow: Flow, tol: float, order: int) -> None:
        self._flow, self._tol, self.order, self.steps = flow, tolerance(tol), order, 0
        self.spans, self.values = flow.grid.spans, flow.grid.values
        self.total = float(np.abs(self.spans).sum()) or 1.0

    @property
    def roundoff(self) -> float:
        return 2.0 ** -self._flow.ops.precision(self._flow.state).bits

    def excess(self, difference: Array, value: Array, index: Any, start: Any, share: Any) -> Any:
        """For each step along a first axis, its error over what is allowed: infinite for a NaN."""
        ops, xp = self._flow.ops, self._flow.ops.xp
        top, bottom = (size(ops, ops.constant(x)) for x in (difference, value))
        ratios = xp.reshape(top / xp.where(top == 0, 1.0, bottom), (len(index), -1))
        try:
            errors = np.nan_to_num(ops.read_all(xp.max(ratios, axis=1)), nan=np.inf, posinf=np.inf)
        except UnreadableError:
            raise TypeError(
                "tol reads the errors of the steps, which are traced here; call it eagerly, or "
                "leave tol out and pass max_step"
            ) from None
        lengths, times = (
            np.abs(self.spans[index]) * share,
            self.values[index] + self.spans[index] * start,
        )
        # The half steps err by 1 / (2^order − 1) of the difference. The rest is a margin.
        shares = (2**self.order - 1) / 8 * lengths / self.total + 0.25 / (self.steps + 64)
        excess = errors / np.maximum(self._tol * shares, 16 * self.roundoff)
        is_least = (lengths <= 8 * self.roundoff * np.abs(times)) | (
            lengths <= self.total * 2.0**-52
        )
        if (is_stuck := is_least & (errors > max(self._tol, 2**12 * self.roundoff))).any():
            raise _blow_up(times[is_stuck][0])
        return np.where(is_least, 0, excess)


def _blow_up(time: float) -> ValueError:
    return ValueError(
        f"tol cannot be met near t = {time:.9g}, where the steps keep shrinking; f or the solution "
        "may blow up there"
    )


@cache
def _table(rule: LinearRule) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and the weights that take f there to the rule's h f, for a step and its two halves."""
    (own, weights), count = _LOBATTO, len(rule.nodes)
    at_rule, at_own = (
        np.polynomial.legendre.legvander(2 * np.array(x) - 1, count - 1) for x in (rule.nodes, own)
    )
    projection = (at_rule * (2 * np.arange(count) + 1)) @ (at_own.T * weights)
    nodes, places = np.unique(np.concatenate([own, own / 2, 0.5 + own / 2]), return_inverse=True)
    table = np.zeros((count, 3, len(nodes)))
    for part, length in enumerate((1, 0.5, 0.5)):
        table[:, part, places[4 * part : 4 * part + 4]] = length * projection
    return nodes.clip(2.0**-44, 1 - 2.0**-44), table


@cache
def _program(rule: LinearRule) -> Program:
    """It gives the sizes of the mean and of the commutators, and then the exponents."""

    def exponents(xp: Any, *by_node: Any) -> list[Any]:
        found = rule.exponents(lambda x, y: x @ y + -y @ x, *by_node)
        mean = sum(weight * k for weight, k in zip(rule.weights, by_node, strict=True))
        sizes = [xp.sum(xp.abs(x)) * xp.setting(1 / xp.n) for x in (mean, sum(found) - mean)]
        # A step whose expansion diverges is split unseen, so that it spoils no gradient.
        return sizes + [xp.where(sizes[1] <= 1, x, 0.0) for x in found]

    name = f"exponents by {rule.exponents.__name__}"
    return Program(name, exponents, [MATRIX] * len(rule.nodes), takes_engine=False)


class _Refinement:
    """An interval is the `index` of a step of the grid, and a `start` and a `share` within that."""

    def __init__(
        self, rule: LinearRule, sample: Callable[..., Array], flow: Flow, budget: Budget
    ) -> None:
        self._rule, self._sample, self._flow, self._budget = rule, sample, flow, budget
        self.length = 1  # of a batch, once the size of f's values is known

    def of_parts(self, index: Any, start: Any, share: Any, counts: Any) -> Array:
        """The propagator of each interval, as the product of so many equal parts'."""
        ops, xp, found, order = self._flow.ops, self._flow.ops.xp, [], []
        chosen = np.argsort(-counts, kind="stable")  # the worst first, so that a failure comes soon
        while len(chosen):
            some, chosen = np.split(
                chosen, [max(1, int(np.searchsorted(np.cumsum(counts[chosen]), self.length)))]
            )
            whole, before = parts_of(counts[some])
            k = some[whole]
            parts = self._of_intervals(index[k], start[k] + before * share[k], share[k] / counts[k])
            for count in np.unique(counts[some])[::-1].tolist():
                own = some[counts[some] == count]
                steps, parts = parts[: count * len(own), ...], parts[count * len(own) :, ...]
                found.append(_products(ops, xp.reshape(steps, (len(own), count, *steps.shape[1:]))))
                order.append(own)
        return self._assembled(found, order)

    def _assembled(self, parts: list[Array], order: list[Any]) -> Array:
        ops, dtype = self._flow.ops, self._flow.state.dtype
        places = ops.xp.asarray(np.argsort(np.concatenate(order)), device=ops.device(parts[0]))
        return ops.xp.take(
            ops.xp.concat([self._flow.backend.cast(x, dtype) for x in parts]), places, axis=0
        )

    def _of_intervals(self, index: Any, start: Any, share: Any) -> Array:
        flow, rule, ops, xp = self._flow, self._rule, self._flow.ops, self._flow.ops.xp
        nodes, table = _table(rule)
        values = self._sample(index, start + nodes[:, None] * share, share)
        self.length = max(1, _BATCH_ENTRIES // max(1, math.prod(values.shape[2:])))
        with ops.guard(values):
            by_node = xp.tensordot(flow.backend.from_numbers(table, values), values, axes=1)
            shape = by_node.shape[1:]
            by_node = xp.reshape(by_node, (len(rule.nodes), 3, -1, *shape[-2:]))
            found = flow.backend.run(_program(rule), _PROBING, *ops.unstack(by_node)).outputs
            mean, rest = (xp.abs(xp.reshape(x[0, ...], (*shape[1:-2], 1, 1))) for x in found[:2])
            steps: Any = None
            for x in found[2:]:
                (e,) = flow.backend.compute(EXPONENTIAL, _PROBING, xp.reshape(x, shape)).outputs
                steps = e if steps is None else ops.matmul(e, steps)
            fine = ops.matmul(steps[2, ...], steps[1, ...])
            difference = xp.where(rest <= 1, fine - steps[0, ...], math.inf)
            excess = self._budget.excess(difference, fine, index, start, share)
        self._budget.steps += len(index)
        good, bad = np.flatnonzero(excess <= 1), np.flatnonzero(excess > 1)
        if not len(bad):
            return fine
        # The largest f first, so that a blow-up is met before its neighbours are refined.
        sizes = xp.max(xp.reshape(ops.constant(mean), (len(index), -1)), axis=1)
        bad = bad[np.argsort(-np.nan_to_num(ops.read_all(sizes)[bad], nan=np.inf), kind="stable")]
        wanted = 1.1 * excess[bad] ** (1 / self._budget.order)
        counts = _SPLITS[np.searchsorted(_SPLITS[:-1], wanted)]
        kept = xp.take(fine, xp.asarray(good, device=ops.device(fine)), axis=0)
        del values, by_node, found, x, e, steps, fine, difference
        return self._assembled(
            [kept, self.of_parts(index[bad], start[bad], share[bad], counts)], [good, bad]
        )


def _products(ops: Any, steps: Array) -> Array:
    """Along the second axis, in a tree."""
    with ops.guard(steps):
        while (count := steps.shape[1]) > 1:
            pairs = ops.matmul(steps[:, 1:count:2, ...], steps[:, 0 : count - 1 : 2, ...])
            steps = ops.xp.concat([pairs, steps[:, -1:, ...]], axis=1) if count % 2 else pairs
    return steps[:, 0, ...]


def linear(rule: LinearRule, f: Any, flow: Flow, vectorized: bool, budget: Budget) -> None:
    """All the intervals that fail are refined at once, so the work is a few large stacks."""
    ops, xp, steps = flow.ops, flow.ops.xp, [] if vectorized else flow.grid.steps()

    def sample(index: Any, fractions: Any, share: Any) -> Array:
        if vectorized:
            return flow.sample_steps(f, index, fractions, share)
        values = [
            flow.times_step(steps[k], flow.sample(f, steps[k], c)) * part
            for row in fractions.tolist()
            for k, c, part in zip(index.tolist(), row, share.tolist(), strict=True)
        ]
        stack = ops.stack(
            xp.broadcast_arrays(*(flow.backend.cast(x, flow.state.dtype) for x in values))
        )
        return xp.reshape(stack, (*fractions.shape, *stack.shape[1:]))

    refinement, done = _Refinement(rule, sample, flow, budget), 0
    counts = np.ceil(_FIRST_STEPS * np.abs(budget.spans) / budget.total).astype(int).clip(1)
    while done < flow.grid.count:
        index = np.arange(done, done := min(done + refinement.length, flow.grid.count))
        each = refinement.of_parts(index, np.zeros(len(index)), np.ones(len(index)), counts[index])
        with ops.guard(each):
            each = xp.reshape(
                each, (len(index), *[1] * (flow.state.ndim + 1 - each.ndim), *each.shape[1:])
            )
            factors = NearIdentity(xp.zeros_like(ops.constant(each)[..., :1]), each)
            if len(index) > 1:
                each = xp.reshape(
                    Levels(flow.backend, _PROBING, factors, False).partial_products()[0], each.shape
                )
            flow.extend(ops.matmul(each, flow.state))


def nonlinear(
    advance: Callable[[Step, bool], Array], generator: Any, flow: Flow, budget: Budget
) -> None:
    """`advance(step, True)` is a step whose nodes include both ends."""
    length, covered = budget.total / _FIRST_STEPS, [0.0]  # by each doubling of the steps
    for k, whole in enumerate(flow.grid.steps()):
        start, span = 0.0, abs(float(budget.spans[k]))
        while span and start < 1:
            share = (1 - start) / math.ceil((1 - start) * span / length)
            before, status = flow.state, flow.status
            coarse = advance(flow.part_of(whole, start, share), True)
            for half in 0, 0.5:
                flow.state = advance(flow.part_of(whole, start + half * share, share / 2), False)
            with flow.ops.guard(coarse):
                where = np.array([k]), np.array([start]), np.array([share])
                excess = float(
                    budget.excess((flow.state - coarse)[None, ...], flow.state[None, ...], *where)[
                        0
                    ]
                )
            length = share * span * min(4, max(0.2, 0.85 * (excess + 1e-30) ** (-1 / budget.order)))
            length = max(length, budget.total * 2.0**-53)
            if excess <= 1:
                start, budget.steps = 1.0 if share == 1 - start else start + share, budget.steps + 1
                covered[-1] += share * span
                if budget.steps.bit_count() == 1:
                    if budget.steps >= _STALLED_STEPS and covered[-1] < covered[-2]:
                        ahead = start, min(1, start + 8 * covered[-1] / span)
                        _look_for_a_pole(partial(generator, whole), flow, budget, k, *ahead)
                    covered.append(0.0)
            else:
                flow.state, flow.status = before, status
        flow.extend(flow.state[None, ...])


def _look_for_a_pole(
    generator: Any, flow: Flow, budget: Budget, k: int, low: float, high: float
) -> None:
    """Between these shares of interval k. It raises if f there is too fast for any step.

    Where the solution oscillates on the way, the steps would take hours to shrink to rounding.
    """
    ops, peak = flow.ops, 0.0
    while high - low > 2.0**-40:
        shares = np.linspace(low, high, 9).tolist()
        values = (ops.constant(generator(share, flow.state)) for share in shares)
        sizes = np.nan_to_num([ops.read(ops.xp.max(size(ops, x))) for x in values], nan=np.inf)
        peak, best = sizes.max(), sizes.argmax()
        low, high = shares[max(best - 1, 0)], shares[min(best + 1, 8)]
    if peak * abs(budget.spans[k]) * budget.roundoff > 1:
        raise _blow_up(budget.values[k] + low * budget.spans[k])
