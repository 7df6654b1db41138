"""The integrators with `tol` and `max_step`, against closed forms."""

import numpy as np
import pytest
import torch
from scipy.special import erf

from taylorexp import integrate

from .. import reference
from ..cases import gaussian
from ..reference import error

X, Z = -1j * np.array([[0, 1], [1, 0]]), -1j * np.diag([1, -1])
Y, EXP = (Z @ X - X @ Z) / 2, reference.exp


def times(size, matrix):
    return np.multiply.outer(size, matrix)


# f, and the propagator from 0 to 3.
DRIVES = {
    "rotating": (
        lambda t: times(np.cos(4 * t), X) + times(np.sin(4 * t), Y) + 3 * Z,
        EXP(6 * Z) @ EXP(3 * (X + Z)),
    ),
    "pulse": (
        lambda t: times(9 * np.exp(-((t - 1.3) ** 2) * 100), X),
        EXP(0.45 * np.pi**0.5 * (erf(17) + erf(13)) * X),
    ),
    "jump": (
        lambda t: times(np.asarray(t) < 2**0.5, 2 * X) + Z,
        EXP((3 - 2**0.5) * Z) @ EXP(2**0.5 * (2 * X + Z)),
    ),
}
METHODS = {
    "magnus": lambda f, *x, **k: integrate.magnus(f, *x, vectorized=True, **k),
    "one by one": integrate.magnus,
    "fer": lambda f, *x, **k: integrate.fer(f, *x, vectorized=True, **k),
    "munthe_kaas": lambda f, *x, **k: integrate.munthe_kaas(lambda t, _: f(t), *x, **k),
}


@pytest.mark.parametrize("drive", DRIVES)
@pytest.mark.parametrize(
    ("method", "order", "tol"),
    [
        *((name, 4, tol) for name in ("magnus", "fer") for tol in (1e-3, 1e-7, 1e-11)),
        *(("magnus", 6, tol) for tol in (1e-3, 1e-7, 1e-11)),
        ("magnus", 2, 1e-6),
        ("one by one", 6, 1e-8),
        ("munthe_kaas", 4, 1e-7),
        ("munthe_kaas", 2, 1e-3),
        pytest.param("munthe_kaas", 4, 1e-11, marks=pytest.mark.exhaustive),
    ],
)
def test_the_error_is_within_tol_and_the_result_unitary(method, order, tol, drive):
    f, truth = DRIVES[drive]
    path = METHODS[method](f, np.eye(2), [0, 0.7, 0.7, 3], order=order, tol=tol)
    assert path.shape == (4, 2, 2)
    assert error(path[-1], truth) <= tol
    assert error(path[-1] @ path[-1].conj().T, np.eye(2)) < 1e-12


@pytest.mark.parametrize("tol", [1e-3, 1e-7, pytest.param(1e-11, marks=pytest.mark.exhaustive)])
def test_the_flows_of_similarities(tol):
    for f, truth in DRIVES.values():
        found = integrate.isospectral(lambda t, _, f=f: f(t), 1j * Y, [0, 3], tol=tol)[-1]
        assert error(found, truth @ (1j * Y) @ truth.conj().T) < tol
    # The angle of this one obeys tan φ = tan φ(0) e^(−2t).
    found = integrate.double_bracket(lambda _: np.diag([1.0, 0]), [[0, 1], [1, 0]], [0, 1], tol=tol)
    assert found[-1, 0, 0] == pytest.approx(np.tanh(2), abs=tol)


def test_every_library_backwards_and_under_the_roundoff(portable):
    a = gaussian((2, 3, 3), 2, "float32")
    path = portable.call(lambda a: integrate.magnus(lambda t: t * a, a, [1, 0.5, 0], tol=1e-30), a)
    assert error(path[-1, 1], EXP(-a[1] / 2) @ a[1]) < 1e-5


@pytest.mark.parametrize("method", METHODS)
def test_max_step_alone_splits_each_interval_evenly(method):
    solve, (f, _) = METHODS[method], DRIVES["rotating"]
    expected = solve(f, np.eye(2), [0, 0.25, 0.5, 0.6, 0.8, 1, 1.2])[[0, 2, 3, 6]]
    np.testing.assert_allclose(
        solve(f, np.eye(2), [0, 0.5, 0.6, 1.2], max_step=0.25), expected, atol=1e-14
    )
    for name, value in ("max_step", 0), ("tol", 1.5):
        with pytest.raises(ValueError, match=name):
            solve(f, np.eye(2), [0, 1], **{name: value})


@pytest.mark.parametrize(
    ("method", "power"),
    [("magnus", 1), ("magnus", 2), ("fer", 3), ("munthe_kaas", 1), ("munthe_kaas", 2)],
)
@pytest.mark.exhaustive_with(method=["munthe_kaas"], power=[1])
def test_a_blow_up_ends_with_its_time(method, power):
    def f(t):
        return times(np.abs(t - 2**0.5 + 1e-20) ** -power, X) + Z

    with pytest.raises(ValueError, match=r"near t = 1\.414"):
        METHODS[method](f, np.eye(2), [0, 3], tol=1e-4)


def test_a_narrow_peak_is_no_blow_up():
    def f(t, _):
        return 3 * np.cos(t) * X / ((np.sin(t) - 0.5) ** 2 + 1e-6) * (t < 1)

    angle = 3000 * (np.arctan(1000 * (np.sin(1) - 0.5)) + np.arctan(500))
    found = integrate.munthe_kaas(f, np.eye(2), [0, 20], tol=1e-6)
    assert error(found[-1], EXP(angle * X)) < 1e-6


@pytest.mark.parametrize("options", [{"tol": 1e-9}, {"max_step": 0.02}], ids=str)
@pytest.mark.parametrize("method", ["magnus", "munthe_kaas"])
def test_gradients_flow_through_the_steps(method, options):
    a = gaussian((2, 2), 1)
    x, ends = (
        torch.tensor(a, requires_grad=True),
        torch.tensor([0, 1.0], dtype=float, requires_grad=True),
    )
    path = METHODS[method](
        lambda t: 2 * t[..., None, None] * x, torch.eye(2, dtype=float), ends, **options
    )
    path[-1].trace().backward()
    assert error(x.grad.numpy(), EXP(a).T) < 1e-7
    assert float(ends.grad[1]) == pytest.approx(2 * np.trace(a @ EXP(a)), rel=1e-6)
