"""Gradients with `tol`: the check that the steps resolve them, and the time of a jump."""

import math

import numpy as np
import pytest
import torch

from taylorexp import AccuracyWarning, integrate

J = torch.tensor([[0.0, -1], [1, 0]], dtype=float)
X0 = torch.tensor([1.0, 0], dtype=float)
METHODS = ["magnus", "fer", "munthe_kaas"]


def parameter(value):
    return torch.tensor(value, dtype=float, requires_grad=True)


def angle(method, rate, times=(0, 2), **options):
    x = getattr(integrate, method)(lambda t, *_: rate(t) * J, X0, times, tol=1e-6, **options)[-1]
    return torch.atan2(x[1], x[0])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("background", [lambda t: 0, math.sin])
@pytest.mark.parametrize("value", [0, 1e-12])
def test_steps_too_long_for_the_gradient_warn(method, background, value):
    c = parameter(value)
    with pytest.warns(AccuracyWarning, match="max_step") as caught:
        angle(method, lambda t: background(t) + c * math.cos(100 * t))
    assert len(caught) == 1


@pytest.mark.parametrize(("value", "options"), [(0, {"max_step": 0.01}), (1, {})])
def test_steps_that_resolve_the_gradient_do_not_warn(value, options):
    c = parameter(value)
    angle("magnus", lambda t: c * math.cos(100 * t), **options).backward()
    assert float(c.grad) == pytest.approx(math.sin(200) / 100, abs=1e-7)


def test_a_slow_control_on_a_fast_background_warns():
    c, z = parameter(0), torch.tensor([[100j, 0], [0, -100j]], dtype=torch.complex128)
    with pytest.warns(AccuracyWarning, match="max_step"):
        integrate.magnus(lambda t: z + c * t * J, X0, [0, 2], tol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_ordinary_gradients_do_not_warn_and_the_check_leaves_no_trace(method):
    leaf, middle = parameter(1.5), parameter(0.9)
    (height := 2 * leaf).retain_grad()
    found = angle(method, lambda t: height * torch.exp(-100 * (t - middle) ** 2) + (t < 0.3) * leaf)
    found.backward()
    assert float(height.grad) == pytest.approx(0.1 * math.pi**0.5, abs=1e-5)
    assert float(leaf.grad) == pytest.approx(0.2 * math.pi**0.5 + 0.3, abs=1e-5)
    assert float(middle.grad) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacrev])
def test_the_check_under_torch_func(transform):
    with pytest.warns(AccuracyWarning, match="max_step"):
        transform(lambda c: angle("magnus", lambda t: c * math.cos(100 * t)))(X0[1])


def test_the_check_in_forward_mode():
    with pytest.warns(AccuracyWarning, match="max_step"):
        torch.func.jvp(
            lambda c: angle("magnus", lambda t: c * math.cos(100 * t)), (X0[1],), (X0[0],)
        )


def test_the_check_in_jax():
    jax = pytest.importorskip("jax")

    def turned(c, rate):
        def f(t):
            return c * jax.numpy.cos(rate * t)[:, None, None] * J.numpy()

        x0 = jax.numpy.asarray(X0.numpy())
        return integrate.magnus(f, x0, [0, 2], tol=1e-5, vectorized=True)[-1, 1]

    with pytest.warns(AccuracyWarning, match="max_step"):
        jax.grad(turned)(0.0, 100)
    np.testing.assert_allclose(jax.grad(turned)(0.0, 1), math.sin(2), atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_the_time_of_a_jump_has_a_gradient_only_if_it_is_one_of_the_times(method):
    jump, ends = parameter(0.7), torch.tensor([0, 2], dtype=float)

    def rate(t):
        return (t < jump) * 1.5 + 0 * jump

    times = torch.stack([ends[0], jump, ends[1]])
    assert float(*torch.autograd.grad(angle(method, rate, times), jump)) == pytest.approx(1.5)
    assert float(*torch.autograd.grad(angle(method, rate, ends), jump)) == 0


@pytest.mark.parametrize("method", METHODS)
def test_piecewise_constant_controls_that_are_equal(method):
    controls = parameter([0.3, 0.3])
    angle(method, lambda t: controls[int(t >= 0.5)], [0, 0.5, 1]).backward()
    np.testing.assert_allclose(controls.grad, 0.5, 1e-9)


def test_a_high_gain_at_an_equilibrium_warns_unless_the_steps_resolve_it():
    x0 = parameter([1.0, 0])
    with pytest.warns(AccuracyWarning, match="in the state"):
        integrate.munthe_kaas(lambda t, x: -200 * x[1] * J, x0, [0, 2], tol=1e-8)
    path = integrate.munthe_kaas(lambda t, x: -200 * x[1] * J, x0, [0, 0.02], tol=1e-8)
    path[-1, 1].backward()
    assert float(x0.grad[1]) == pytest.approx(math.exp(-4), 1e-4)
