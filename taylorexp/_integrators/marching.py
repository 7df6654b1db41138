"""The nonlinear integrators with `tol`: one step after another, each sized from the last.

Each step is compared with two half steps, which are what is kept. Their stages are evenly spaced,
and f's values there carry the errors of the stages. So f is first sampled with the state held
fixed, to see whether the step resolves its dependence on time.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._engines.request import Array
from . import sampling
from .budget import Budget, blow_up
from .flow import Flow
from .gradient_check import check_gradient, warn_of_gradient
from .grid import Step
from .sampling import NODES
from .stiffness import Stiffness
from .symmetry import size

# The stages are a quarter of a step apart, so these put one in each hundredth of the span.
_FEWEST_STEPS = 26
# After so many steps, a search for a pole of f costs little beside them.
_STALLED_STEPS = 256
# An explicit method of order 2 or 4 is unstable once h times the Lipschitz constant is 2 or 2.8.
_NEARLY_UNSTABLE = 0.5
_REMEDY = (
    "use an implicit solver, such as SciPy's solve_ivp with method='Radau', or, for a linear "
    "problem, magnus with order=2, a max_step and no tol"
)


class Marching:
    """`advance(step, True)` returns the state after a step whose stages include both ends.

    `generator(step, fraction, x)` returns f, and `move(exponent, x)` applies an exponential to x.
    """

    def __init__(
        self,
        advance: Callable[[Step, bool], Array],
        generator: Callable[[Step, float, Array], Array],
        move: Callable[[Array, Array], Array],
        flow: Flow,
        budget: Budget,
    ) -> None:
        self._advance, self._generator, self._move = advance, generator, move
        self._flow, self._budget, self._stiffness = flow, budget, Stiffness(flow, budget, _REMEDY)
        self._calls, self._is_gradient_unstable = 0, False  # the calls are those of f
        # For the check of the gradient: each accepted step, as `part_of` takes it, and its state.
        self._differentiated: list[tuple[Step, float, float, Array]] = []

    def integrate(self) -> None:
        """Extend the flow over its whole grid."""
        flow, budget = self._flow, self._budget
        length = longest = budget.total / _FEWEST_STEPS
        covered = [0.0]  # by each doubling of the steps
        for k, whole in enumerate(flow.grid.steps()):
            start, span = 0.0, abs(float(budget.spans[k]))
            while span and start < 1:
                share = (1 - start) / math.ceil((1 - start) * span / length)
                excess = self._attempt(whole, k, start, share)
                factor = min(4, max(0.2, 0.85 * (excess + 1e-30) ** (-1 / budget.order)))
                length = min(max(share * span * factor, budget.total * 2.0**-53), longest)
                if excess > 1:
                    continue
                start = 1.0 if share == 1 - start else start + share
                budget.steps += 1
                covered[-1] += share * span
                if budget.steps.bit_count() == 1:
                    if budget.steps >= _STALLED_STEPS and covered[-1] < covered[-2]:
                        ahead = start, min(1, start + 8 * covered[-1] / span)
                        _look_for_a_pole(partial(self._generator, whole), flow, budget, k, *ahead)
                    covered.append(0.0)
            flow.extend(flow.state[None, ...])
        if self._is_gradient_unstable:
            warn_of_gradient("the state")
        elif self._differentiated:
            check_gradient(flow, budget, self._sample_accepted, budget.order)

    def _sample(self, steps: list[tuple[Step, Array]]) -> Array:
        """Return h f at the nodes of each step and its fixed state, as (9, steps, ..., n, n)."""
        flow, nodes = self._flow, NODES.tolist()
        values = [flow.times_step(s, self._generator(s, c, x)) for c in nodes for s, x in steps]
        stack = sampling.stacked(flow, values)
        return flow.ops.xp.reshape(stack, (len(nodes), len(steps), *stack.shape[1:]))

    def _sample_accepted(self) -> Array:
        return self._sample([(self._flow.part_of(*x[:3]), x[3]) for x in self._differentiated])

    def _attempt(self, whole: Step, k: int, start: float, share: float) -> float:
        """Return the step's error over what is allowed. If that is at most 1, the step is taken."""
        flow, budget, ops = self._flow, self._budget, self._flow.ops
        step, where = flow.part_of(whole, start, share), [np.array([x]) for x in (k, start, share)]
        status, fixed = flow.status, ops.constant(flow.state)
        samples = self._sample([(step, fixed)])
        before, self._calls = flow.state, self._calls + len(NODES)
        with ops.guard(samples):
            roughness = sampling.roughness(flow, budget, samples, *where)
            # f may be undefined at a later time with this state, but not at the state's own time.
            if np.isinf(roughness[0]) and ops.read_any(~ops.all_finite(samples[0, ...])):
                sampling.check_finite(flow, budget, samples, *where)
        if (excess := float(budget.excess(roughness, *where)[0])) <= 1:
            coarse = self._advance(step, True)
            for half in 0, 0.5:
                part = flow.part_of(whole, start + half * share, share / 2)
                flow.state = self._advance(part, False)
            self._calls += 3 * budget.order
            with ops.guard(coarse):
                sizes = (
                    size(ops, ops.constant(x)[None, ...]) for x in (flow.state - coarse, flow.state)
                )
                errors = budget.relative(*sizes)
            budget.check_progress(errors, *where)
            excess = max(excess, float(budget.excess(errors, *where)[0]))
            if excess <= 1 and self._stiffness.is_due(self._calls):
                ends = samples[0, 0, ...], self._last_exponent(step, flow.state)
                if self._is_nearly_unstable(step, ends[1]) or self._stiffness.has_fast_decay(
                    ends, abs(budget.spans[k] * share), errors[0], roughness[0]
                ):
                    self._stiffness.warn(budget.time(k, start))
        if excess > 1:
            flow.state, flow.status = before, status
        elif flow.backend.is_differentiated(samples):
            self._differentiated.append((whole, start, share, fixed))
        if (
            excess <= 1
            and not self._is_gradient_unstable
            and flow.backend.is_differentiated(before)
        ):
            self._is_gradient_unstable = self._response(step, fixed, samples[0, 0, ...]) > 1
        return excess

    def _response(self, step: Step, state: Array, first: Array) -> float:
        """Return the change of h f, which is `first`, for each relative change of the state.

        At an equilibrium no value shows it, but the gradient follows the linearised equation.
        """
        flow, ops, small = self._flow, self._flow.ops, self._budget.roundoff**0.5
        signs = np.random.default_rng(0).choice([-1.0, 1.0], tuple(state.shape)) / state.shape[-2]
        moved = state + flow.backend.from_numbers(small * signs, state) * size(ops, state)
        change = flow.times_step(step, self._generator(step, float(NODES[0]), moved)) - first
        return ops.read(ops.xp.max(size(ops, ops.constant(change)))) / small

    def _last_exponent(self, step: Step, state: Array) -> Array:
        """Return h f at the end of `step`, with no derivative."""
        flow = self._flow
        return flow.ops.constant(flow.times_step(step, self._generator(step, 1.0, state)))

    def _is_nearly_unstable(self, step: Step, last: Array) -> bool:
        """Return whether f's dependence on the state limits `step`, whose `last` h f is given."""
        flow, ops = self._flow, self._flow.ops
        # Two turns of the power method, on the response of h f to a small move of the state.
        change, small = last, self._budget.roundoff**0.5
        for _ in range(2):
            if not (largest := ops.read(ops.xp.max(size(ops, change)))) > 0:
                return False
            moved = self._move(change * (small / largest), flow.state)
            change = self._last_exponent(step, moved) - last
        return _NEARLY_UNSTABLE < ops.read(ops.xp.max(size(ops, change))) / small < math.inf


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
        raise blow_up(budget.time(k, low))
