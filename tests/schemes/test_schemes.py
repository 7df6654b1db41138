"""The tables and thresholds, against exact arithmetic and the paper."""

import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest

import taylorexp as tx
from taylorexp._schemes import derive, ladder, related, solver, taylor
from taylorexp._schemes.degree_eight import degree_eight_steps
from taylorexp._schemes.table import SQUARE, Scheme, add_polynomials, multiply_polynomials
from taylorexp._schemes.thresholds import taylor_coefficients

from .. import reference
from ..cases import gaussian


def test_stored_numbers_are_what_the_derivation_gives():
    checks = list(derive.checks())
    assert len(checks) == 30
    assert [check for check in checks if not check.difference <= check.allowed] == []


def test_the_derivation_notices_a_wrong_digit():
    old = solver.unknowns(taylor.ORDER_15)[3]
    wrong = solver.substitute(taylor.ORDER_15, {old: f"{float(old) * (1 + 1e-14):.17e}"})
    assert derive.drift(wrong, taylor_coefficients(15)) > 1e-15


@pytest.mark.parametrize("method", ladder.METHODS)
def test_each_table_matches_the_series_through_its_order_and_no_further(method):
    for scheme in ladder.schemes_of(method):
        above, below = scheme.expand()
        wanted = multiply_polynomials(below, taylor_coefficients(scheme.order + 1))
        errors = add_polynomials(above, [-c for c in wanted])
        errors = [abs(errors[k]) * math.factorial(k) for k in range(scheme.order + 2)]
        assert max(errors[:-1]) < 1e-20 < 1e-9 < errors[-1]


def test_products_are_the_papers():
    def products(method):
        return {scheme.order: len(scheme.steps) for scheme in ladder.schemes_of(method)}

    assert products("bader-blanes-casas") == {1: 0, 2: 1, 4: 2, 8: 3, 12: 4, 18: 5}
    assert products("paterson-stockmeyer") == {2: 1, 4: 2, 6: 3, 9: 4, 12: 5, 16: 6}
    assert products("pade") == {2: 0, 4: 1, 6: 2, 10: 3, 14: 4, 18: 5, 26: 6}


def test_a_new_scheme_takes_only_a_new_table(monkeypatch, engine, products):
    new = solver.refine(derive.ROUGH_DEGREE_24, taylor_coefficients(24))
    only = ladder.Ladder((new,), (tx.theta(24, 2.0**-53),), ladder.DOUBLE.headroom)
    monkeypatch.setattr("taylorexp._programs.exponential.ladder_for", lambda *_: only)
    a = gaussian((7, 7), 2.2)
    # An option that no other test gives keeps this ladder out of their cached kernels.
    assert reference.error(tx.expm(a, tol=1.234e-16, engine=engine), reference.exp(a)) < 2e-15
    assert sum(products) == 6


# Tables 1 and 2 of the paper: order, then θ for 2^-24 and 2^-53.
PAPER = {
    "auto": "1 1.19e-7 2.22e-16, 2 5.98e-4 2.58e-8, 4 5.12e-2 3.40e-4, 6 2.50e-1 9.07e-3, "
    "8 5.80e-1 4.99e-2, 9 7.80e-1 8.96e-2, 12 1.46 2.99e-1, 16 2.48 7.80e-1, 18 3.01 1.09, "
    "20 3.55 1.44, 24 4.65 2.22",
    "pade": "2 8.46e-4 3.65e-8, 4 8.09e-2 5.32e-4, 6 4.26e-1 1.50e-2, 8 1.05 8.54e-2, "
    "10 1.88 2.54e-1, 12 2.85 5.41e-1, 14 3.93 9.50e-1, 16 5.06 1.47, 18 6.25 2.10, 20 7.47 2.81, "
    "22 8.71 3.60, 24 9.97 4.46, 26 11.2 5.37",
}


@pytest.mark.parametrize("method", PAPER)
def test_theta_agrees_with_the_papers_tables(method):
    for order, *printed in map(str.split, PAPER[method].split(", ")):
        for bits, value in zip((24, 53), printed, strict=True):
            assert tx.theta(int(order), 2.0**-bits, method=method) == pytest.approx(
                float(value), rel=5e-3
            )


@pytest.mark.parametrize(
    ("order", "tol"), [(1, 1e-300), (5, 0.01), (30, 1e-40), (200, 1e-16), (500, 1e-8)]
)
def test_theta_is_the_backward_error_on_the_negative_axis(order, tol):
    # The series alternates in sign, or very nearly, so there the bound is attained.
    with mpmath.workdps(900):
        x = -mpmath.mpf(tx.theta(order, tol))
        value = mpmath.polyval([1 / mpmath.factorial(k) for k in range(order, -1, -1)], x)
        assert float(abs(mpmath.log(value) / x - 1) / tol) == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((0, 0.1), {}, "1 to 500"),
        ((10**9, 0.1), {}, "1 to 500"),
        ((4, 1), {}, "0 and 1"),
        ((3, 0.1), {"method": "pade"}, "even"),
    ],
)
def test_theta_refuses(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        tx.theta(*arguments, **options)


@pytest.mark.parametrize("seed", range(12))
def test_any_real_polynomial_of_degree_eight_takes_three_products(seed):
    rng = np.random.default_rng(seed)
    target = [Fraction(int(c)) for c in rng.integers(-4, 5, 8) * (seed > 0)] + [
        Fraction((-3) ** seed)
    ]
    scheme = Scheme(8, [SQUARE, *degree_eight_steps(target, "T")])
    assert len(scheme.steps) == 3
    assert scheme.expand()[0] == target


def test_the_solver_finds_tables_of_the_general_form():
    target = [Fraction(1)] * 9
    scheme = solver.find(target, 3)
    assert len(scheme.steps) == 3
    assert derive.mismatch(scheme, target) < 1e-28
    with pytest.raises(ArithmeticError, match="no table"):
        solver.find(taylor_coefficients(16), 4, attempts=1)
    with pytest.raises(ValueError, match="degree 4 at most"):
        solver.find(taylor_coefficients(5), 2)


def test_cosine_and_sine_tables_are_the_series():
    (scheme,) = related.trigonometric_ladder(ladder.DOUBLE).schemes
    cosine, sine = (Scheme(17, scheme.steps[:stop]) for stop in (4, None))
    series = taylor_coefficients(17)
    signs = [1, 0, -1, 0] * 5
    assert cosine.expand()[0] == [signs[k] * series[k] for k in range(17)]
    assert sine.expand()[0] == [signs[k - 1] * series[k] for k in range(18)]
