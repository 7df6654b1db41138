"""Seeded property tests: any input is survived, and the classical identities hold."""

import os
import warnings
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import taylorexp as tx

from .cases import DTYPES
from .every_function import LOGARITHMS, OF_ONE_STACK, in_domain
from .reference import norm, roundoff

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.getenv("TAYLOREXP_TEST_EXAMPLES", 25)),
)


@st.composite
def stacks(draw, wild):
    dtype = np.dtype(draw(st.sampled_from([*DTYPES, "float16", "int16"] if wild else DTYPES)))
    n = draw(st.integers(0 if wild else 1, 5))
    batch = draw(st.sampled_from([(), (1,), (3,), (2, 5), *[(0,)] * wild]))
    limits = (
        {} if wild else {"allow_nan": False, "max_magnitude": 1, "min_value": -1, "max_value": 1}
    )
    if dtype.kind == "c":
        limits = {name: x for name, x in limits.items() if "value" not in name}
    a = draw(arrays.arrays(dtype, (*batch, n, n), elements=arrays.from_dtype(dtype, **limits)))
    layout = draw(
        st.sampled_from([np.array, np.asfortranarray, np.flip, lambda x: x.repeat(2, -1)[..., ::2]])
    )
    return layout(a)


def with_engine(engine, function, *arguments):
    with mock.patch.dict(os.environ, TAYLOREXP_ENGINE=engine):
        return function(*arguments)


def agree(x, y, a, factor=200):
    size = np.maximum(np.abs(y).max(initial=0), 1)
    assert np.abs(x - y).max(initial=0) <= factor * roundoff(a.dtype) * size


def one_step(method):
    return lambda a: method(lambda *_: a, a, [0, 0.5])[1]


EVERY = {
    # The logarithms have other warnings, for the matrices outside their domain.
    **{name: x for name, x in OF_ONE_STACK.items() if name not in LOGARITHMS},
    "plan": lambda a: tx.plan(a).products,
    **{name: one_step(getattr(tx.integrate, name)) for name in tx.integrate.__all__},
}


@pytest.mark.parametrize("name", EVERY)
@seeded
@given(a=stacks(wild=True), engine=st.sampled_from(["portable", "auto"]))
def test_the_full_range_of_floats_gives_at_most_the_overflow_warning(name, a, engine):
    before = a.copy()
    with warnings.catch_warnings(record=True, action="always") as caught, np.errstate(all="raise"):
        result = with_engine(engine, EVERY[name], a)
    assert result.shape == (a.shape[:-2] if name in ("plan", "expm_cond") else a.shape)
    np.testing.assert_array_equal(a, before)
    assert [str(w.message)[:9] for w in caught] in ([], ["overflow:"])
    valid = np.isfinite(a).all((-2, -1))
    if name != "plan":
        assert np.isnan(result[~valid]).all()
    if name in OF_ONE_STACK:
        assert bool(caught) == (not np.isfinite(result[valid]).all())


@pytest.mark.parametrize("name", OF_ONE_STACK)
@seeded
@given(a=stacks(wild=False))
def test_engines_libraries_and_members_agree(name, a):
    function = OF_ONE_STACK[name]
    a = a / 4 if name == "geometric_sum" else in_domain(function, a)
    result = with_engine("fused", function, a)
    agree(with_engine("portable", function, a), result, a)
    agree(with_engine("portable", function, torch.tensor(a.copy())).numpy(), result, a)
    for index in list(np.ndindex(a.shape[:-2]))[-2:]:
        agree(function(a[index]), result[index], a)


@seeded
@given(a=stacks(wild=False))
def test_classical_identities(a):
    one, x = np.eye(a.shape[-1]), tx.expm(a)
    growth = 200 * float(np.exp(norm(a).max()))
    agree(x @ tx.expm(-a), one, a, growth)
    agree(x @ x, tx.expm(2 * a), a, growth)
    agree(tx.expm(a.swapaxes(-1, -2).conj()), x.swapaxes(-1, -2).conj(), a)
    agree(np.linalg.det(x.astype(complex)) / np.exp(a.trace(0, -2, -1)), 1, a, growth)
    agree(tx.expm1m(a) + one, x, a)
    agree(tx.expm_frechet(a, a)[1], a @ x, a)
    agree(tx.expm_multiply(a, a), x @ a, a)
    agree(a @ tx.phim(a, 1) + one, x, a)
    agree(a @ tx.phim(a, 3) + one / 2, tx.phim(a, 2), a)
    agree(tx.cosm(a) + 1j * tx.sinm(a), tx.expm(1j * a), a, growth)
    agree(tx.geometric_sum(a, 9), tx.polyvalm([1] * 9, a), a)


@seeded
@given(
    order=st.integers(1, 40),
    tol=st.floats(0, 0.5, exclude_min=True),
    method=st.sampled_from(["auto", "pade"]),
)
def test_theta_grows_with_the_order_and_the_tolerance(order, tol, method):
    theta = tx.theta(2 * order, tol, method=method)
    assert 0 < theta < tx.theta(2 * order + 2, tol, method=method)
    assert theta < tx.theta(2 * order, 1.9 * tol, method=method)
