"""Time stepping along each ray of times from 0, in steps as long as accuracy allows."""

from __future__ import annotations

import math
from bisect import bisect_left
from typing import Any

import numpy as np

from .._drivers.series import rays_of
from .._engines.request import Array
from .analysis import Analysis
from .expansions import Expansion, real_if_so
from .results import Results, Scale
from .summation import FirstTerm

# The documented limit on the products for one ray. It is a policy, not a numerical bound.
MOST_PRODUCTS = 1_000_000
# A problem of up to so many states is given to the dense method rather than refused.
LARGEST_DENSE = 2100
# A step that holds many times is shortened, but not below this value of |h| · radius, since each
# step has a fixed cost. Heuristic.
_LEAST_STEP_NORM = 128.0
# A step is rejected if `_error_growth` is over this. The margin above 1 is heuristic.
_MOST_ERROR_GROWTH = 1.25
# The most weights and times in a step. They follow from the documented 16 MB for a step's weights
# and what its times need, temporaries included.
_MOST_WEIGHTS, _MOST_TIMES = 2**17, 2**11
# With this many times in a step, their weighted sums cost more than its products, so the next times
# may as well start from the same state. Heuristic.
_MANY_TIMES = 128


class TooMuchWorkError(ValueError):
    """The solution would take over `MOST_PRODUCTS`."""


def evolve(analysis: Analysis, b: Array, times: np.ndarray, dtype: Any) -> Array:
    """Return exp(tA) b for each time, along a new first axis. A time that is NaN gives zeros."""
    ops, xp = analysis.a.ops, analysis.a.ops.xp
    if ops.is_complex(b) and not analysis.a.is_complex and not xp.any(xp.imag(b) != 0):
        b = xp.real(b)
    if (products := products_needed(analysis, b, times, MOST_PRODUCTS)) > MOST_PRODUCTS:
        raise too_much_work(f"about {products:.1e}" if products < math.inf else "too many")

    results = Results(ops, (len(times), *b.shape), dtype=dtype, device=ops.device(b))
    (zeros,), order = (times == 0).nonzero(), np.empty(len(times), int)
    order[: len(zeros)] = zeros
    for _ in zeros:
        results.add(b)
    for ray in rays_of(times, np.abs(times) > 0, analysis.precision):
        order[results.row : results.row + len(ray)] = ray
        along = times[ray] if np.count_nonzero(times.imag[ray]) else times.real[ray]
        _step_along_ray(analysis, analysis.expansion(along[-1].item(), b), b, along, results)
    return results.in_order_of(order[: results.row])


def products_needed(analysis: Analysis, b: Array, times: np.ndarray, least: float = 0) -> float:
    """Return the most that a ray takes, or zero if that is surely under `least`."""
    # No series takes 64 products for each unit of the norm, so only far times need a look.
    is_far, most = np.abs(times) * analysis.norm > least / 64, 0.0
    for ray in rays_of(times, is_far, analysis.precision):
        end = real_if_so(times[ray[-1]].item())
        if not abs(end) * analysis.norm < 2.0**100:
            return math.inf
        most = max(most, analysis.expansion(end, b).products(end))
    return most


def too_much_work(count: str) -> ValueError:
    return TooMuchWorkError(
        f"exp(tA) b would take {count} products with A, and the limit is {MOST_PRODUCTS:,}. For a "
        "stiff problem use an implicit solver, such as scipy.integrate.solve_ivp with "
        "method='BDF', or make a small A dense. To go on regardless, split the time among calls."
    )


