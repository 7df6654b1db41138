"""The scripts in docs/examples, the examples in the manual and docstrings, and the benchmark."""

import doctest
import re

import numpy as np
import pytest
import torch

import taylorexp as tx
import taylorexp.scipy
from docs.examples import (
    decay_series,
    double_slit,
    driven_qutrit,
    kalman_filter,
    markov_chain,
    orthogonal_layer,
    rigid_motions,
    two_qubit_gate,
)

from . import reference
from .processes import ROOT

PAGES = [
    path
    for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    if ">>>" in path.read_text()
]


def test_decay_series_amount_by_amount(monkeypatch, engine):
    monkeypatch.setenv("TAYLOREXP_ENGINE", engine)
    amounts = decay_series.amounts(decay_series.YEARS)
    assert amounts.shape == (10_000, 15)
    for row in [0, *range(499, 10_000, 500)]:
        years = decay_series.YEARS[row]
        truth = reference.exp(years * decay_series.MATRIX, bits=600)[:, 0]
        np.testing.assert_allclose(amounts[row], truth, rtol=1e-13)
        np.testing.assert_allclose(decay_series.bateman(years), truth, rtol=1e-14)


def test_decay_series_prints_its_check(capsys):
    decay_series.main()
    assert float(re.search(r"taylorexp: .* worst error (\S+)", capsys.readouterr().out)[1]) < 1e-13


def test_markov_chain_finds_the_rates():
    fitted, true = map(markov_chain.generator, (markov_chain.main(), markov_chain.TRUE_RATES))
    torch.testing.assert_close(fitted, true, rtol=0, atol=0.12)


def test_orthogonal_layer_learns_and_stays_orthogonal():
    loss, drift = orthogonal_layer.main()
    assert loss < 1e-6
    assert drift < 2e-6


def test_driven_qutrit_converges_and_only_magnus_stays_unitary():
    for name, rows in driven_qutrit.measure(detunings=5, points=3).items():
        _, errors, drifts = rows.T
        assert errors[-1] < min(errors[0] / 50, 1e-4)
        assert (drifts.max() < 1e-13) == name.startswith("Magnus")


def test_the_designed_pulse_makes_the_gate():
    assert two_qubit_gate.main() < 1e-4


def test_the_kalman_filters_errors_are_as_large_as_it_says():
    errors = kalman_filter.main(count=4000)
    assert abs(errors.std() - 1) < 0.06


def test_the_double_slit_keeps_its_probability_and_has_youngs_fringes():
    densities = double_slit.main()
    np.testing.assert_allclose(densities.sum((1, 2)), 1, rtol=1e-12)
    x, y = double_slit.X - double_slit.WALL, double_slit.Y
    # The difference of the two paths, in wavelengths.
    lag = np.abs(y) / np.hypot(x, y) * double_slit.SLITS_APART / double_slit.WAVELENGTH
    centre, dark, bright = (
        densities[-1][(x > 60) & (abs(lag - k) < 0.05)].mean() for k in (0, 0.5, 1)
    )
    assert centre > bright > 10 * dark


def test_the_poses_between_two_rigid_motions_are_rigid():
    poses = rigid_motions.main()
    np.testing.assert_allclose(poses[:, :2, :2] @ poses[:, :2, :2].mT, [np.eye(2)] * 13, atol=1e-14)
    np.testing.assert_allclose(poses[6] @ poses[6], rigid_motions.END, atol=1e-14)


def run_doctest(test):
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    failed, attempted = runner.run(test)
    assert not failed
    return attempted


def test_docstring_examples():
    modules = tx, tx.integrate, taylorexp.scipy
    names = {"tx": tx, "integrate": tx.integrate}
    found = (doctest.DocTestFinder().find(module, extraglobs=names) for module in modules)
    assert sum(run_doctest(test) for tests in found for test in tests) >= 12


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_manual_examples(page):
    text = page.read_text().replace("```", "\n")
    assert run_doctest(doctest.DocTestParser().get_doctest(text, {}, page.name, str(page), 0))
