"""The logarithm's real jobs, each beside what its users would otherwise write."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .. import expm, logm, powm, sqrtm
from ._measure import Session, WrongResultError, duration, installed, label, times

# What it is, its size, the usual way's name, and our call and the usual one.
_Job = tuple[str, tuple[int, int], str, Callable[[], Any], Callable[[], Any]]


def _covariances(random: Any, count: int, n: int, dtype: str) -> np.ndarray:
    """Of condition 1e3, and symmetric only to rounding."""
    q = np.linalg.qr(random.standard_normal((count or 1, n, n)))[0].astype(dtype)
    a = (q * np.geomspace(1, 1e-3, n, dtype=dtype)) @ q.swapaxes(1, 2)
    return a if count else a[0]


def _by_eigh(f: Any, a: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(a)
    return (vectors * f(values)[..., None, :]) @ vectors.swapaxes(-1, -2)


def _numpy_jobs(session: Session, random: Any) -> Iterator[_Job]:
    for size in session.sizes([(200, 32), (0, 500), (0, 1000)]):
        a = _covariances(random, *size, "float64")
        yield (
            "`powm` at −1/2",
            size,
            "`eigh`",
            partial(powm, a, -0.5),
            partial(_by_eigh, lambda x: x**-0.5, a),
        )
    for size in session.sizes([(0, 700)]):
        h = random.standard_normal((size[1],) * 2)
        h = (h + h.T) * (55 / (2 * size[1]) ** 0.5)
        yield (
            "`expm` of a symmetric H",
            size,
            "`eigh`",
            partial(expm, h),
            partial(_by_eigh, np.exp, h),
        )
        yield (
            "`expm` of −iH",
            size,
            "`eigh`",
            partial(expm, -2j * h),
            partial(_by_eigh, lambda x: np.exp(-2j * x), h),
        )
    for size in session.sizes([(0, 512)]) if (scipy := installed("scipy.linalg")) else ():
        for samples in 2000, 100:
            f, g = (
                random.standard_normal((size[1], samples)) * random.random((size[1], 1))
                for _ in "fg"
            )
            a = np.cov(f) @ np.cov(g)
            yield (
                f"`sqrtm` for FID, {samples} samples",
                size,
                "SciPy",
                partial(sqrtm, a),
                partial(scipy.sqrtm, a),
            )


def _torch_jobs(session: Session, random: Any, torch: Any) -> Iterator[_Job]:
    def gradient(function: Any, a: Any, upstream: Any) -> Any:
        return torch.autograd.grad(function(a), a, upstream)[0]

    def by_eigh(a: Any, upstream: Any) -> Any:
        values, v = torch.linalg.eigh(a.detach())
        (v * values.log()[:, None]) @ v.mT
        x, y = values[:, :, None], values[:, None]
        slopes = torch.where(x == y, 1 / x, (x.log() - y.log()) / (x - y))
        return v @ (slopes * (v.mT @ upstream @ v)) @ v.mT

    def closed_form(r: Any) -> Any:
        skew = (r - r.mT) / 2
        sine = skew.flatten(1).norm(dim=1) / 2**0.5
        angle = torch.atan2(sine, (r.diagonal(0, 1, 2).sum(1) - 1) / 2)
        return skew * (angle / sine)[:, None, None]

    for size in session.sizes([(20_000, 3), (2000, 8), (256, 22), (64, 64), (8, 128)]):
        a = torch.tensor(
            _covariances(random, max(size[0], 1), size[1], "float32"), requires_grad=True
        )
        given = a, torch.tensor(random.standard_normal(a.shape, "float32"))
        yield (
            "`logm` and gradient, covariances",
            size,
            "one `eigh`",
            partial(gradient, logm, *given),
            partial(by_eigh, *given),
        )
    count = max(session.sizes([(20_000, 3)])[0][0], 1)
    q = np.linalg.qr(random.standard_normal((count, 3, 3)))[0] * random.choice(
        [-1, 1], (count, 1, 3)
    )
    r = torch.tensor(q * np.linalg.det(q)[:, None, None], dtype=torch.float32, requires_grad=True)
    # The two logarithms agree only along rotations, so the loss is |log R|² / 2.
    given = r, closed_form(r.detach())
    yield (
        "`logm` and gradient, rotations",
        (count, 3),
        "a closed form",
        partial(gradient, logm, *given),
        partial(gradient, closed_form, *given),
    )


def jobs(session: Session) -> list[_Job]:
    random, torch = np.random.default_rng(0), installed("torch")
    return [*(_torch_jobs(session, random, torch) if torch else ()), *_numpy_jobs(session, random)]


def checker(name: str, usual: Callable[[], Any]) -> Callable[[Any], None]:
    """The closed form differs off the rotations, and SciPy's singular root is right only to √u."""

    def check(result: Any) -> None:
        found, expected = np.asarray(result), np.asarray(usual())
        difference = np.abs(found - expected).max() / np.abs(expected).max()
        if not (np.isfinite(found).all() and (difference < 0.02 or "rotations" in name)):
            raise WrongResultError(f"{name}: the two ways differ by {difference:.0e}")

    return check


def real_jobs(session: Session) -> None:
    def row(name: str, size: Any, usual: str, ours: Any, theirs: Any) -> list[str]:
        best = session.best_times({"ours": ours, usual: theirs}, checker(name, theirs))
        return [name, label(size), usual, duration(best["ours"]), times(best[usual] / best["ours"])]

    session.table(
        "PyTorch in float32 for the gradients, and NumPy in float64 for the rest.",
        ["job", "stack", "the usual way", "time", "× the usual way"],
        row,
        jobs(session),
    )
