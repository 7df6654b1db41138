"""Print the integrators' silent misses on pulses, chirps and decay. Exit with 1 if there are any.

Each problem has a closed form. A miss is an error over `tol` with no warning.
"""

import argparse
import math
import sys
import time
import warnings
from collections import Counter, defaultdict
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import erf, fresnel

from taylorexp import integrate

METHODS = ("magnus", "fer", "munthe_kaas", "isospectral", "double_bracket")
OUTCOMES = ("right", "warned", "refused", "miss")


# Each drive is a function g on [0, 1], and an antiderivative.


def _place(rng):
    """Return the middle and the width of a pulse. Some have round ends, as people type them."""
    width = 10 ** rng.uniform(math.log10(0.0101), rng.choice([-1.5, -0.5]))
    start = rng.uniform(0, 1 - width)
    if rng.random() < 0.3:
        start, width = math.floor(start * 100) / 100, math.ceil(width * 1000) / 1000
    return start + width / 2, width


def _pulse(shape, integral, rng):
    """`shape` has a width and an area of 1, about 0."""
    (middle, width), area = _place(rng), 10 ** rng.uniform(rng.choice([-5, -1, -1]), 0.5)
    return (
        lambda t: area / width * shape((t - middle) / width),
        lambda t: area * integral((t - middle) / width),
    )


def _chirp(rng):
    height, scale = 10 ** rng.uniform(-1, 1), rng.uniform(2, 7)
    return (
        lambda t: height * np.cos(np.pi / 2 * (scale * t) ** 2),
        lambda t: height / scale * fresnel(scale * t)[1],
    )


def _tone(rng):
    """A whole number of periods, which evenly spaced samples may take for a constant."""
    height, rate = 10 ** rng.uniform(-3, -1), 2 * np.pi * rng.choice([8, 13, 16, 26, 32, 52, 104])
    return lambda t: height * np.cos(rate * t), lambda t: height / rate * np.sin(rate * t)


def _decay(rng):
    height, rate = 10 ** rng.uniform(1, 2.75), 10 ** rng.uniform(0, 1.5)
    return (
        lambda t: height * (1 + np.cos(rate * t) / 2),
        lambda t: height * (t + np.sin(rate * t) / (2 * rate)),
    )


def _inside(x):
    return np.clip(x, -0.5, 0.5)


DRIVES = {
    "rectangle": partial(_pulse, lambda x: 1.0 * (abs(x) < 0.5), _inside),
    "triangle": partial(
        _pulse, lambda x: 2 - 4 * abs(_inside(x)), lambda x: 2 * _inside(x) * (1 - abs(_inside(x)))
    ),
    "raised cosine": partial(
        _pulse,
        lambda x: 1 + np.cos(2 * np.pi * _inside(x)),
        lambda x: _inside(x) + np.sin(2 * np.pi * _inside(x)) / (2 * np.pi),
    ),
    # Its width is four standard deviations.
    "Gaussian": partial(
        _pulse, lambda x: (8 / np.pi) ** 0.5 * np.exp(-8 * x * x), lambda x: erf(8**0.5 * x) / 2
    ),
    "chirp": _chirp,
    "tone": _tone,
    "decay": _decay,
}
# A gate is a rectangle whose matrix is constant, where the other drives turn with the background.
KINDS = (*DRIVES, "gate")


def _times(size, matrix):
    return np.multiply.outer(size, matrix)


def _skew(rng, n):
    """Return a skew-Hermitian matrix of 2-norm 1."""
    a = rng.standard_normal((n, n)) + 1j * rng.standard_normal((n, n))
    return (a - a.conj().T) / np.linalg.norm(a - a.conj().T, 2)


def _unitary(skew):
    """Return t ↦ exp(t skew), by the spectral theorem."""
    values, vectors = np.linalg.eigh(1j * skew)
    return lambda t: (vectors * np.exp(-1j * _times(t, values))[..., None, :]) @ vectors.conj().T


def _gate(rng, background):
    """Return f, and its propagator from 0."""
    middle, width = _place(rng)
    pulse = rng.uniform(0.1, 3) / width * _skew(rng, len(background))
    off, on, start = _unitary(background), _unitary(background + pulse), middle - width / 2
    return (
        lambda t: background + _times(abs(t - middle) < width / 2, pulse),
        lambda t: (
            off(max(t - start - width, 0)) @ on(np.clip(t - start, 0, width)) @ off(min(t, start))
        ),
    )


def _in_a_turning_frame(rng, background, g, integral):
    """Return f = B + g e^tB P e^−tB, and its propagator e^tB e^(P ∫g)."""
    pulse = _skew(rng, len(background))
    frame, turn = _unitary(background), _unitary(pulse)
    return (
        lambda t: background + np.asarray(g(t))[..., None, None] * (frame(t) @ pulse @ frame(-t)),
        lambda t: frame(t) @ turn(integral(t) - integral(0)),
    )


