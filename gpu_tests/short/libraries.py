"""PyTorch, CuPy and JAX behind one interface. Each is imported by the first test that needs it."""

import numpy as np
import pytest


def on(*names):
    """Parametrize `arrays` by names such as "torch", with the default engine, or "jax-fused"."""
    return pytest.mark.parametrize("arrays", names, indirect=True)


class Arrays:
    """`device` is "cuda", or "cpu" where none of the work is a GPU's."""

    has_autograd = True

    def __init__(self, device, dtype):
        self.device = device

    def run(self, function, *arguments):
        """Return `function` of NumPy arrays, computed on the device."""
        given = [*map(self.array, arguments)]
        result = self.compiled(function)(*given)
        assert result.device == given[0].device
        return self.to_numpy(result)

    def run_with_gradients(self, function, upstream, *arguments):
        """Return the value and a list of the arguments' gradients, as NumPy arrays."""
        given = map(self.array, (upstream, *arguments))
        value, gradients = self.compiled(lambda *x: self.vjp(function, *x))(*given)
        return self.to_numpy(value), [*map(self.to_numpy, gradients)]

    def compiled(self, function):
        return function

    def cast(self, x, dtype):
        return x.astype(dtype)


class Torch(Arrays):
    def __init__(self, device, dtype):
        import torch

        super().__init__(device, dtype)
        self.torch, self.runtime = torch, torch.get_device_module(device)

    def array(self, x):
        return self.torch.tensor(x, device=self.device)

    def to_numpy(self, x):
        return x.numpy(force=True)

    def cast(self, x, dtype):
        return x.to(getattr(self.torch, dtype))

    def vjp(self, function, upstream, *arguments):
        leaves = [x.detach().requires_grad_() for x in arguments]
        value = function(*leaves)
        return value, self.torch.autograd.grad(value, leaves, upstream)

    def new_stream(self):
        """Return a context in which a new stream is current."""
        return self.runtime.stream(self.runtime.Stream())

    def synchronize(self):
        self.runtime.synchronize()

    def captured(self, step):
        """Return a function that replays a graph of `step`, and gives its result."""
        from ..test_torch_device import capture

        return capture(step, self.device)


class CuPy(Arrays):
    has_autograd = False

    def __init__(self, device, dtype):
        import cupy

        super().__init__(device, dtype)
        self.cupy, self.array, self.to_numpy = cupy, cupy.asarray, cupy.asnumpy

    def new_stream(self):
        return self.cupy.cuda.Stream(non_blocking=True)

    def synchronize(self):
        self.cupy.cuda.runtime.deviceSynchronize()

    def captured(self, step):
        step()
        self.synchronize()
        with self.new_stream() as stream:
            stream.begin_capture()
            try:
                result = step()
            finally:
                graph = stream.end_capture()
        return lambda: graph.launch() or result


class Jax(Arrays):
    def __init__(self, device, dtype):
        import jax

        super().__init__(device, dtype)
        if device == "cpu":
            jax.config.update("jax_platforms", "cpu")
        assert jax.default_backend() == {"cpu": "cpu", "cuda": "gpu"}[device]
        jax.config.update("jax_enable_x64", dtype in ("float64", "complex128"))
        jax.clear_caches()  # they hold the engine of the last test
        self.jax, self.compiled = jax, jax.jit
        self.array, self.to_numpy = jax.numpy.asarray, np.asarray

    def vjp(self, function, upstream, *arguments):
        """With PyTorch's convention for complex numbers, the conjugate of JAX's."""
        value, pull_back = self.jax.vjp(function, *arguments)
        return value, [x.conj() for x in pull_back(upstream.conj())]


CLASSES = {"torch": Torch, "cupy": CuPy, "jax": Jax}
