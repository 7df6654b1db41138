"""Test matrices, shared with gpu_tests."""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import reference

DTYPES = ("float32", "float64", "complex64", "complex128")
FAMILIES = ("gaussian", "skew", "negative", "triangular", "positive", "rate", "unitary")


class Case(NamedTuple):
    name: str
    a: np.ndarray
    expected: np.ndarray
    bound: float


def with_norm(a, norm):
    return a * (np.asarray(norm) / reference.norm(a))[..., None, None]


def in_precision(a, dtype):
    """In the precision of this real dtype; complex input stays complex."""
    return np.array(a).astype(np.result_type(dtype, "F") if np.iscomplexobj(a) else dtype)


def gaussian(shape, norm, dtype="float64", seed=0):
    rng = np.random.default_rng(seed)
    a = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        a = a + 1j * rng.standard_normal(shape)
    return with_norm(a, norm).astype(dtype)


def rate_matrix(rates):
    rates = rates - np.diag(np.diag(rates))
    return rates - np.diag(rates.sum(1))


def family(name, n, rng):
    g, h, p = rng.standard_normal((n, n)), rng.standard_normal((n, n)), rng.random((n, n))
    return {
        "gaussian": g,
        "skew": g - g.T,
        "negative": -g @ g.T,
        "triangular": np.triu(g),
        "positive": p,
        "rate": rate_matrix(p),
        "unitary": -1j * (g + g.T + 1j * (h - h.T)),
    }[name]


@cache
def random_families(dtype):
    """Pairs of a matrix and its exponential."""
    rng = np.random.default_rng(5)
    matrices = [
        with_norm(family(name, n, rng), norm)
        for name in FAMILIES
        for n in (3, 7, 20)
        for norm in np.geomspace(0.01, 60, 7)
    ]
    matrices = [in_precision(a, dtype) for a in matrices]
    return [(a, reference.exp(a)) for a in matrices]


def birth_chain(n, t, dtype="float64"):
    """Entry [0, k] of its exponential is e^-t t^k / k!."""
    return (t * (np.eye(n, k=1) - np.eye(n))).astype(dtype)


def network(n, norm, rng):
    """No negative entry off the diagonal, in a pattern of zeros or of tiny rates."""
    ones, above = np.ones((n, n)), np.eye(n, k=1)
    patterns = above, above + above.T, np.roll(np.eye(n), 1, 1), np.triu(ones), ones
    pattern = [*patterns, above + (rng.random((n, n)) < 1 / n)][rng.integers(6)]
    a = pattern * [ones, rng.random((n, n)), 10 ** rng.uniform(-4, 0, (n, n))][rng.integers(3)]
    a += (a == 0) * (rng.random() < 0.4) * 10 ** rng.uniform(-30, -1)
    np.fill_diagonal(a, 0)
    diagonals = [-a.sum(1), -a.sum(0), -a.sum(1) - rng.random(n)]
    diagonals += [np.zeros(n), rng.standard_normal(n)] * (norm < 30)  # these grow
    order = rng.permutation(n)
    return with_norm(a + np.diag(diagonals[rng.integers(len(diagonals))]), norm)[order][:, order]


@cache
def networks(dtype):
    """Their bounds are entrywise, in units of the roundoff."""
    rng, cases = np.random.default_rng(7), []
    sizes = [2, 3, 4, 5, 6, 8, 11, 16] * 6 + [23, 32, 47, 64] * 2
    norms = np.concatenate([np.geomspace(1e-8, 0.1, 24), np.geomspace(0.2, 1e3, 32)])
    for n, norm in zip(sizes, rng.permutation(norms).tolist(), strict=True):
        a = network(n, norm, rng).astype(dtype)
        expected = reference.exp(a, reference.EVERY_ENTRY)
        cases.append(Case(f"n = {n}, norm {norm:.1e}", a, expected, 30 * (n + norm)))
    return cases


