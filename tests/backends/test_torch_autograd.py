"""Gradients in PyTorch against high precision. gpu_tests runs these on real hardware."""

import numpy as np
import pytest
import torch

import taylorexp as tx
from tests import reference
from tests.cases import gaussian, gradient_cases
from tests.reference import error


def gradient(tensors, a, upstream, **options):
    a = tensors.array(a).requires_grad_()
    tx.expm(a, engine=tensors.engine, **options).backward(tensors.array(upstream))
    return tensors.to_numpy(a.grad)


@pytest.mark.parametrize("case", gradient_cases(), ids=lambda case: case.name)
def test_gradient_for_upstream_gradients_of_any_size(tensors, case):
    upstream, expected = case.expected
    scales = (2.0 ** np.arange(-30, 25, 6)[:, None, None]).astype(upstream.real.dtype)
    stack = np.stack([case.a] * len(scales))
    for max_norm in None, float(reference.norm(case.a)):
        result = gradient(tensors, stack, upstream * scales, max_norm=max_norm)
        assert error(result / scales, expected) <= case.bound


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("norm", [0, 1e-12, 1e-4, 0.05, 3])
def test_second_derivative_at_and_near_zero(tensors, dtype, norm):
    a, g, v = (gaussian((3, 3), size, dtype, seed) for seed, size in enumerate([norm, 1e-9, 1e6]))
    x = tensors.array(a).requires_grad_()
    for max_norm in None, norm:
        value = tx.expm(x, engine=tensors.engine, max_norm=max_norm)
        (first,) = torch.autograd.grad(value, x, tensors.array(g), create_graph=True)
        (second,) = torch.autograd.grad(first, x, tensors.array(v))
        expected = reference.second_frechet(a.T, g, v.T)
        assert error(tensors.to_numpy(second), expected) < (3e-6 if dtype == "float32" else 1e-13)


def test_max_norm_bounds_the_matrix_and_not_its_transpose(tensors):
    within = np.array([[1.0, 1, 1], [0, 0, 0], [0, 0, 0]])
    result = gradient(tensors, np.stack([within, within.T]), np.ones((2, 3, 3)), max_norm=1)
    assert error(result[0], reference.frechet(within.T, np.ones((3, 3)))) < 1e-15
    assert np.isnan(result[1]).all()


@pytest.mark.parametrize("precision", ["high", "medium"])
def test_reduced_precision_settings_change_nothing_and_are_kept(tensors, precision):
    n = 4 if tensors.engine == "fused" else 48
    a, upstream = gaussian((2, n, n), 6, "float32"), gaussian((2, n, n), 1, "float32", seed=1)
    plain = tensors.run(tx.expm, a), gradient(tensors, a, upstream)
    device = tensors.array(a).device.type
    torch.set_float32_matmul_precision(precision)
    try:
        with torch.autocast(device, dtype=torch.bfloat16):
            reduced = tensors.run(tx.expm, a), gradient(tensors, a, upstream)
            assert torch.is_autocast_enabled(device)
        assert torch.get_float32_matmul_precision() == precision
    finally:
        torch.set_float32_matmul_precision("highest")
    np.testing.assert_array_equal(reduced, plain, strict=True)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_trains(tensors, dtype):
    target = tensors.array(reference.exp(gaussian((3, 3), 1))).to(dtype)
    a = torch.zeros_like(target, requires_grad=True)
    optimiser = torch.optim.SGD([a], lr=0.15)
    for _ in range(40):
        optimiser.zero_grad()
        loss = (tx.expm(a, engine=tensors.engine) - target).square().sum()
        loss.backward()
        optimiser.step()
    assert a.grad.dtype == dtype
    assert loss < 1e-3
