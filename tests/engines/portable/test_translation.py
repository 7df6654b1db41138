"""Small programs that would show an engine overwriting an array, or mistaking a loose value."""

import numpy as np
import pytest

from taylorexp._backends import backend_of
from taylorexp._engines.request import Request
from taylorexp._language.program import Program
from taylorexp._language.trace import MATRIX, NUMBER, WIDE, Port
from taylorexp._programs.power import POWER
from tests.cases import gaussian


def run(library, body, ports, *arrays, length=1):
    """On stacks with one batch axis, which must come back unchanged."""
    program = body if isinstance(body, Program) else Program(body.__name__, body, ports)
    given = [library.array(x[:, None].copy()) for x in arrays]
    found = backend_of(given[0]).run(program, Request(engine="portable"), *given, length=length)
    assert all((library.to_numpy(x)[:, 0] == y).all() for x, y in zip(given, arrays, strict=True))
    return library.to_numpy(found.outputs[0])[:, 0]


def numbers(*values):
    return np.array(values, float)[:, None, None]


@pytest.mark.parametrize("count", [1, 3])
def test_a_view_outlives_a_change_of_the_diagonal(portable, count):
    def views(xp, a):
        diagonal, transposed = xp.diagonal(x := 2 * a), xp.adjoint(y := 3 * a)
        changed = xp.plus_diagonal(x, 1.0) + xp.plus_diagonal(y, 1.0)
        return changed + xp.plus_diagonal(xp.adjoint(a), diagonal) + transposed

    a, eye = gaussian((count, 3, 3), 1), np.eye(3)
    expected = 5 * a + 2 * eye + 4 * a.swapaxes(1, 2) + 2 * a * eye
    np.testing.assert_allclose(run(portable, views, [MATRIX], a), expected, atol=1e-14)


@pytest.mark.parametrize("count", [1, 64])
@pytest.mark.parametrize("route", ["branch", "loop", "zero"])
def test_a_view_that_is_handed_on_outlives_it_too(portable, route, count):
    def views(xp, a):
        view, always = xp.adjoint(x := 2 * a), xp.norm(a) > 0
        handed_on = {
            "branch": lambda: xp.branch(always, lambda: xp.adjoint(x), a),
            "loop": lambda: xp.repeat(1, lambda y: y, view),
            "zero": lambda: view + xp.branch(xp.norm(a) > 9, lambda: 0 * xp.norm(a), 0.0),
        }[route]()
        return xp.plus_diagonal(x, 1.0) + handed_on

    a = gaussian((count, 3, 3), 1)
    expected = 2 * (a + a.swapaxes(1, 2)) + np.eye(3)
    np.testing.assert_allclose(run(portable, views, [MATRIX], a), expected, atol=1e-14)


def test_a_rectangle_that_is_given_back_as_it_came(portable):
    a = gaussian((64, 3, 3), 1)
    assert (run(portable, lambda xp, a, b: b, [MATRIX, WIDE], a, a[..., :2]) == a[..., :2]).all()


def test_one_array_in_two_places_of_a_loop_of_any_length(portable):
    def twins(xp, a, times):
        def step(state):
            return (y := xp.plus_diagonal(state[0], 1.0) @ state[1]), y

        return xp.repeat(times, step, (a, a))[0]

    expected = (a := gaussian((4, 2, 2), 1)).copy()
    for first in 1, 2, 3:
        expected[first:] += expected[first:] @ expected[first:]
    found = run(portable, twins, [MATRIX, NUMBER], a, numbers(0, 1, 2, 3))
    np.testing.assert_allclose(found, expected, atol=1e-13)


def test_a_number_as_a_matrix_of_size_one(portable):
    def widened(xp, a, t):
        return xp.plus_diagonal(xp.broadcast_to(t, MATRIX, a.kind), 1.0) * t

    t = numbers(2, 3)
    assert (run(portable, widened, [MATRIX, NUMBER], t, t) == (t + 1) * t).all()


@pytest.mark.parametrize("columns", [1, 2, 5])
def test_a_rectangle_that_starts_as_a_constant(portable, columns):
    def horner(xp, a, b):
        return xp.repeat(3, lambda y: a @ y + b, xp.broadcast_to(0.0, WIDE))

    a, b = gaussian((2, 3, 3), 1), gaussian((2, 5, 5), 1)[:, :3, :columns]
    found = run(portable, horner, [MATRIX, WIDE], a, b)
    np.testing.assert_allclose(found, a @ (a @ b + b) + b, atol=1e-14, strict=True)


def test_a_fold_that_uses_an_operand_in_a_short_last_run(portable):
    def weighted(xp, steps, a):
        return xp.fold(lambda total, x: (total + a @ x, None), 0 * a, steps)[0]

    steps, a = gaussian((10, 2, 2), 1), gaussian((3, 2, 2), 1)
    found = run(portable, weighted, [Port(MATRIX, True), MATRIX], steps, a, length=4)
    np.testing.assert_allclose(found, a @ np.add.reduceat(steps, [0, 4, 8]), atol=1e-14)


@pytest.mark.parametrize("count", [1, 2])
def test_constants_keep_their_kind(portable, count):
    def kinds(xp, a):
        is_large = (norm := xp.norm(a)) > 9
        trace = xp.branch(is_large, lambda: xp.where(is_large, xp.sum(xp.diagonal(a)), 0.0), 0.0)
        is_small = xp.where(is_large, False, True) & (norm > 0)
        return a * xp.where(is_small, 2j, 0.0) + xp.imag(trace * norm)

    a = gaussian((count, 2, 2), 1, "complex64")
    assert (run(portable, kinds, [MATRIX], a) == 2j * a).all()


def test_a_count_that_a_branch_has_read_still_differs_between_matrices(portable):
    diagonals = np.array([[2, 3], [1e-8, 1e8]])
    found = run(portable, POWER, None, diagonals[:, None] * np.eye(2), numbers(0.9))
    np.testing.assert_allclose(found, diagonals[:, None] ** 0.9 * np.eye(2), rtol=1e-13)
