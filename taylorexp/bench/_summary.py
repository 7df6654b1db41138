"""One table of where taylorexp is ahead of the usual way, level with it, and behind."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .. import expm, expm_multiply
from . import _jobs, _real_jobs
from ._measure import Call, Session, Size, check_exponential, duration, installed, label, times

# Within this factor either way, two runs on a busy machine could change places.
_LEVEL = 1.25
# What it is, its size, the usual way's name, our call and the usual one, and a check of ours.
_Job = tuple[str, str, str, Call, Call, Callable[[Any], None] | None]
# Rows of the other tables, by their names and their n.
_CHOSEN = {
    ("`expm_product` and backward", 2),
    ("`magnus` to 1e-10, a driven spin", 8),
    ("`discretize`", 6),
    ("`logm` and gradient, covariances", 3),
    ("`logm` and gradient, covariances", 64),
    ("`logm` and gradient, rotations", 3),
    ("`powm` at −1/2", 1000),
    ("`expm` of a symmetric H", 700),
    ("`sqrtm` for FID, 2000 samples", 512),
}


def _exponentials(session: Session) -> Iterator[_Job]:
    scipy, torch = installed("scipy.linalg"), installed("torch")

    def trained(function: Any, x: Any) -> Any:
        (value := function(x.detach().requires_grad_())).backward(x)
        return value.detach()

    for size in session.sizes([(8192, 4), (1024, 16), (0, 4), (0, 1024)]):
        a = session.gaussian(size, "float64")
        check = partial(check_exponential, a)
        if scipy:
            yield "`expm`", label(size), "SciPy", partial(expm, a), partial(scipy.expm, a), check
        if torch and size[1] != 16:
            calls = [partial(trained, f, torch.tensor(a)) for f in (expm, torch.matrix_exp)]
            yield "`expm` and backward", label(size), "PyTorch", calls[0], calls[1], check
    for size in session.sizes([(0, 256)]) if scipy else ():
        a = np.diag(-np.linspace(0, 4, size[1]))
        name, check = "`expm` of a diagonal matrix", partial(check_exponential, a)
        yield name, label(size), "SciPy", partial(expm, a), partial(scipy.expm, a), check


def _heat(session: Session) -> Iterator[_Job]:
    if not (linalg := installed("scipy.sparse.linalg")):
        return
    n, sparse = 100 if session.quick else 16384, installed("scipy.sparse")
    a = sparse.diags_array([500.0, -1000, 500], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    b = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    truth = b * np.exp(-2000 * np.sin(0.5 * np.pi / (n + 1)) ** 2)
    calls = [partial(f, a, b) for f in (expm_multiply, linalg.expm_multiply)]
    yield "`expm_multiply`, heat", f"n = {n:,}", "SciPy", calls[0], calls[1], _jobs.checker(truth)


def _from_other_tables(session: Session) -> Iterator[_Job]:
    def is_chosen(name: str, size: Size) -> bool:
        return (name, size[1]) in _CHOSEN

    for name, make, sizes in _jobs.contests():
        for size in session.sizes([x for x in sizes if is_chosen(name, x)]):
            if (contest := make(size, np.random.default_rng(0))) and contest[2]:
                yield name, label(size), contest[1], contest[0], contest[2], contest[3]
    for name, size, usual, ours, theirs in _real_jobs.jobs(session):
        if is_chosen(name, size):
            yield name, label(size), usual, ours, theirs, _real_jobs.checker(name, theirs)


def summary(session: Session) -> None:
    measured = []
    for name, size, usual, ours, theirs, check in (
        job for jobs in (_exponentials, _heat, _from_other_tables) for job in jobs(session)
    ):
        best = session.best_times({"ours": ours, "theirs": theirs}, check)
        measured.append((best["theirs"] / best["ours"], name, size, usual, best["ours"]))

    def row(ratio: float, name: str, size: str, usual: str, seconds: float) -> list[str]:
        place = "ahead" if ratio > _LEVEL else "level" if ratio > 1 / _LEVEL else "behind"
        return [place, name, size, duration(seconds), usual, times(ratio)]

    session.table(
        f"By job. Level means within a factor of {_LEVEL}.",
        ["we are", "job", "size", "our time", "the usual way", "speed-up"],
        row,
        sorted(measured, reverse=True),
    )
