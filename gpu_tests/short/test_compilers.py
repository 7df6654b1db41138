"""`torch.compile`, and JAX's transforms round the kernel."""

from functools import partial

import pytest

import taylorexp as tx

from .libraries import on
from .normal import NormalStack


@pytest.mark.parametrize(
    ("arrays", "mode", "max_norm"),
    [
        ("torch", "default", None),
        ("torch", "reduce-overhead", None),
        ("torch", "reduce-overhead", 40),
        ("torch-portable", "reduce-overhead", 40),
    ],
    indirect=["arrays"],
)
def test_torch_compile(arrays, mode, max_norm):
    torch = arrays.torch
    torch.compiler.reset()
    # On the CPU, Inductor would spend its time in the C++ compiler.
    options = {"mode": mode} if arrays.device == "cuda" else {"backend": "aot_eager"}
    compiled = torch.compile(lambda x: tx.expm(2 * x, max_norm=max_norm), fullgraph=True, **options)
    for norm in 0.1, 1, 9, 30:  # a warm-up, a recording and two replays
        torch.compiler.cudagraph_mark_step_begin()
        stack = NormalStack(9, 4, norms=(norm, 3))
        value, (gradient,) = arrays.run_with_gradients(compiled, stack.upstream, stack.a / 2)
        stack.check_value(value)
        stack.check_gradient(gradient / 2)


@on("jax-fused")
def test_jax_eagerly_and_under_vmap_and_scan(arrays):
    jax, stack = arrays.jax, NormalStack(9, 4)
    for function in tx.expm, jax.vmap(tx.expm), partial(jax.lax.map, tx.expm):
        stack.check_value(arrays.to_numpy(function(arrays.array(stack.a))))
