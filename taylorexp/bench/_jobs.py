"""Whole jobs, beside the usual ways to do them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from .. import discretize, expm, expm_product, integrate
from ._measure import Call, Session, Size, duration, installed, label, require_close, series, times

# Ours, the name of the usual way, the usual way if it is installed, and a check of our result.
_Contest = tuple[Call, str, Call | None, Callable[[Any], None]]


def _many_times(backward: bool, size: Size, rng: np.random.Generator) -> _Contest | None:
    count, n = size
    rates = rng.random((n, n)) * (1 - np.eye(n)) / (n / 2)
    a, t = rates - np.diag(rates.sum(1)), rng.gamma(4, 0.1, count)
    truth, name = series(t[-1] * a, np.eye(n)), "`expm` of the stack tA"
    if not backward:
        return partial(expm, a, t=t), name, lambda: expm(t[:, None, None] * a), checker(truth, -1)
    if not (torch := installed("torch")):
        return None
    x, y, upstream = torch.tensor(a), torch.tensor(t), torch.tensor(rng.random((count, n, n)))
    ours = partial(_with_backward, lambda a: expm(a, t=y), x, upstream)
    theirs = partial(_with_backward, lambda a: expm(y[:, None, None] * a), x, upstream)
    return ours, name, theirs, checker(truth, -1)


def _with_backward(function: Any, x: Any, upstream: Any) -> np.ndarray:
    value = function(x.detach().requires_grad_())
    value.backward(upstream)
    return value.detach().numpy()


def checker(truth: np.ndarray, index: Any = ...) -> Callable[[Any], None]:
    return lambda result: require_close(np.asarray(result)[index], truth, float, 100)


def _product(compiles: bool, size: Size, rng: np.random.Generator) -> _Contest | None:
    """A product and its backward pass, beside a loop, or compiled beside eager."""
    if not (torch := installed("torch")):
        return None
    count, n = size
    g = rng.standard_normal((count, n, n)) + 1j * rng.standard_normal((count, n, n))
    a = 0.1 * (g - g.conj().swapaxes(1, 2)) / n

    def loop(steps: Any) -> Any:
        return reduce(lambda total, step: step @ total, torch.linalg.matrix_exp(steps).unbind())

    pair = (torch.compile(expm_product), expm_product) if compiles else (expm_product, loop)
    ours, theirs = (partial(_with_backward, f, torch.tensor(a), torch.tensor(g[0])) for f in pair)
    truth = reduce(lambda total, step: series(step, total), a, np.eye(n))
    rival = "the eager step" if compiles else "`matrix_exp` and a loop"
    return ours, rival, theirs, checker(truth)


def _magnus(size: Size, rng: np.random.Generator) -> _Contest:
    count, n = size
    a, ends = rng.standard_normal((n, n)), np.linspace(0, 1, count + 1)
    ours, theirs = (
        partial(integrate.magnus, f, np.eye(n), ends, vectorized=vectorized)
        for f, vectorized in (
            (lambda t: 2 * t[:, None, None] * a, True),
            (lambda t: 2 * t * a, False),
        )
    )
    return ours, "`vectorized=False`", theirs, checker(series(a, np.eye(n)), -1)


def _driven_spin(field: float, size: Size, rng: np.random.Generator) -> _Contest:
    """In a rotating field, whose propagator has a closed form. Each method errs by under 1e-10."""
    n, rate, end = size[1], 5.0, 10.0
    m = np.arange(n) - (n - 1) / 2
    up = np.diag(np.sqrt(m[-1] * (m[-1] + 1) - m[:-1] * (m[:-1] + 1)), -1)
    x, y, z = -0.5j * (up + up.T), -0.5 * (up - up.T), -1j * np.diag(m)
    truth = series(end * rate * z, series(end * field * (x + 6 * z) - end * rate * z, np.eye(n)))

    def f(t: Any) -> Any:
        angle = rate * np.asarray(t)[..., None, None]
        return field * (np.cos(angle) * x + np.sin(angle) * y + 6 * z)

    def ours(tol: float) -> Any:
        return integrate.magnus(f, np.eye(n), [0, end], vectorized=True, tol=tol)[-1]

    def theirs(tol: float) -> Any:
        call = lambda t, u: (f(t) @ u.reshape(n, n)).ravel(), (0, end), np.eye(n).ravel() + 0j
        return scipy.solve_ivp(*call, "DOP853", [end], rtol=tol, atol=tol).y.reshape(n, n)

    def loosest(solve: Any) -> Call:
        tolerances = 10 ** -np.arange(9, 13.6, 0.5)
        good = (tol for tol in tolerances if np.abs(solve(tol) - truth).max() < 1e-10)
        return partial(solve, float(next(good, tolerances[-1])))

    def check(result: Any) -> None:
        require_close(result, truth, float, 1e6)

    scipy = installed("scipy.integrate")
    return loosest(ours), "DOP853", scipy and loosest(theirs), check


def _discretize(size: Size, rng: np.random.Generator) -> _Contest:
    count, n = size
    a, g = rng.standard_normal((2, n, n)) / n**0.5
    a, b, q, dt = a - np.eye(n), g[:, :2], g @ g.T, rng.exponential(0.5, count)
    held, noise = np.block([[a, b], [np.zeros((2, n + 2))]]), np.block([[-a, q], [0 * a, a.T]])

    def blocks() -> Any:
        first, second = (scipy.expm(dt[:, None, None] * x) for x in (held, noise))
        return first[:, :n, n:], first[:, :n, :n] @ second[:, :n, n:]

    scipy, last = installed("scipy.linalg"), series(dt[-1] * noise, np.eye(2 * n))
    check = checker(last[n:, n:].T @ last[:n, n:], -1)
    return lambda: discretize(a, dt, b=b, q=q).q, "SciPy on blocks", scipy and blocks, check


def _systems(backward: bool, size: Size, rng: np.random.Generator) -> _Contest | None:
    """One step for each system, as a Kalman filter that is being fitted takes them."""
    if not (torch := installed("torch")):
        return None
    count, n = size
    a, g = rng.standard_normal((2, count, n, n)) / n**0.5
    a, q = (a - np.eye(n)) * rng.exponential(0.5, (count, 1, 1)), torch.tensor(g @ g.swapaxes(1, 2))

    def block(a: Any) -> Any:
        value = expm(torch.cat([torch.cat([a, q], -1), torch.cat([0 * q, -a.mT], -1)], -2))
        return value[:, :n, n:] @ value[:, :n, :n].mT

    ours, theirs = (
        partial(_with_backward, f, torch.tensor(a), q) if backward else partial(f, torch.tensor(a))
        for f in (lambda a: discretize(a, 1.0, q=q).q, block)
    )
    last = series(np.block([[a[-1], q[-1].numpy()], [0 * a[-1], -a[-1].T]]), np.eye(2 * n))
    return ours, "`expm` of Van Loan's block", theirs, checker(last[:n, n:] @ last[:n, :n].T, -1)


def _inputs(compiles: bool, size: Size, rng: np.random.Generator) -> _Contest | None:
    """A step with B alone and its backward pass, beside the block, or compiled beside eager."""
    if not (torch := installed("torch")):
        return None
    count, n = size
    a, b = rng.standard_normal((count, n, n)) / n**0.5 - np.eye(n), rng.random((count, n, 1))
    given = [torch.tensor(x, requires_grad=True) for x in (a, b)]

    def ours(a: Any, b: Any) -> Any:
        return discretize(a, 0.5, b=b)[:2]

    def block(a: Any, b: Any) -> Any:
        value = expm(torch.nn.functional.pad(0.5 * torch.cat([a, b], -1), (0, 0, 0, 1)))
        return value[:, :n, :n], value[:, :n, n:]

    def trained(step: Any) -> np.ndarray:
        results = step(*given)
        torch.autograd.grad(results, given, [x.detach() for x in given])
        return results[1].detach().numpy()

    last = series(0.5 * np.block([[a[-1], b[-1]], [np.zeros((1, n + 1))]]), np.eye(n + 1))
    first, second = (torch.compile(ours, dynamic=False), ours) if compiles else (ours, block)
    rival = "the eager step" if compiles else "`expm` of the block"
    return partial(trained, first), rival, partial(trained, second), checker(last[:n, n:], -1)


def contests() -> list[tuple[str, Callable[..., _Contest | None], list[Size]]]:
    """Each job's name, the function that makes its contest, and its sizes."""
    many = [(3000, 4), (2000, 20), (500, 61), (130, 200)]
    systems = [(8192, 4), (4096, 8), (1024, 16)]
    return [
        ("`expm(a, t=)`", partial(_many_times, False), many),
        ("`expm(a, t=)` and backward", partial(_many_times, True), many),
        (
            "`expm_product` and backward",
            partial(_product, False),
            [(1000, 2), (1000, 4), (500, 16)],
        ),
        ("the same, compiled", partial(_product, True), [(500, 16)]),
        ("`magnus`, vectorized", _magnus, [(2000, 2)]),
        ("`magnus` to 1e-10, a driven spin", partial(_driven_spin, 1.0), [(0, 2), (0, 8), (0, 24)]),
        ("the same in a weak field", partial(_driven_spin, 0.01), [(0, 24)]),
        ("`discretize`", _discretize, [(10000, 6)]),
        ("`discretize`, many systems", partial(_systems, False), systems),
        ("the same, and backward", partial(_systems, True), systems),
        ("`discretize` with `b` alone, and backward", partial(_inputs, False), [(8, 4), *systems]),
        ("the same, compiled", partial(_inputs, True), [(8, 4), *systems]),
    ]


def whole_jobs(session: Session) -> None:
    def row(name: str, make: Callable[..., _Contest | None], size: Size) -> list[str]:
        if (contest := make(size, np.random.default_rng(0))) is None:
            return [name, label(size), "–", "needs PyTorch", "–"]
        ours, rival, theirs, check = contest
        best = session.best_times({"ours": ours} | ({"theirs": theirs} if theirs else {}), check)
        ratio = best.get("theirs", math.nan) / best["ours"]
        return [name, label(size), duration(best["ours"]), rival, times(ratio)]

    # Compiling takes PyTorch many seconds.
    chosen = [x for x in contests() if not (session.quick and "compiled" in x[0])]
    session.table(
        "Whole jobs, in double precision.",
        ["job", "times or steps", "time", "beside", "×"],
        row,
        [(name, make, size) for name, make, sizes in chosen for size in session.sizes(sizes)],
    )
