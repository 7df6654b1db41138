"""Launches and reads of whole calls on tensors, counted along the path that a CUDA tensor takes."""

import numpy as np
import pytest
import torch

import taylorexp as tx
from taylorexp._backends import torch as backend
from taylorexp._backends.torch import autograd, memory, operations, private
from taylorexp._engines.kernels.cuda.launch import CudaLaunch
from taylorexp._engines.memory import DeviceMemory
from tests.cases import gaussian
from tests.engines.portable.test_portable import Device, Work


class PretendTensors(memory._Tensors, DeviceMemory):
    pass


@pytest.fixture
def count(monkeypatch):
    """Gives the launches, ours and PyTorch's, and the reads. Our kernels compute nothing here."""
    ours, device, tensors = [], Device(operations.xp), PretendTensors()
    monkeypatch.setattr(CudaLaunch, "start", lambda self, _: ours.extend(self.stages))
    monkeypatch.setattr(backend.TorchBackend, "is_on_device", lambda *_: True)
    monkeypatch.setattr(backend.TorchBackend, "takes_half", lambda _, x: x.itemsize == 2)
    monkeypatch.setattr(backend.TorchBackend, "is_plain", lambda *_: False)
    monkeypatch.setattr(backend.TorchBackend, "is_on_host", lambda *_: False)
    monkeypatch.setattr(operations.RecordedOperations, "overflow", Device.overflow)
    monkeypatch.setattr(private, "is_observed", lambda _: False)  # the counter is no transform
    for module in backend, autograd:
        monkeypatch.setattr(module, "HOST", device)
        monkeypatch.setattr(module, "HOST_MEMORY", tensors)

    def counted(function, *arrays, gradient=False):
        tensors = [torch.tensor(x, requires_grad=gradient) for x in arrays]
        results = function(*tensors)  # so that the tables are on the device
        results = results if isinstance(results, tuple) else [results]
        upstream = [*map(torch.ones_like, results)]
        ours.clear()
        with Work() as work:
            results = function(*tensors)
            if gradient:
                torch.autograd.grad(results, tensors, upstream)
        return len(ours) + work.calls.total() - work.calls["promote_types"], work.reads

    return counted


def stack(*shape, norm=4):
    return gaussian(shape, norm, "float32")


@pytest.mark.parametrize(
    ("function", "arrays", "value", "with_gradient"),
    [
        (tx.expm, [stack(9, 64, 64)], 2, 4),
        *[(tx.expm, [stack(9, 128, 128, norm=norm)], 2, 4) for norm in (4, 30, 1000)],
        (tx.expm, [stack(9, 4, 4).astype("float16")], 2, 4),
        (tx.logm, [stack(9, 4, 4).astype("float16")], 2, 4),
        (lambda a, b, q: tx.discretize(a, 0.5, b=b, q=q), [stack(9, 16, 16)] * 3, 3, 6),
        (tx.expm_product, [stack(1000, 4, 4)], 4, 10),
        (lambda a: tx.expm_product(a, cumulative=True), [stack(1000, 4, 4)], 6, 14),
        (tx.expm_multiply, [stack(9, 8, 8), stack(9, 8, 8)[..., :1]], 3, None),
        (tx.logm, [stack(9, 16, 16)], 2, 4),
        (tx.sqrtm, [stack(9, 16, 16)], 2, 4),
        (lambda a: tx.powm(a, -2.6), [stack(9, 16, 16)], 2, 4),
        (tx.powm, [stack(9, 16, 16), np.array([0.3, 2], "float32")], 4, 16),
    ],
)
def test_a_call_with_a_kernel_has_few_launches_and_no_read(
    count, function, arrays, value, with_gradient
):
    for most, gradient in (value, False), (with_gradient, True):
        if most:
            launches, reads = count(function, *arrays, gradient=gradient)
            assert 0 < launches <= most
            assert not reads


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize("norm", [0.1, 4, 30])
def test_a_large_action_forms_the_exponential(count, monkeypatch, norm, gradient):
    monkeypatch.setenv("TAYLOREXP_ENGINE", "portable")
    arrays = stack(512, 512, norm=norm), stack(512, 512)[0]
    ours = count(tx.expm_multiply, *arrays, gradient=gradient)
    formed = count(lambda a, b: tx.expm(a) @ b, *arrays, gradient=gradient)
    # Those that scale A by t, and that make a b which is not finite all NaN.
    assert ours[0] <= formed[0] + (9 if gradient else 5)
    assert ours[1] <= formed[1]