def _step_along_ray(
    analysis: Analysis, series: Expansion, v: Array, times: np.ndarray, results: Results
) -> None:
    """Write exp(tA) v into `results` for the `times` of one ray, which are sorted by |t|.

    The state at the time `here` is `scale` · `v`, with `v` kept in floating-point range.
    """
    ops, norm, distances = analysis.a.ops, analysis.norm, np.abs(times)
    here, length, done, products = 0 * times[-1], series.first_step_length(), 0, 0
    largest = ops.read_all(ops.xp.max(ops.xp.abs(v), axis=0))
    v, scale = Scale(np.zeros(v.shape[1]), 1.0).moved_into_range(ops, v, largest, norm)
    size = ops.column_sizes(v)
    while done < len(times):
        wanted = _next_stop(series, here, length, times[done:])
        last = len(times)
        if wanted != times[-1]:
            last = int(np.searchsorted(distances, abs(wanted), "right"))
        there, count = _within_memory(series, here, wanted, times[done:last], v.shape[1])
        is_cut, last = there != wanted or done + count < last, done + count
        # A time at the very end of the step is the state itself.
        at_time = bool(count and there == times[last - 1])
        increments = np.concatenate([times[done : last - at_time], [there]]) - here
        weights, logs = series.weights(increments)
        logs = logs + increments * analysis.a.offset
        results.begin(weights[:-1])
        if buffer := results if len(increments) > 1 else None:
            buffer(v)
        first_term = FirstTerm(series.centre, series.prunes, v, size, weights[-1, 0].item())
        sums = analysis.engine.summation(analysis.a, first_term)
        norm_sum, total = series.complete(sums, weights[-1], buffer), sums.result()
        # Steps cut short to save memory are bounded in number, and do not count to the limit.
        products += 0 if is_cut else sums.count
        if products > MOST_PRODUCTS + 2 * len(weights[-1]):
            raise too_much_work("too many")
        del sums, first_term, weights  # and their vectors

        after = ops.column_sizes(total)
        error_growth = _error_growth(series, size, norm_sum, after)
        if error_growth > 1 or not is_cut:
            length = abs(there - here) / (
                min(error_growth, 16) if error_growth > 1 else math.sqrt(error_growth)
            )
        series = series.for_length(length) if error_growth > 1 else series
        if error_growth <= _MOST_ERROR_GROWTH:
            results.finish(scale.times_exp(logs[:count]), total if at_time else None)
            done = last
            # Starting again from the same state keeps rounding errors from adding up.
            if done < len(times) and not (is_cut and count >= _MANY_TIMES):
                here = there
                v, scale = scale.times_exp(logs[-1]).moved_into_range(ops, total, after, norm)
                size, rate = ops.column_sizes(v), logs[-1].real / abs(increments[-1])
                most = scale.exponent + np.log2(size * (v.shape[0] * abs(scale.factor)))
                most += max(rate, 0) * abs(times[-1] - here) / math.log(2)
                if (most < -analysis.precision.max_exponent - analysis.precision.bits).all():
                    results.row += len(times) - done  # it has underflowed for good
                    return


def _next_stop(series: Expansion, here: Any, length: float, times: np.ndarray) -> Any:
    """Return the time at which the next step should end, at most `length` from `here`.

    The rest of the ray is split evenly, and a step that would hold too many times is shortened. The
    margins 1.5 and 1.2, which avoid a small step left over, are heuristic.
    """
    end = times[-1]
    count = math.ceil(abs(end - here) / length) if end != here else 1
    there = here + (end - here) / count if count > 1 else end
    if len(times) > 1.5 * series.times_per_step:
        crowded = abs(times[int(series.times_per_step)])
        crowded = max(crowded, abs(here) + _LEAST_STEP_NORM / series.radius)
        there = (
            there if abs(there) <= 1.2 * crowded - 0.2 * abs(here) else end * (crowded / abs(end))
        )
    return there


def _within_memory(
    series: Expansion, here: Any, there: Any, times: np.ndarray, columns: int
) -> tuple[Any, int]:
    """Shorten a step until its weights fit in memory; return its end and its number of times."""

    def is_too_large(count: int, end: Any) -> bool:
        most = _MOST_WEIGHTS if count > 1 else series.most_degree
        return count * series.degree((end - here).item()) > most

    # Each time has a scale for each column too.
    most = min(_MOST_TIMES, max(_MOST_WEIGHTS // columns, 16))
    rows = len(times) + (not len(times) or there != times[-1])
    if len(times) <= most and not is_too_large(int(rows), there):
        return there, len(times)
    counts = range(1, min(len(times), most) + 1)
    if count := bisect_left(counts, True, key=lambda k: is_too_large(k, times[k - 1])):
        return times[count - 1], count
    way, parts = (times[0] if len(times) else there) - here, 2
    while is_too_large(1, here + way / parts):
        parts += 1
    return here + way / parts, 0


def _error_growth(
    series: Expansion, before: np.ndarray, norm_sum: np.ndarray, after: np.ndarray
) -> float:
    """Return a step's loss of accuracy, in the worst column, as a fraction of what is allowed.

    It is the larger of log(Σₖ |wₖ| ‖vₖ‖ / ‖sum‖) / log_growth_limit, for cancellation, and log(‖v₀‖
    / ‖sum‖) / (bits / 2), for decay. Columns that are zero or not finite are ignored. The floor of
    1/16 lets the next step be at most 4 times as long.
    """
    cancellation = np.log(norm_sum / after) / series.log_growth_limit
    # A sum far below its bound is accurate, but its small components may underflow.
    decay = np.log(before / after) / (0.5 * series.precision.bits)
    return float(np.fmax.reduce(np.fmax(cancellation, decay), initial=1 / 16))