def _linear(rng, kind, strength):
    """Return f, and its propagator from 0."""
    n = int(rng.integers(2, 4))
    background = strength * _skew(rng, n)
    if kind == "gate":
        return _gate(rng, background)
    g, integral = DRIVES[kind](rng)
    if kind != "decay":
        return _in_a_turning_frame(rng, background, g, integral)
    # One state stays, and the others decay as they turn.
    turning, turned = _in_a_turning_frame(rng, background, lambda t: 3 + 0 * t, lambda t: 3 * t)
    embed, stays = np.eye(n + 1)[:, 1:], np.diag(np.eye(n + 1)[0])
    return (
        lambda t: embed @ (turning(t) - _times(g(t), np.eye(n))) @ embed.T,
        lambda t: stays + embed @ turned(t) @ embed.T * np.exp(-integral(t)),
    )


def _reflection(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [np.sin(angle), -np.cos(angle)]])


def _double_bracket(rng, kind, strength):
    """Return N and the solution. N = b R(φ) moves the reflection R(θ) by θ′ = 4 b sin(φ − θ)."""
    first = rng.uniform(0, 2 * np.pi)
    if kind == "decay":
        g, integral = DRIVES[kind](rng)
        return (
            lambda t: g(t) / 100 * _reflection(first),
            lambda t: _reflection(first + 2 * np.arctan(np.exp(-integral(t) / 25))),
        )
    g, integral = DRIVES["rectangle" if kind == "gate" else kind](rng)

    def angle(t):
        return first + strength * t + integral(t)

    def f(t):
        across, along = _reflection(angle(t) + np.pi / 2), _reflection(angle(t))
        return ((strength + g(t)) * across + strength * along) / 4

    return f, lambda t: _reflection(angle(t))


class Problem(NamedTuple):
    method: str
    kind: str
    f: object
    solution: object
    times: np.ndarray
    options: dict


def problem(seed, index):
    """Any 40 problems in a row pair each method with each kind."""
    rng = np.random.default_rng([seed, index])
    method, kind = METHODS[index % len(METHODS)], KINDS[index % len(KINDS)]
    strength = rng.choice([0, rng.uniform(0.5, 6)])
    is_linear = method in ("magnus", "fer")
    orders = {"magnus": [2, 4, 6, 6, 6], "fer": [4]}.get(method, [2, 4, 4, 4])
    order = int(rng.choice(orders))
    digits = 5 if order == 2 else 10 if is_linear else 8
    options = {
        "order": order,
        "tol": 10 ** -rng.uniform(3, digits - (order == 2 and not is_linear)),
    }
    if method == "double_bracket":
        f, solution = _double_bracket(rng, kind, strength)
    else:
        f, propagator = _linear(rng, kind, strength)
        x = rng.standard_normal((len(f(0.0)),) * 2)
        if kind == "decay":
            x[0], x[:, 1:] = 0, 0

        def solution(t):
            # The inverse of a decay leaves the one column of x alone.
            is_conjugated = method == "isospectral" and kind != "decay"
            return propagator(t) @ x @ (propagator(t).conj().T if is_conjugated else np.eye(len(x)))

    if is_linear:
        options["vectorized"] = bool(rng.integers(2))
    times = np.array([0, *np.sort(rng.random(rng.choice([0, 0, 1, 5]))), 1])
    if kind != "decay" and not (method == "double_bracket" and strength) and rng.random() < 0.2:
        times = times[::-1]
    # The same problem in other units of time, and from another origin.
    span, origin = rng.choice([1, 10 ** rng.uniform(-6, 6)]), rng.choice([0, rng.uniform(-2, 2)])
    return Problem(
        method,
        kind,
        lambda t, *_: f(t / span - origin) / span,
        lambda t: solution(t / span - origin),
        (times + origin) * span,
        options,
    )


def judge(case):
    """Return the outcome, and the largest error of the path over `tol`."""
    truth = np.array([case.solution(t) for t in case.times])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            path = getattr(integrate, case.method)(case.f, truth[0], case.times, **case.options)
        except ValueError:
            return "refused", math.nan
    errors, sizes = (np.abs(x).sum(axis=(1, 2)) for x in (path - truth, truth))
    excess = np.max(errors / sizes) / case.options["tol"]
    return "warned" if caught else "right" if excess <= 1 else "miss", excess


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m tests.sweep.integrators", description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="of problems")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    counts, worst, start = defaultdict(Counter), Counter(), time.perf_counter()
    for index in range(options.count):
        outcome, excess = judge(case := problem(options.seed, index))
        if outcome != "right":
            print(
                f"{outcome}: problem({options.seed}, {index}), {case.method} on a {case.kind} with "
                f"{case.options}, errs by {excess:.3g} tol",
                flush=True,
            )
        for name in case.method, "all":
            counts[name][outcome] += 1
            worst[name] = max(worst[name], excess)
    print(f"{'integrators':16}" + "".join(f"{x:>10}" for x in (*OUTCOMES, "worst/tol")))
    for name in *METHODS, "all":
        numbers = "".join(f"{counts[name][x]:10}" for x in OUTCOMES)
        print(f"{name:16}{numbers}{worst[name]:10.2g}")
    print(f"in {time.perf_counter() - start:.0f} s")
    return int(counts["all"]["miss"] > 0)


if __name__ == "__main__":
    sys.exit(main())
