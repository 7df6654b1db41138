"""PyTorch on a device: streams, graphs, synchronisation, a second GPU and very long stacks."""

import numpy as np
import pytest
import torch

import taylorexp as tx
from tests import reference
from tests.cases import gaussian
from tests.reference import error

from .rotations import rotations


def test_work_follows_the_current_stream(tensors, device):
    backend, (a, expected) = torch.get_device_module(device), rotations(1000, 3)
    source, x, ballast = map(tensors.array, (a, 0 * a, np.eye(256, dtype="float32")))
    options = {"engine": tensors.engine, "max_norm": 4}
    tx.expm(x, **options)
    backend.synchronize()
    with backend.stream(backend.Stream()):
        # The input is ready only after a long queue, which work on another stream would overtake.
        for _ in range(300):
            ballast = ballast @ ballast
        x.copy_(source * ballast[0, 0])
        result = tx.expm(x, **options).clone()
    backend.synchronize()
    assert error(tensors.to_numpy(result), expected) < 3e-6


def capture(step, device):
    """A function that does `step` again, and gives its result."""
    if device == "cpu":
        return step
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        step()
    torch.cuda.synchronize()
    with torch.cuda.graph(graph):
        result = step()
    return lambda: graph.replay() or result


@pytest.mark.parametrize("n", [3, 6])
@pytest.mark.parametrize("max_norm", [4, 100])
def test_a_graph_captures_forward_and_backward(tensors, device, n, max_norm):
    a, upstream = gaussian((2, n, n), [3, 200], "float32"), gaussian((2, n, n), 1, "float32", 1)
    x, g = tensors.array(0 * a), tensors.array(upstream)

    def step():
        leaf = x.detach().requires_grad_()
        value = tx.expm(leaf, engine=tensors.engine, max_norm=max_norm)
        return value, *torch.autograd.grad(value, leaf, g)

    replay = capture(step, device)
    x.copy_(tensors.array(a))
    value, gradient = map(tensors.to_numpy, replay())
    assert error(value[0], reference.exp(a[0])) < 3e-6
    assert error(gradient[0], reference.frechet(a[0].T, upstream[0])) < 3e-6
    assert np.isnan([value[1], gradient[1]]).all()


@pytest.mark.parametrize("kind", ["number", "list", "tensor"])
def test_a_graph_captures_expm_multiply(tensors, device, kind):
    a, b = gaussian((2, 6, 6), 3, "float32"), gaussian((6, 2), 1, "float32")
    times = 0.5 if kind == "number" else [0.5, -1.0]
    x, y = tensors.array(0 * a), tensors.array(b)
    t = tensors.array(np.float32(times)) if kind == "tensor" else times
    replay = capture(lambda: tx.expm_multiply(x, y, t=t, engine=tensors.engine, max_norm=4), device)
    x.copy_(tensors.array(a))
    expected = [[reference.exp(time * z) @ b for z in a] for time in np.atleast_1d(times)]
    assert error(tensors.to_numpy(replay()), np.squeeze(expected)) < 3e-6


@pytest.mark.filterwarnings("ignore:Synchronization debug mode is a prototype")
@pytest.mark.parametrize("t", [None, 0.5, [0.5, 1], np.array([0.5, 1])], ids=str)
def test_max_norm_never_synchronises(tensors, device, t):
    if device == "cpu":
        pytest.skip("tests/engines/portable/test_portable.py counts the reads there")
    x = tensors.array(gaussian((9, 4, 4), 30, "float32")).requires_grad_()
    try:
        for mode in "default", "error":  # the first call may check the kernel
            torch.cuda.set_sync_debug_mode(mode)
            tx.expm(x, t=t, engine=tensors.engine, max_norm=30).sum().backward()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert x.grad.isfinite().all()


def test_a_device_that_is_not_the_current_one(tensors, device):
    if device == "cuda" and torch.cuda.device_count() < 2:
        pytest.skip("this needs a second GPU")
    backend, (a, expected) = torch.get_device_module(device), rotations(1000, 3)
    x = torch.tensor(a, device="cuda:1" if device == "cuda" else "cpu", requires_grad=True)
    current = backend.current_device()
    result = tx.expm(x, engine=tensors.engine)
    result.sum().backward()
    assert result.device == x.grad.device == x.device
    assert backend.current_device() == current
    assert error(tensors.to_numpy(result), expected) < 3e-6


@pytest.mark.parametrize("count", [1, 31, 33, 129, 100_001])
def test_stacks_that_do_not_fill_a_block_in_any_layout(tensors, count):
    a, expected = rotations(count, 4)
    x = tensors.array(a)
    for view in x, (-x).mT, x.repeat_interleave(2, 0)[::2]:
        assert error(tensors.to_numpy(tx.expm(view, engine=tensors.engine)), expected) < 3e-6


def test_more_than_two_to_the_31_entries(tensors, device):
    if device == "cuda" and torch.cuda.mem_get_info()[0] < 22 * 2**30:
        pytest.skip("this needs 22 GiB of free memory")
    a, expected = rotations(1, 4)
    x = tensors.array(a).expand((2**27 if device == "cuda" else 2**12) + 5, 4, 4)
    result = tx.expm(x, engine=tensors.engine)
    assert error(tensors.to_numpy(result[-9:]), expected) < 3e-6
