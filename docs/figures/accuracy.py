"""The tables of docs/accuracy.md: python -m docs.figures.accuracy."""

import warnings
from functools import partial

import numpy as np
import scipy.linalg
import torch

import taylorexp as tx
from tests import cases, reference
from tests.reference import entrywise_error, error, roundoff

PEERS = {
    "SciPy": scipy.linalg.expm,
    "PyTorch": lambda a: torch.linalg.matrix_exp(torch.from_numpy(a)).numpy(),
}
EXPONENTIALS = {engine: partial(tx.expm, engine=engine) for engine in ("fused", "portable")} | PEERS
DTYPES = ("float64", "float32")


def table(header, rows):
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(row)} |")


def mean_error(function, pairs):
    """The geometric mean, in units of the roundoff. No error counts as less than a tenth of it."""
    errors = [error(function(a), truth) / roundoff(a.dtype) for a, truth in pairs]
    return f"{np.exp(np.log(np.maximum(errors, 0.1)).mean()):.1f}"


def exponential_rows():
    hard, functions = cases.hard_cases(), EXPONENTIALS.values()
    passed = (sum(error(f(c.a), c.expected) <= c.bound for c in hard) for f in functions)
    yield [f"hard cases passed, of {len(hard)}", *map(str, passed)]
    for dtype in DTYPES:
        means = (mean_error(function, cases.random_families(dtype)) for function in functions)
        yield [f"mean error in {dtype}, in units of u", *means]
    networks = [case for dtype in DTYPES for case in cases.networks(dtype)]
    right = (
        sum(entrywise_error(f(c.a), c.expected) <= c.bound for c in networks) for f in functions
    )
    yield [f"networks right in every entry, of {len(networks)}", *map(str, right)]


def cancellation_rows():
    stored, functions = cases.stored_cases("cancelling"), (tx.expm, *PEERS.values())
    h = scipy.linalg.hadamard(8)
    a = h @ (128 * np.triu(np.ones((8, 8)), 1) - np.eye(8)) @ h / 8
    yield ["error on that matrix", *(f"{error(f(a), reference.exp(a)):.0e}" for f in functions)]
    passed = (sum(error(f(c["a"]), c["expected"]) <= c["bound"] for c in stored) for f in functions)
    yield [
        f"of {len(stored)} such matrices, those within 10 times their sensitivity",
        *map(str, passed),
    ]


def gradient_row(name, function, powers):
    a, g = (cases.gaussian((8, 8), norm, "float32", seed) for seed, norm in enumerate([4, 1]))
    truth, errors = reference.frechet(a.T, g), []
    for power in powers:
        x = torch.tensor(a, requires_grad=True)
        function(x).backward(torch.tensor(g) * 2.0**power)
        errors.append(f"{error(x.grad.numpy() / 2.0**power, truth):.0e}")
    return [name, *errors]


def trigonometric_row(dtype, norm):
    rng = np.random.default_rng(0)
    matrices = [cases.with_norm(cases.family(x, 8, rng), norm) for x in cases.FAMILIES[:-1]]
    matrices = [a.astype(dtype) for a in matrices]
    cosines, sines = zip(*map(reference.cos_and_sin, matrices), strict=True)
    functions = [tx.cosm, scipy.linalg.cosm, tx.sinm, scipy.linalg.sinm]
    pairs = [[*zip(matrices, truths, strict=True)] for truths in (cosines, cosines, sines, sines)]
    return [dtype, f"{norm:g}", *map(mean_error, functions, pairs)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the peers overflow on some of the hard cases
    table(["", *EXPONENTIALS], exponential_rows())
    table(["", "taylorexp", *PEERS], cancellation_rows())
    powers = (-30, 0, 8, 16, 24)
    table(
        ["size of the upstream gradient", *(f"2^{power}" for power in powers)],
        map(
            partial(gradient_row, powers=powers),
            ["taylorexp", "PyTorch"],
            [tx.expm, torch.linalg.matrix_exp],
        ),
    )
    norms = {"float64": (1e-9, 1, 30, 300), "float32": (1e-9, 1, 30)}
    table(
        ["dtype", "norm", "`cosm`", "SciPy's", "`sinm`", "SciPy's"],
        (trigonometric_row(dtype, norm) for dtype in DTYPES for norm in norms[dtype]),
    )
