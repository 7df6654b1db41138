"""Print the misses and the refusals of `expm_multiply` on M x' = A x + s, in random units."""

import argparse
import sys
import warnings
from collections import Counter
from typing import Any, NamedTuple

import flint
import numpy as np
import scipy.sparse as sp

import taylorexp as tx

# A component may be off by this much of itself, and by so many times its sensitivity.
RELATIVE, SENSITIVITIES = 1e-11, 1000


class Problem(NamedTuple):
    label: str
    a: np.ndarray
    b: np.ndarray
    source: Any
    mass: Any
    t: float


def rates_between(weights):
    return weights - np.diag(weights.sum(0))


def heat(random, n):
    """A rod of mixed materials, which loses heat at one end or at none."""
    links = np.diag(10 ** random.uniform(0, random.choice([0, 3]), n - 1), 1)
    return rates_between(links + links.T) - np.diag(np.eye(n)[0] * random.integers(2))


def convection(random, n):
    """Central differences, at a cell Péclet number of up to 4."""
    drift = random.uniform(0, 2)
    return (1 + drift) * np.eye(n, k=-1) - 2 * np.eye(n) + (1 - drift) * np.eye(n, k=1)


def network(random, n):
    is_linked = (random.random((n, n)) < 3 / n) & ~np.eye(n, dtype=bool)
    return rates_between(is_linked * 10 ** random.uniform(-3, 3, (n, n)))


def chain(random, n):
    """Decay, with a few slow steps back."""
    back = 10 ** random.uniform(-14, -8, n - 1) * (random.random(n - 1) < 0.3)
    return rates_between(np.diag(10 ** random.uniform(-17, 4, n - 1), -1) + np.diag(back, 1))


def problem(seed, index):
    random = np.random.default_rng([seed, index])
    family, n = (heat, convection, network, chain)[index % 4], random.choice([3, 4, 7, 12, 24])
    a, t = family(random, n), 10 ** random.uniform(-2, 7)
    b = [np.ones(n), np.eye(n)[0], random.random(n), np.zeros(n)][random.integers(4)]
    source = None if b.any() and random.integers(2) else random.random(n) * (random.random(n) < 0.6)
    kinds = ["no", "lumped"] + ["consistent"] * 2 * (family in (heat, convection))
    kind, weights = random.choice(kinds), 10 ** random.uniform(random.choice([-12, -1]), 0, n + 1)
    links = np.diag(weights[1:-1], 1)
    mass = {
        "no": None,
        "lumped": np.diag(weights[1:]),
        "consistent": (2 * np.diag(weights[1:] + weights[:-1]) + links + links.T) / 6,
    }[kind]
    if penalty := (family is not chain) * random.choice([0, 0, 1e8, 1e16, 1e30]):
        for row in 0, n - 1:
            a[row, row] -= penalty
            if family is not network and index % 3 == 0:  # it ties the end to its neighbour
                a[row, 1 if row == 0 else -2] += penalty / 2
            if source is not None:
                source[row] += penalty * random.random()
    spread = random.choice([0, 1, 3, 8])
    rows, columns = 10 ** random.uniform(-spread, spread, (2, n))
    rows = 1 / columns if mass is None else columns if random.integers(2) else rows
    label = f"{family.__name__}, n = {n}, {kind} mass, penalty {penalty:g}, units 1e±{spread}"
    return Problem(
        label + ", source" * (source is not None),
        rows[:, None] * a * columns,
        b / columns,
        source if source is None else rows * source,
        mass if mass is None else rows[:, None] * mass * columns,
        t,
    )


def truth(a, b, source, mass, t):
    """The source is a last column, for a component that stays 1."""
    n = len(b)
    with flint.ctx.workprec(1400):
        right = flint.arb_mat(np.c_[a, np.zeros(n) if source is None else source].tolist())
        rates = right if mass is None else flint.arb_mat(mass.tolist()).solve(right).mid()
        whole = flint.arb_mat([*rates.tolist(), [0] * (n + 1)]) * t
        x = whole.exp() * flint.arb_mat(np.r_[b, 1][:, None].tolist())
        return np.array([float(y.mid()) for y in x.entries()[:n]])


def allowed_errors(given, expected):
    random = np.random.default_rng(0)

    def rounded(x):
        return x if x is None else x * (1 + 2.0**-52 * random.choice([-1, 1], np.shape(x)))

    moves = [np.abs(truth(*map(rounded, given[1:])) - expected) for _ in range(3)]
    return RELATIVE * np.abs(expected) + SENSITIVITIES * np.max(moves, axis=0) + 1e-280


def outcome(given, expected, form):
    """Return it, and any detail."""
    a, mass = (x if x is None else form(x) for x in (given.a, given.mass))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = tx.expm_multiply(a, given.b, t=given.t, source=given.source, mass=mass)
        except ValueError as error:
            return "refused", str(error)[:60]
    errors = np.abs(found - expected)
    is_near = (errors <= RELATIVE * np.abs(expected)).all()
    if is_near or (excess := (errors / allowed_errors(given, expected)).max()) <= 1:
        return "right", ""
    return "warned" if caught else "miss", f"{excess:.0e} times the bound"


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m tests.sweep.stiff", description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="problems, each dense and sparse")
    parser.add_argument("--seed", type=int, default=0)
    options, counts = parser.parse_args(arguments), Counter()
    for index in range(options.count):
        given = problem(options.seed, index)
        expected = truth(*given[1:])
        for form in np.asarray, sp.csr_array:
            name, detail = outcome(given, expected, form)
            counts[name] += 1
            if name != "right":
                print(f"{name}: {index}, {form.__name__}, {given.label}: {detail}", flush=True)
    print("stiff problems:", dict(counts))
    return int(counts["miss"] + counts["refused"] > 0)


if __name__ == "__main__":
    sys.exit(main())
