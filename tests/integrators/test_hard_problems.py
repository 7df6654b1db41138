"""Pulses, decay, stiffness, NaN and overflow, against closed forms."""

import math

import numpy as np
import pytest

from taylorexp import integrate

from ..sweep import integrators as sweep

J = np.array([[0.0, -1], [1, 0]])
ON_VECTORS = ["magnus", "fer", "munthe_kaas"]


class Counted:
    """Calls f, with or without a state."""

    def __init__(self, f):
        self._f, self.calls = f, 0

    def __call__(self, t, *_):
        self.calls += 1
        return self._f(t)


def last(method, f, *arguments, **options):
    return getattr(integrate, method)(
        f if isinstance(f, Counted) else Counted(f), *arguments, **options
    )[-1, ...]


@pytest.mark.parametrize("method", ON_VECTORS)
@pytest.mark.parametrize(("start", "end"), [(0.878, 0.898), (0.7, 0.8), (0.3011, 0.3112)])
def test_a_pulse_turns_by_its_area(method, start, end):
    x = last(method, lambda t: (start < t < end) / (end - start) * J, [1, 0], [0, 1], tol=1e-7)
    assert math.atan2(x[1], x[0]) == pytest.approx(1, abs=1e-7)


def test_a_pulse_in_every_library(portable):
    j = portable.array(J)
    x = portable.call(
        lambda x: last("magnus", lambda t: 50 * (0.878 < t < 0.898) * j, x, [0, 1], tol=1e-4),
        np.array([1.0, 0]),
    )
    assert math.atan2(x[1], x[0]) == pytest.approx(1, abs=1e-4)


def test_a_pulse_at_every_position():
    for start in np.linspace(0, 0.98, 150):

        def f(t, start=start):
            return np.multiply.outer(50.0 * (abs(t - start - 0.01) < 0.01), J)

        x = last("magnus", f, [1, 0], [0, 1], tol=1e-6, vectorized=True)
        assert math.atan2(x[1], x[0]) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("method", "tol"), [("magnus", 1e-6), ("magnus", 1e-10), ("fer", 1e-8), ("munthe_kaas", 1e-3)]
)
def test_a_decay_beside_a_state_that_stays_keeps_its_digits_and_is_not_stiff(method, tol):
    def f(t):
        return np.diag([0, -600 * (1 + math.cos(300 * t) / 2)])

    x = last(method, f, [0, 1], [0, 1], tol=tol)
    assert x[1] == pytest.approx(math.exp(-600 - math.sin(300)), rel=tol, abs=0)


@pytest.mark.parametrize("method", ON_VECTORS)
def test_a_decay_may_underflow(method):
    x = last(method, lambda t: np.diag([-740 - math.sin(9 * t), -900]), [1, 1], [0, 1], tol=1e-6)
    assert (x < 1e-300).all()


@pytest.mark.parametrize("count", [2, 200])
def test_the_state_may_stay_in_range_where_the_propagator_does_not(count):
    times = np.linspace(0, 1, count)
    x = last("magnus", lambda t: np.diag([800, -800]), [1e-300, 1e300], times, tol=1e-8)
    np.testing.assert_allclose(np.log(x), np.array([1, -1]) * (800 - 300 * math.log(10)))