def _hard_matrices(dtype):
    info, rng = np.finfo(dtype), np.random.default_rng(1)
    single = dtype == "float32"
    wide, huge = (1e9, 1e30) if single else (1e18, 1e200)
    mild = gaussian((4, 4), 2.0, seed=2)
    rates = np.array([wide, 1, 1 / wide, wide**0.5, 0.3, 0])
    chain = np.diag(-rates) + np.diag(rates[:-1], -1)
    order = rng.permutation(6)
    units = wide ** np.array([0, 0.7, -0.6, 0.3])
    nilpotent = np.array([[-1.0, 1], [-1, 1]])
    fast_and_slow = np.triu(rng.random((4, 4))) * np.array([[wide], [1], [1], [0]])
    return {
        "overscaling": [[1, wide], [0, -1]],
        "decay chain": chain,
        "permuted chain": chain[order][:, order],
        "chain with feedback": chain + np.eye(6, k=4) / wide,
        "close eigenvalues": [[2, 1], [0, 2 + 8 * info.eps]],
        "masked state": mild - np.diag([0, huge, 0, 0]),
        "shift overflows": np.diag([-3000.0, -1, -2]) + 0.3 * np.eye(3, k=1),
        "shift rounds an entry away": [[-1e5 if single else -1e9, 1], [0, -0.7]],
        "near overflow": mild / 4 + (np.log(info.max) - 2) * np.eye(4),
        "near underflow": mild + (np.log(info.tiny) + 25) * np.eye(4),
        "decays to zero": mild - 1e4 * np.eye(4),
        "norm overflows": [[-0.9 * info.max, 0], [0.9 * info.max, -1]],
        "steady state": rate_matrix(rng.random((4, 4))) * (1e2 if single else 1e5),
        "stiff rates": rate_matrix(fast_and_slow),
        "dense nilpotent": nilpotent * (1e2 if single else 1e4),
        "identity plus nilpotent": 3 * np.eye(2) + nilpotent * (3e2 if single else 5e3),
        "many turns": 700 * (mild - mild.T)[:3, :3],
        "mixed units": mild * units[:, None] / units,
        "tiny": mild * info.tiny**0.6,
        "energy offset": family("unitary", 4, rng) - 2e3j * np.eye(4),
        "one by one": [[-30.0]],
    }


@cache
def hard_cases():
    """Kinds of input on which scaling and squaring is known to fail."""
    cases = []
    for dtype in ("float32", "float64"):
        for name, a in _hard_matrices(dtype).items():
            a = in_precision(a, dtype)
            # The truth is rounded to the dtype's range, but not to its precision.
            expected = reference.exp(a)
            bound = 100 * reference.sensitivity(reference.exp, a)
            cases.append(Case(f"{name}, {dtype}", a, expected, bound))
    return cases


@cache
def gradient_cases():
    """Each case's `expected` is a pair: an upstream gradient, and the gradient that it gives."""
    cases = []
    for dtype in DTYPES:
        floor = 3e-6 if np.finfo(dtype).bits == 32 else 1e-13
        mild = gaussian((4, 4), 2.0, dtype, seed=3)
        matrices = {
            "zero": 0 * mild,
            "tiny": mild * 1e-12,
            "small": mild * 0.02,
            "ordinary": mild * 2,
            "larger": mild * 6,
            "shifted": mild / 2 - 9 * np.eye(4),
            "nilpotent": np.triu(mild, 1) * 20,
            "square zero": np.outer([1, 2, 3, 0], [1, 1, -1, 5]),
            "stiff": np.diag([-1e6, -1e3, -1, 0]) + np.diag([1e6, 1e3, 1], -1),
            "masked": mild - np.diag([0, 1e30, 0, 0]),
        }
        upstream = gaussian((4, 4), 1.0, dtype, seed=4)
        for name, a in matrices.items():
            a = a.astype(dtype)
            moved = reference.sensitivity(reference.frechet, a.conj().T, upstream)
            expected = upstream, reference.frechet(a.conj().T, upstream)
            cases.append(
                Case(f"{name}, {dtype}", a, expected, 100 * moved if moved > floor else floor)
            )
    return cases


def stored_cases(name):
    """Each has its matrix, the truth from high precision, and a bound from its sensitivity."""

    def unpacked(x):
        return np.array(x["re"]) + 1j * np.array(x["im"]) if isinstance(x, dict) else np.array(x)

    cases = json.loads((Path(__file__).parent / "data" / f"{name}.json").read_text())
    return [
        x | {"a": unpacked(x["a"]).astype(x["dtype"]), "expected": unpacked(x["expected"])}
        for x in cases
    ]
