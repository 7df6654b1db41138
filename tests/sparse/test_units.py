"""Masses, sources and penalty rows in mixed units, against high precision and closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import aslinearoperator

import taylorexp as tx
from tests.sweep import stiff
from tests.sweep.stiff import Problem, truth


def tridiagonal(n, *entries):
    return sp.diags_array([*map(float, entries)], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


def dense(n, *entries):
    return tridiagonal(n, *entries).toarray()


def rod(n, penalty):
    a = dense(n, 2, -4, 2)
    a[0, 0] = a[-1, -1] = -penalty
    return a


def chain(rates, back):
    a = np.diag(rates, -1)
    a[0, 1] = back
    return stiff.rates_between(a)


UNITS, ONES = np.outer(*[[1, 1e4, 1, 1e-5]] * 2), np.ones(3)
PROBLEMS = [
    Problem("units", UNITS * dense(4, 1, -2, 1), np.ones(4), None, UNITS * dense(4, 1, 4, 1), 1),
    Problem("late", UNITS * dense(4, 1, -2, 1), np.ones(4), None, UNITS * dense(4, 1, 4, 1), 1e3),
    Problem("light node", dense(3, 1, -2, 1), 0 * ONES, np.eye(3)[1], np.diag([1, 1e-12, 1]), 1),
    Problem("penalty", rod(3, 1e16), ONES, 1e16 * np.eye(3)[0], dense(3, 1, 4, 1) / 12, 0.1),
    Problem("long rod", rod(12, 1e30), np.ones(12), None, dense(12, 1, 4, 1) / 12, 0.1),
    Problem("convection", dense(3, 3, -4, 1), 0 * ONES, np.r_[3, 0, 1.0], dense(3, 1, 4, 1), 1e6),
    Problem(
        "chain", chain([1e-17, 1e-7, 1e-2, 1e-13, 1e4], 1e-12), 1e24 * np.eye(6)[0], None, None, 1e7
    ),
    Problem(
        "light row", dense(3, 1, -2, 1), ONES, ONES, [[1], [1e-12], [1]] * dense(3, 1, 4, 1), 1
    ),
    Problem("growth", np.eye(1), np.ones(1), np.ones(1), np.eye(1), 17.3217131),
    Problem("less growth", np.eye(1), np.ones(1), np.ones(1), np.eye(1), 11.3131719),
    Problem("decayed", np.diag([-0.001, -1]), np.ones(2), None, None, 100),
    Problem("no time", rod(3, 1e16), ONES, ONES, dense(3, 1, 4, 1), 0),
    Problem("no diagonal", -dense(2, 2, 1, 3), ONES[1:], np.r_[1.0, 2], dense(2, 1, 0, 5), -0.5),
]


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("given", PROBLEMS, ids=lambda x: x.label)
def test_a_small_problem_is_right_in_every_component(given, form):
    mass = None if given.mass is None else form(given.mass)
    found = tx.expm_multiply(form(given.a), given.b, t=given.t, source=given.source, mass=mass)
    np.testing.assert_allclose(found, truth(*given[1:]), 1e-12)


def test_a_graded_mesh_with_penalties_in_mixed_units():
    h, units = np.array([1e-5, 1e-2, 1e-4, 1, 1e-2]), 10.0 ** np.array([0, 8, -1, -6])
    links = np.diag(h[1:-1], 1) + np.diag(h[1:-1], -1)
    a = np.diag(1 / h[1:-1], 1) + np.diag(1 / h[1:-1], -1) - np.diag(1 / h[1:] + 1 / h[:-1])
    a[0, 0] = a[-1, -1] = -1e16
    a, mass = (x * np.outer(units, units) for x in (a, np.diag(h[1:] + h[:-1]) / 3 + links / 6))
    b, source = 1 / units, units * [1e16, 0, 0, 5e15]
    found = tx.expm_multiply(a, b, t=0.1, source=source, mass=mass)
    np.testing.assert_allclose(found, truth(a, b, source, mass, 0.1), 1e-10)


@pytest.mark.parametrize("mass", [None, np.eye(1)])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_source_that_overflows_warns_and_one_that_is_nan_does_not(form, mass):
    a, mass = form(np.eye(1)), mass if mass is None else form(mass)
    with pytest.warns(RuntimeWarning, match="overflow"):
        tx.expm_multiply(a, [0.0], t=50, source=[1e300], mass=mass)
    assert np.isnan(tx.expm_multiply(a, [0.0], source=[np.nan], mass=mass)).all()


@pytest.mark.parametrize("replaces_mass_row", [False, True])
def test_a_large_rod_whose_boundary_rows_are_replaced(replaces_mass_row):
    a, mass, source = tridiagonal(3000, 1, -2, 1), tridiagonal(3000, 1, 4, 1), np.zeros(3000)
    a[0, 1], a[0, 0], source[0] = 0, -1e30, 1e30
    mass[0, 1] = not replaces_mass_row
    found = tx.expm_multiply(a, 0 * source, t=1e10, source=source, mass=mass)
    np.testing.assert_allclose(found, 1 - np.arange(3000) / 3000, 1e-8)


@pytest.mark.exhaustive
def test_a_slice_of_the_sweep():
    assert stiff.main(["--count=40", "--seed=1"]) == 0


def test_the_gradient_for_the_value_that_a_penalty_holds():
    _, a, b, source, mass, t = PROBLEMS[3]
    held = torch.ones((), dtype=torch.float64, requires_grad=True)
    a_, b_, source_, mass_ = map(torch.tensor, (a, b, source, mass))
    tx.expm_multiply(a_, b_, t=t, source=held * source_, mass=mass_)[1].backward()
    assert held.grad.item() == pytest.approx(truth(a, 0 * b, source, mass, t)[1], 1e-12)


@pytest.mark.parametrize("time", [3.0, 1e5, 1e8])
@pytest.mark.parametrize("penalty", [0, 1e30])
@pytest.mark.parametrize("kind", ["none", "lumped", "consistent", "two-sided"])
def test_a_large_rod_in_random_units(kind, penalty, time):
    """Its modes are sines. A penalty holds two more nodes at 1."""
    n, random = 3000, np.random.default_rng(0)
    angles = np.pi * np.array([1, 2, 40]) / (n + 1)
    modes, rates = np.sin(np.outer(angles, np.arange(n + 2))), -4 * np.sin(angles / 2) ** 2
    a, mass = tridiagonal(n + 2, 1, -2, 1), tridiagonal(n + 2, 1, 4, 1)
    if is_lumped := kind in ("none", "lumped"):
        mass = sp.eye_array(n + 2, format="csr")
    rates = rates if is_lumped else rates / (6 + rates)
    ends, kept = np.isin(np.arange(n + 2), [0, n + 1]), slice(None) if penalty else slice(1, -1)
    a, mass = (x[kept, kept] for x in (a - sp.diags_array(penalty * ends * 1.0).tocsr(), mass))
    columns, others = 10 ** random.uniform(-6, 6, (2, a.shape[0]))
    rows = {"none": 1 / columns, "two-sided": others}.get(kind, columns)
    a, mass = (sp.diags_array(rows) @ x @ sp.diags_array(columns) for x in (a, mass))
    found = tx.expm_multiply(
        a,
        (modes.sum(0)[kept] + bool(penalty)) / columns,
        t=time,
        source=rows * penalty * ends if penalty else None,
        mass=None if kind == "none" else mass,
    )
    expected = (np.exp(time * rates) @ modes)[kept] + bool(penalty)
    assert np.abs(found * columns - expected).max() < 1e-7 * np.abs(expected).max()


@pytest.mark.parametrize("n", [400, 2500])
def test_a_long_chain_with_a_step_back_keeps_its_small_amounts(n):
    a, b = chain(np.r_[1e-17, np.resize([1e-7, 1e-2, 1e-13, 1e4], n - 2)], 1e-12), np.eye(1, n)[0]
    found = tx.expm_multiply(sp.csr_array(a), b, t=1e7)
    assert found.min() >= 0
    np.testing.assert_allclose(found[:11], truth(a[:20, :20], b[:20], None, None, 1e7)[:11], 1e-8)


@pytest.mark.parametrize("copies", [1, 100])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_an_operator_in_mixed_units(dtype, copies):
    """Each block is [[−1, r u], [r/u, −1]]."""
    random = np.random.default_rng(0)
    units = np.r_[1e8, 10 ** random.uniform(-8, 8, copies - 1)]
    rates = np.r_[1, random.uniform(0.5, 3, copies - 1)]
    blocks = [[[-1, r * u], [r / u, -1]] for r, u in zip(rates, units, strict=True)]
    operator = aslinearoperator(sp.block_diag(blocks).astype(dtype))
    found = tx.expm_multiply(operator, np.tile([1, 0], copies).astype(dtype))
    expected = np.c_[np.cosh(rates), np.sinh(rates) / units].ravel() / np.e
    np.testing.assert_allclose(found, expected, 200 * np.finfo(dtype).eps)


@pytest.mark.parametrize("bound", [None, 5e15])
def test_a_small_stiff_operator_is_not_refused(bound):
    rates = np.geomspace(1, 1e15, 100)
    operator = aslinearoperator(sp.diags_array(-rates))
    found = tx.expm_multiply(operator, np.ones(100), max_norm=bound)
    np.testing.assert_allclose(found, np.exp(-rates), 0, 1e-13)


def test_a_refusal_names_its_cause():
    a, b = tridiagonal(3000, 1, -2, 1), np.ones(3000)
    with pytest.raises(ValueError, match=r"negative or complex.*block of 3,000 states"):
        tx.expm_multiply(a, b, t=1e9j)
    with pytest.raises(ValueError, match="grows too fast"):
        tx.expm_multiply(a + sp.eye_array(3000), b, t=1e14)