def exchange(t, rate=1e4):
    return np.array([[-rate, 1 + math.sin(t)], [rate, -1 - math.sin(t)]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("method", "f", "x0"),
    [
        *((method, exchange, [1, 0]) for method in ON_VECTORS),
        ("magnus", lambda t: exchange(t, 1e3), [1, 0]),
        ("double_bracket", lambda t: np.diag([1e3, 0]), [[0, 1], [1, 0]]),
    ],
)
def test_a_stiff_problem_is_named_early(method, f, x0):
    with pytest.raises(RuntimeWarning, match=r"stiff.*order=2"):
        last(method, f := Counted(f), x0, [0, 10], tol=1e-7)
    assert f.calls < 20_000


def test_a_stiff_problem_is_still_solved_and_the_remedy_works():
    # x′ = a − (k + a) x follows a / (k + a), with a lag of 1 / (k + a).
    a = 1 + math.sin(1)
    truth = a / (1e4 + a) - 1e4 * math.cos(1) / (1e4 + a) ** 3
    with pytest.warns(RuntimeWarning, match="stiff") as caught:
        x = last("magnus", exchange, [1, 0], [0, 1], tol=1e-7)
    assert [w.filename for w in caught] == [__file__]
    assert x[0] == pytest.approx(truth, abs=1e-7)
    x = last("magnus", exchange, [1, 0], [0, 1], order=2, max_step=1e-3)
    assert x[0] == pytest.approx(truth, abs=1e-7)


@pytest.mark.parametrize(("seed", "index"), [(0, 150), (7, 62)])
def test_many_steps_of_order_2_beside_a_fast_decay_are_not_stiffness(seed, index):
    assert sweep.judge(sweep.problem(seed, index))[0] == "right"


@pytest.mark.parametrize("method", integrate.__all__)
@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize(("start", "most"), [(0, 150), (0.7, 2500)])
def test_an_f_that_is_not_finite_raises_at_once(method, bad, start, most):
    f = Counted(lambda t: np.full((2, 2), bad) if t >= start else J)
    with pytest.raises(ValueError, match=f"tol cannot be met near t = {start}"):
        last(method, f, np.eye(2), [0, 1], tol=1e-8)
    assert f.calls < most


@pytest.mark.parametrize("method", ["magnus", "fer"])
def test_a_nan_at_a_single_time_is_stepped_around(method):
    x = last(method, lambda t: J * (math.nan if t == 1 / 32 else 1), [1, 0], [0, 1], tol=1e-8)
    np.testing.assert_allclose(x, [math.cos(1), math.sin(1)])


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((name, {"max_step": 0.01}) for name in (*ON_VECTORS, "isospectral")),
        ("fer", {"tol": 1e-6}),
    ],
)
def test_an_overflow_between_the_times_warns_once(method, options):
    with pytest.warns(RuntimeWarning, match="overflow") as caught:
        last(method, lambda t: np.diag([800, 1]), np.ones((2, 2)), [0, 1], **options)
    assert len(caught) == 1


@pytest.mark.parametrize("method", integrate.__all__)
def test_a_nan_that_is_passed_in_is_no_overflow(method):
    assert np.isnan(last(method, lambda t: J * math.nan, np.eye(2), [0, 1], max_step=0.3)).all()
    assert np.isnan(last(method, lambda t: J, J * math.nan, [0, 1], max_step=0.3)).all()


def test_the_rounding_of_timestamps_is_not_taken_for_roughness():
    f = Counted(lambda t: math.cos(t - 1.7e9) * J)
    x = last("munthe_kaas", f, [1, 0], [1.7e9, 1.7e9 + 10], tol=1e-6)
    assert math.atan2(x[1], x[0]) == pytest.approx(math.sin(10), abs=1e-6)
    assert f.calls < 5000


@pytest.mark.exhaustive
def test_a_slice_of_the_sweep(capsys):
    assert sweep.main(["--count", "40", "--seed", "1"]) == 0
    assert capsys.readouterr().out.startswith("integrators")  # no warning or refusal either


def test_the_sweep_sees_a_planted_miss():
    case = sweep.problem(0, 0)
    assert sweep.judge(case._replace(f=lambda t: 1.1 * case.f(t)))[0] == "miss"


@pytest.mark.filterwarnings("ignore:divide by zero", "ignore:invalid value")
@pytest.mark.parametrize("place", [0.1, 0.25, 0.3, 0.5, 0.7, 0.85])
def test_an_integrable_singularity_on_a_node(place):
    turn = np.array([[0.0, -1], [1, 0]])
    x = integrate.magnus(lambda t: turn * np.log(abs(t - place)), [1.0, 0], [0, 1], tol=1e-6)[-1]
    expected = place * np.log(place) + (1 - place) * np.log(1 - place) - 1
    assert np.arctan2(x[1], x[0]) == pytest.approx(expected, abs=1e-6)
