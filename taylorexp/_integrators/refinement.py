"""The linear integrators with `tol`: all the steps that fail are split and tried again at once.

Each step is compared with two half steps, which are what is kept.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from .._drivers.product import Levels
from .._engines.request import Array, Request
from .._language.program import Program
from .._language.trace import MATRIX
from .._programs.exponential import EXPONENTIAL
from .._programs.near_identity import NearIdentity
from . import sampling
from .budget import Budget
from .flow import Flow
from .formulas import LinearRule
from .gradient_check import check_gradient
from .grid import parts_of
from .sampling import NODES
from .stiffness import Stiffness

# A trial step may overflow, and is then shortened.
_PROBING = Request().with_options(may_overflow=True)
# The nodes are at most 0.139 of a step apart, so these sample each hundredth of the span.
_FIRST_STEPS = 16
# The entries of the steps that are tried together.
_BATCH_ENTRIES = 2**14
# The numbers of parts for a step that fails. They are few, since each takes its own products.
_SPLITS = np.array([2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 56, 64])
# The error predicts the parts only where f is resolved and the expansion converges. Elsewhere the
# parts are likely to fail too, so they are few.
_BLIND_SPLIT = 8
_REMEDY = "leave tol out and use magnus with order=2 and a max_step, whose steps may be long"


@cache
def _table(rule: LinearRule) -> np.ndarray:
    """Return the weights that take h f at the nodes to the rule's, for a step and its halves."""
    (own, weights), count = sampling.LOBATTO, len(rule.nodes)
    at_rule, at_own = (
        np.polynomial.legendre.legvander(2 * np.array(x) - 1, count - 1) for x in (rule.nodes, own)
    )
    projection = (at_rule * (2 * np.arange(count) + 1)) @ (at_own.T * weights)
    table = np.zeros((count, 3, len(NODES)))
    for part, length in enumerate((1, 0.5, 0.5)):
        table[:, part, sampling.PLACES[part]] = length * projection
    return table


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
    """A step is the `index` of an interval of the grid, and a `start` and a `share` within that."""

    def __init__(
        self, rule: LinearRule, f: Any, flow: Flow, vectorized: bool, budget: Budget
    ) -> None:
        self._rule, self._f, self._flow, self._budget = rule, f, flow, budget
        self._intervals = None if vectorized else flow.grid.steps()
        self._stiffness = Stiffness(flow, budget, _REMEDY)
        self.length = 1  # of a batch, once the size of f's values is known
        self.planned = 0  # steps, tried or not
        self.differentiated: list[tuple[Any, Any, Any]] = []  # accepted steps, for the check

    def sample(self, index: Any, start: Any, share: Any) -> Array:
        """Return h f at the nodes of each step, with the shape (9, steps, ..., n, n)."""
        flow, intervals, fractions = self._flow, self._intervals, start + NODES[:, None] * share
        if intervals is None:
            return flow.sample_steps(self._f, index, fractions, share)
        values = [
            flow.times_step(intervals[k], flow.sample(self._f, intervals[k], c)) * part
            for row in fractions.tolist()
            for k, c, part in zip(index.tolist(), row, share.tolist(), strict=True)
        ]
        stack = sampling.stacked(flow, values)
        return flow.ops.xp.reshape(stack, (*fractions.shape, *stack.shape[1:]))

    def propagators(self, index: Any, start: Any, share: Any) -> Array:
        """Return the propagator of each step, from as many parts as `tol` needs."""
        flow, budget, ops, xp = self._flow, self._budget, self._flow.ops, self._flow.ops.xp
        samples = self.sample(index, start, share)
        self.length = max(1, _BATCH_ENTRIES // max(1, math.prod(samples.shape[2:])))
        with ops.guard(samples):
            roughness = sampling.roughness(flow, budget, samples, index, start, share)
            if np.isinf(roughness).any():
                sampling.check_finite(flow, budget, samples, index, start, share)
                # A lone point adds nothing to an integral. As a zero it is located like a jump.
                samples = xp.where(ops.all_finite(samples), samples, 0.0)
                roughness = sampling.roughness(flow, budget, samples, index, start, share)
            fine, errors, mean = self._tried(samples)
        budget.check_progress(errors, index, start, share)
        excess = budget.excess(np.maximum(errors, roughness), index, start, share)
        budget.steps += len(index)
        good, bad = np.flatnonzero(excess <= 1), np.flatnonzero(excess > 1)
        if flow.backend.is_differentiated(samples):
            self.differentiated.append((index[good], start[good], share[good]))
        if not len(bad):
            return fine
        # The largest f first, so that a blow-up is met before its neighbours are refined.
        bad = bad[np.argsort(-budget.read(mean)[bad], kind="stable")]
        wanted = 1.1 * excess[bad] ** (1 / budget.order)
        is_blind = (errors[bad] > 1) | (errors[bad] < 10 * roughness[bad])
        wanted = np.where(is_blind, np.minimum(wanted, _BLIND_SPLIT), wanted)
        counts = _SPLITS[np.searchsorted(_SPLITS[:-1], wanted)]
        self.planned += int(counts.sum())
        if self._stiffness.is_due(len(NODES) * self.planned):
            k = int(bad[0])
            ends = samples[0, k, ...], samples[-1, k, ...]
            length = abs(budget.spans[index[k]] * share[k])
            if self._stiffness.has_fast_decay(ends, length, errors[k], roughness[k]):
                self._stiffness.warn(budget.time(index[k], start[k]))
        kept = xp.take(fine, xp.asarray(good, device=ops.device(fine)), axis=0)
        del samples, fine
        return self._assembled(
            [kept, self._of_parts(index[bad], start[bad], share[bad], counts)], [good, bad]
        )

    def _tried(self, samples: Array) -> tuple[Array, np.ndarray, Array]:
        """Return each step's propagator from its halves, its error, and the size of its mean."""
        flow, rule, ops, xp = self._flow, self._rule, self._flow.ops, self._flow.ops.xp
        by_node = sampling.combined(flow, _table(rule), samples)
        shape = by_node.shape[1:]
        by_node = xp.reshape(by_node, (len(rule.nodes), 3, -1, *shape[-2:]))
        found = flow.backend.run(_program(rule), _PROBING, *ops.unstack(by_node)).outputs
        mean, rest = (
            xp.abs(xp.reshape(ops.constant(x)[0, ...], (*shape[1:-2], 1))) for x in found[:2]
        )
        steps: Any = None
        for x in found[2:]:
            (e,) = flow.backend.compute(EXPONENTIAL, _PROBING, xp.reshape(x, shape)).outputs
            steps = e if steps is None else ops.matmul(e, steps)
        fine = ops.matmul(steps[2, ...], steps[1, ...])
        # Each column is a solution, and has its own scale: one that decays must keep its digits.
        differences, sizes = (
            sampling.column_sums(flow, xp.abs(ops.constant(x)))
            for x in (fine - steps[0, ...], fine)
        )
        return fine, self._budget.relative(xp.where(rest <= 1, differences, math.inf), sizes), mean

    def _of_parts(self, index: Any, start: Any, share: Any, counts: Any) -> Array:
        """Return the propagator of each step, as the product of `counts` equal parts."""
        ops, xp, found, order = self._flow.ops, self._flow.ops.xp, [], []
        # The worst first, so that a failure comes soon.
        chosen = np.lexsort((-counts, counts != _BLIND_SPLIT))
        while len(chosen):
            some, chosen = np.split(
                chosen, [max(1, int(np.searchsorted(np.cumsum(counts[chosen]), self.length)))]
            )
            whole, before = parts_of(counts[some])
            k = some[whole]
            parts = self.propagators(index[k], start[k] + before * share[k], share[k] / counts[k])
            for count in dict.fromkeys(counts[some].tolist()):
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


def _products(ops: Any, steps: Array) -> Array:
    """Return the ordered products along the second axis, taken in a tree."""
    with ops.guard(steps):
        while (count := steps.shape[1]) > 1:
            pairs = ops.matmul(steps[:, 1:count:2, ...], steps[:, 0 : count - 1 : 2, ...])
            steps = ops.xp.concat([pairs, steps[:, -1:, ...]], axis=1) if count % 2 else pairs
    return steps[:, 0, ...]


def _states(flow: Flow, steps: Array) -> Array:
    """Return the state after each of these propagators."""
    ops, xp, state = flow.ops, flow.ops.xp, flow.state
    if steps.shape[0] > 2 * _FIRST_STEPS:
        shape = (steps.shape[0], *[1] * (state.ndim + 1 - steps.ndim), *steps.shape[1:])
        factors = NearIdentity(xp.zeros_like(ops.constant(steps)[..., :1]), steps)
        products = Levels(flow.backend, _PROBING, factors, False).partial_products()[0]
        sizes = sampling.column_sums(flow, xp.abs(ops.constant(products)))
        limit = 2.0 ** (ops.precision(steps).max_exponent / 2)
        # The state may stay in range where the products do not. They must then go one by one.
        if not ops.read_any(~((1 / limit < sizes) & (sizes < limit))):
            return ops.matmul(xp.reshape(products, shape), state)
    return ops.stack([state := ops.matmul(step, state) for step in ops.unstack(steps)])


def integrate(rule: LinearRule, f: Any, flow: Flow, vectorized: bool, budget: Budget) -> None:
    """Extend `flow` over its whole grid."""
    ops, xp, refinement = flow.ops, flow.ops.xp, _Refinement(rule, f, flow, vectorized, budget)
    counts = np.ceil(_FIRST_STEPS * np.abs(budget.spans) / budget.total).astype(int).clip(1)
    (index, start), done = parts_of(counts), 0
    is_last = np.diff(index, append=len(counts)) > 0
    while done < len(index):
        some = slice(done, done := done + max(refinement.length, _FIRST_STEPS))
        refinement.planned += len(index[some])
        steps = refinement.propagators(index[some], start[some], 1 / counts[index[some]])
        with ops.guard(steps):
            states = _states(flow, steps)
        # f is finite here, or the refinement would have raised.
        flow.note_overflow(states[-1, ...], flow.state)
        if len(ends := np.flatnonzero(is_last[some])):
            flow.extend(xp.take(states, xp.asarray(ends, device=ops.device(states)), axis=0))
        flow.state = states[-1, ...]
    if refinement.differentiated:
        accepted = [*map(np.concatenate, zip(*refinement.differentiated, strict=True))]
        check_gradient(
            flow, budget, lambda: refinement.sample(*accepted), sampling.QUADRATURE_ORDER
        )
