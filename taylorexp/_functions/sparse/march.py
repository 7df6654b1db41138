"""Stepping out along each ray of times, in steps as long as the sums stay accurate."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._engines.request import Array
from ..._engines.summation import Start
from ..series import rays_of
from .expansions import Expansion, allowance, real_if_so
from .kinds import Kind
from .results import Results, Scale

MOST_PRODUCTS = 1_000_000
# A step that holds many times is cut short, but not under this norm: each has a cost of its own.
_WORTHWHILE_STEP = 128.0
# A step is done again if it uses more than this share of what it may lose.
_MOST_STRAIN = 1.25


def evolve(kind: Kind, b: Array, times: np.ndarray, dtype: Any) -> Array:
    """exp(tA) b for each time, along a new first axis. A time that is NaN gives zeros."""
    ops, xp = kind.a.ops, kind.a.ops.xp
    if ops.is_complex(b) and not kind.a.is_complex and not xp.any(xp.imag(b) != 0):
        b = xp.real(b)
    if len(times) == 1 and (short := _short_step(kind, b, real_if_so(times.item()))) is not None:
        return xp.astype(short, dtype, copy=False)[None, ...]
    rays = rays_of(times, np.abs(times) > 0, kind.precision)
    along = [x if np.count_nonzero(x.imag) else x.real for x in map(times.take, rays)]
    ends = [ray[-1].item() for ray in along]
    if not all(abs(end) * kind.norm < 2.0**100 for end in ends):
        raise _too_much_work("too many")
    series = [kind.expansion(end, b) for end in ends]
    products = sum(x.products(end) for x, end in zip(series, ends, strict=True))
    if products > MOST_PRODUCTS:
        raise _too_much_work(f"about {products:.1e}")

    results = Results(ops, kind.engine, (len(times), *b.shape), dtype=dtype, device=ops.device(b))
    (zeros,) = (times == 0).nonzero()
    for _ in zeros:
        results.add(b)
    for expansion, ray in zip(series, along, strict=True):
        _march(kind, expansion, b, ray, results)
    return results.in_order_of(np.concatenate([zeros, *rays]))


def _too_much_work(count: str) -> ValueError:
    return ValueError(
        f"exp(tA) b would take {count} products with A, and the limit is {MOST_PRODUCTS:,}. For a "
        "stiff problem use an implicit solver, such as scipy.integrate.solve_ivp with "
        "method='BDF', or make a small A dense. To go on regardless, split the time among calls."
    )


def _short_step(kind: Kind, b: Array, time: complex) -> Array | None:
    """None unless no strain is possible and all is of ordinary size. It saves a fifth of a call."""
    ops, precision, offset = kind.a.ops, kind.precision, kind.a.offset
    if not 0 < 4 * abs(time) * (kind.norm + abs(offset)) <= allowance(precision):
        return None
    size, ordinary = ops.column_sizes(b), 2.0 ** (precision.max_exponent // 8)
    if not all(1 / ordinary < x < ordinary for x in (kind.norm, *size.tolist())):
        return None
    # At least as high as a march would move it, to leave its tail room.
    lift = 2.0 ** max(0, math.frexp(2 * b.shape[0] / (min(size) * math.sqrt(kind.norm)))[1])
    series = kind.expansion(time, b)
    (weights,), logs = series.weights(np.array([time]))
    start = Start(series.centre, series.prunes, b * lift, size * lift, weights.item(0))
    series.complete(sums := kind.engine.summation(kind.a, start), weights, None)
    return sums.result() * (np.exp(logs + time * offset).item() / lift)


def _march(kind: Kind, series: Expansion, v: Array, times: np.ndarray, results: Results) -> None:
    """The times are in order of size. The state is `scale` times `v`, which is kept in range."""
    ops, norm, distances = kind.a.ops, kind.norm, np.abs(times)
    here, length, done = 0 * times[-1], series.first_length(), 0
    largest = ops.read_all(ops.xp.max(ops.xp.abs(v), axis=0))
    v, scale = Scale(np.zeros(v.shape[1]), 1.0).moved_into_range(ops, v, largest, norm)
    size = ops.column_sizes(v)
    while done < len(times):
        there = _next_stop(series, here, length, times[done:])
        at_end = there == times[-1]
        last = len(times) if at_end else int(np.searchsorted(distances, abs(there), "right"))
        # The time at the very end is the state itself.
        steps = np.concatenate([times[done : last - at_end], [there]]) - here
        weights, logs = series.weights(steps)
        logs = logs + steps * kind.a.offset
        results.begin(weights[:-1], series.is_smoothing)
        if keep := results if len(steps) > 1 else None:
            keep(v)
        start = Start(series.centre, series.prunes, v, size, weights[-1, 0].item())
        sums = kind.engine.summation(kind.a, start)
        mass, total = series.complete(sums, weights[-1], keep), sums.result()
        results.terms += sums.count
        del sums, start  # and their vectors
        if results.terms > MOST_PRODUCTS + 2 * len(weights[-1]):
            raise _too_much_work("too many")

        after = ops.column_sizes(total)
        strain = _strain(series, size, mass, after)
        length = abs(there - here) / (min(strain, 16) if strain > 1 else math.sqrt(strain))
        series = series.suited_to(length) if strain > 1 else series
        if strain <= _MOST_STRAIN:
            results.finish(scale.times_exp(logs[: last - done]), total if at_end else None)
            here, done = there, last
            if not at_end:
                v, scale = scale.times_exp(logs[-1]).moved_into_range(ops, total, after, norm)
                size, growth = ops.column_sizes(v), logs[-1].real / abs(steps[-1])
                most = scale.exponent + np.log2(size * (v.shape[0] * abs(scale.factor)))
                most += max(growth, 0) * abs(times[-1] - here) / math.log(2)
                if (most < -kind.precision.max_exponent - kind.precision.bits).all():
                    results.row += len(times) - done  # it has underflowed for good
                    return


def _next_stop(series: Expansion, here: Any, length: float, times: np.ndarray) -> Any:
    end = times[-1]
    steps = math.ceil(abs(end - here) / length)
    there = here + (end - here) / steps if steps > 1 else end
    if len(times) > 1.5 * series.times_per_step:
        crowded = abs(times[int(series.times_per_step)])
        crowded = max(crowded, abs(here) + _WORTHWHILE_STEP / series.radius)
        there = (
            there if abs(there) <= 1.2 * crowded - 0.2 * abs(here) else end * (crowded / abs(end))
        )
    return there


def _strain(series: Expansion, before: np.ndarray, mass: np.ndarray, after: np.ndarray) -> float:
    """The most that a column has used of what a step may lose, in digits or in range.

    Columns that are zero or not finite have no say.
    """
    digits = np.log(mass / after) / series.allowance
    # A sum far below its bound is right, but leaves its small components no room.
    room = np.log(before / after) / (0.5 * series.precision.bits)
    return float(np.fmax.reduce(np.fmax(digits, room), initial=1 / 16))
