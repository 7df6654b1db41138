"""Every other public function, and its gradient."""

import numpy as np
import pytest

import taylorexp as tx
from docs.examples import decay_series
from tests.cases import gaussian

from .functions import FUNCTIONS
from .libraries import on


@pytest.mark.parametrize("name", FUNCTIONS)
@on("jax-portable", "torch", "cupy", "torch-portable", "jax-fused")  # the slowest first
def test_value_and_gradient(arrays, name):
    FUNCTIONS[name].check(arrays, 4)


@on("torch")
def test_none_is_left_out(arrays):
    elsewhere = {"expm", "plan", "theta", "integrate", "AccuracyWarning", "patch", "unpatch"}
    assert {*tx.__all__, *tx.integrate.__all__} - elsewhere <= FUNCTIONS.keys()


@on("torch", "cupy", "jax-portable")
def test_plan_follows_theta(arrays):
    norms = np.array([1e-3, 0.3, 5, 40])
    plan = tx.plan(arrays.array(gaussian((4, 4, 4), norms, "float32")))
    orders, squarings = map(arrays.to_numpy, (plan.order, plan.squarings))
    assert squarings[0] == 0 < squarings[-1]
    assert norms[0] <= tx.theta(int(orders[0]), 2.0**-24)


@pytest.mark.parametrize("dtype", ["float64"])
@on("torch", "cupy", "torch-portable", "jax-portable", "jax-fused")
def test_the_decay_series_of_the_readme(arrays, dtype):
    # Its 10,000 times would take the CPU's portable engine too long.
    years = decay_series.YEARS[:: 1 if arrays.device == "cuda" else 100]
    amounts = arrays.run(lambda a, t: tx.expm(a, t=t)[:, :, 0], decay_series.MATRIX, years)
    some = slice(None, None, len(years) // 50)
    expected = [*map(decay_series.bateman, years[some])]
    np.testing.assert_allclose(amounts[some], expected, rtol=1e-12)
