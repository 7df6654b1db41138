"""Every entry against high precision. gpu_tests runs these same functions on real hardware."""

import math

import numpy as np
import pytest

import taylorexp as tx
from tests import reference
from tests.cases import birth_chain, gaussian, networks
from tests.marks import exhaustive, slow_on_a_device
from tests.reference import EVERY_ENTRY, entrywise_error, roundoff

in_both_precisions = pytest.mark.parametrize("dtype", ["float32", "float64"])


def among_others(a):
    return np.stack([a, gaussian(a.shape, 1e-3, a.dtype), *[a] * 7])


@pytest.mark.parametrize(("n", "t"), [(6, 0.02), (6, 1e-4), (24, 0.67), (64, 1e-3), (64, 9)])
@in_both_precisions
def test_a_birth_chain_has_poisson_probabilities(library, dtype, n, t):
    a = birth_chain(n, t, dtype)
    t = float(a[0, 1])
    expected = np.cumprod([math.exp(-t), *(t / np.arange(1, n))])
    # On a device, the bound must leave room for the squarings that far entries need.
    for options in {}, {"max_norm": 4 * t + n}:
        result = library.run(tx.expm, a, **options)
        assert entrywise_error(result[0], expected) <= 30 * (n + 2 * t)
        assert result.min() >= 0


@in_both_precisions
def test_a_state_that_decays_beside_one_that_does_not(library, dtype):
    rates = np.linspace(0.01, 69, 20_000).astype(dtype)
    result = library.run(tx.expm, np.multiply.outer(rates, np.diag([-1, 0]).astype(dtype)))
    errors = np.abs(result[:, 0, 0] * np.exp(rates.astype(np.longdouble)) - 1)
    assert (errors <= 30 * (2 + rates) * roundoff(dtype)).all()


@in_both_precisions
def test_no_neighbour_matters(library, dtype):
    a = np.tile(birth_chain(6, 0.02, dtype), (4096, 1, 1))
    a[77] *= 100
    corners = np.delete(library.run(tx.expm, a)[:, 0, 5], 77)
    np.testing.assert_allclose(corners, math.exp(-0.02) * 0.02**5 / 120, 180 * roundoff(dtype))


@in_both_precisions
@pytest.mark.exhaustive_with(library=["strict", "strict-device1"])
def test_sparse_patterns_and_tiny_rates_at_any_norm(library, dtype):
    for name, a, expected, bound in networks(dtype):
        for x in a[None], among_others(a):
            value, change = (library.run(function, x)[0] for function in (tx.expm, tx.expm1m))
            off_diagonal = np.eye(len(a)) == 0
            assert entrywise_error(value, expected) <= bound, name
            assert entrywise_error(change, expected, off_diagonal) <= bound, name
            assert min(value.min(), change[off_diagonal].min()) >= 0, name


def phi_2(a):
    return reference.phi(a, 2, EVERY_ENTRY)


@in_both_precisions
def test_phi(library, dtype):
    for name, a, _, bound in networks(dtype)[:49]:
        expected = phi_2(a)
        result = library.run(tx.phim, among_others(a), 2)[0]
        assert entrywise_error(result, expected) <= bound, name
        assert result.min() >= 0, name


def gradient_of_least_entry(a):
    upstream = np.zeros_like(a)
    value = reference.exp(a, EVERY_ENTRY)
    upstream.flat[np.where(value > 1e-15, value, np.inf).argmin()] = 1
    return upstream, reference.frechet(a.T, upstream, EVERY_ENTRY)


@in_both_precisions
def test_the_gradient_of_an_entry(library, dtype):
    for name, a, _, bound in networks(dtype)[:49]:
        upstream, expected = gradient_of_least_entry(a)
        _, gradient = library.run(tx.expm_frechet, a.T.copy(), upstream)
        assert entrywise_error(gradient, expected, a != 0) <= bound, name


@in_both_precisions
def test_the_gradient_of_a_log_probability(tensors, dtype):
    a = tensors.array(birth_chain(6, 0.02, dtype)).requires_grad_()
    tx.expm(a, engine=tensors.engine)[0, 5].log().backward()
    gradient = tensors.to_numpy(a.grad)
    np.testing.assert_allclose(np.diag(gradient, 1), 1 / 0.02, 400 * roundoff(dtype))
    np.testing.assert_allclose(np.diag(gradient), 1 / 6, 400 * roundoff(dtype))


@pytest.mark.parametrize("factor", [1, 1j])
@in_both_precisions
def test_van_loans_block_gives_the_noise_of_three_integrators(library, dtype, factor):
    s, h = np.eye(3, k=1), 0.01
    block = h * np.block([[-s, factor * np.diag([0, 0, 0.01])], [0 * s, s.T]])
    value = library.run(tx.expm, block.astype(np.result_type(dtype, factor)))
    noise = value[3:, 3:].T @ value[:3, 3:] / factor
    powers = np.array([2, 1, 0])
    total, factorials = powers + powers[:, None] + 1, np.outer([2, 1, 1], [2, 1, 1])
    np.testing.assert_allclose(noise, 0.01 * h**total / total / factorials, 300 * roundoff(dtype))


@in_both_precisions
def test_zeros_get_the_top_scheme_and_named_methods_do_not_change(dtype):
    top = tx.plan(gaussian((4, 4), 9, dtype)).order
    sparse, dense = np.triu(gaussian((4, 4), 1e-4, dtype)), gaussian((4, 4), 1e-4, dtype)
    assert tx.plan(sparse).order == tx.plan(1j * sparse).order == top
    assert tx.plan(dense - dense.T).order <= 4
    for options in {"method": "bader-blanes-casas"}, {"method": "pade"}, {"tol": 1e-6}:
        assert tx.plan(birth_chain(40, 5e-5, dtype), **options) == tx.plan(dense, **options)


@pytest.mark.parametrize(
    "mild",
    [
        exhaustive([[0, 1], [-1, 0]]),
        [[0.3, 2], [-5, -1]],
        [[1j, 30], [-30, 0]],
        exhaustive(gaussian((3, 3), 3)),
        np.roll(np.eye(4), 1, 1) - np.eye(4),
        np.roll(np.diag([1.0] * 8 + [-1]), 1, 1),
    ],
)
@in_both_precisions
@slow_on_a_device
def test_units_as_far_apart_as_the_range_allows(library, dtype, mild):
    mild = np.array(mild)
    units = 2.0 ** np.linspace(100 if dtype == "float32" else 996, 0, len(mild)).round()
    ratios, kind = units[:, None] / units, np.result_type(dtype, mild.flat[0].item())
    a, bound = (mild * ratios).astype(kind), 30 * reference.norm(mild) * roundoff(dtype)
    functions = {tx.expm: reference.exp, lambda *x, **y: tx.phim(*x, 2, **y): phi_2}
    for function, truth in functions.items():
        for x, options in (
            (a[None], {}),
            (among_others(a), {"max_norm": 2 * float(reference.norm(a))}),
        ):
            result = library.run(function, x, **options)[0] / ratios
            assert reference.error(result, truth(a / ratios)) <= bound
