"""One table of float32 tensors on a GPU, beside PyTorch and a copy of the same bytes."""

from __future__ import annotations

import math
import multiprocessing
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

from .. import discretize, expm, expm_multiply, expm_product
from ._measure import (
    FAILED,
    Call,
    Session,
    Size,
    WrongResultError,
    duration,
    installed,
    label,
    require_close,
    times,
    to_numpy,
)

_Function = Callable[[Any], Any]
# PyTorch's backward pass keeps many copies of a 2n × 2n block for each matrix. Past this many
# entries of the stack, it is given a slice at a time.
_SLICE_ENTRIES = 2**26


class _Contest(NamedTuple):
    """Two ways to compute one function of the tensor `a`."""

    a: Any
    ours: _Function
    theirs: _Function
    is_matrixwise: bool = False  # whether result[k] depends on a[k] alone


def _gaussian(size: Size, device: str, norm: float = 4, seed: int = 0) -> Any:
    """Made on the device, since the largest stack would take the host seconds."""
    torch, (count, n) = installed("torch"), size
    generator = torch.Generator(device).manual_seed(seed)
    a = torch.randn(count, n, n, generator=generator, device=device)
    return a * (norm / a.abs().sum(1).amax(1))[:, None, None]


def _stack(size: Size, device: str) -> _Contest:
    return _Contest(_gaussian(size, device), expm, installed("torch").linalg.matrix_exp, True)


def _many_times(size: Size, device: str) -> _Contest:
    t = installed("torch").linspace(0, 1, size[0], device=device)
    a = _gaussian((1, size[1]), device)[0]
    return _Contest(a, partial(expm, t=t), lambda a: (t[:, None, None] * a).matrix_exp())


def _product(size: Size, device: str) -> _Contest:
    def in_a_tree(a: Any) -> Any:
        steps = a.matrix_exp()
        while len(steps) > 1:  # their number is a power of two
            steps = steps[1::2] @ steps[::2]
        return steps[0]

    return _Contest(_gaussian(size, device, norm=0.05), expm_product, in_a_tree)


def _discretize(size: Size, device: str) -> _Contest:
    torch, n, g = installed("torch"), size[1], _gaussian(size, device, norm=1, seed=1)
    q = g @ g.mT

    def van_loan(a: Any) -> Any:
        value = torch.cat([torch.cat([a, q], -1), torch.cat([0 * q, -a.mT], -1)], -2).matrix_exp()
        return value[:, :n, n:] @ value[:, :n, :n].mT

    return _Contest(_gaussian(size, device, norm=2), lambda a: discretize(a, 1.0, q=q).q, van_loan)


def _action(size: Size, device: str) -> _Contest:
    b = _gaussian(size, device, seed=1)[..., :1].contiguous()
    return _Contest(
        _gaussian(size, device), lambda a: expm_multiply(a, b), lambda a: a.matrix_exp() @ b.to(a)
    )


_CONTESTS = {
    "`expm`": _stack,
    "`expm(a, t=)`": _many_times,
    "`expm_product`": _product,
    "`discretize`": _discretize,
    "`expm_multiply`": _action,
}
CASES: list[tuple[str, Size]] = [
    *(("`expm`", (count, n)) for count in (1, 128, 65536) for n in (4, 8, 16, 32, 64)),
    *(("`expm`", size) for size in [(1, 128), (32, 128), (1, 512), (8, 512), (1, 2048), (4, 2048)]),
    ("`expm(a, t=)`", (4096, 16)),
    ("`expm_product`", (1024, 4)),
    ("`discretize`", (8192, 4)),
    ("`expm_multiply`", (8192, 8)),
]


def _with_backward(function: _Function, a: Any, upstream: Any) -> tuple[Any, Any]:
    value = function(leaf := a.detach().requires_grad_())
    return value, installed("torch").autograd.grad(value, leaf, upstream)[0]


def _compile(name: str, size: Size, device: str) -> None:
    a, ours, *_ = _CONTESTS[name](size, device)
    _with_backward(ours, a, ours(a))


def _compile_in_parallel(cases: list[tuple[str, Size]], device: str) -> None:
    """Fill the kernel cache on disk. Threads would not do: autograd has one for each device."""
    smallest = {(name, size[1]): (name, size) for name, size in sorted(cases, reverse=True)}
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(len(smallest), os.cpu_count() or 1), context) as pool:
        for case in smallest.values():
            pool.submit(_compile, *case, device)  # any error comes again when the case is timed


def _check(contest: _Contest, upstream: Any, found: tuple[Any, ...]) -> None:
    """Compare a value, or a value and a gradient, with PyTorch's in double precision."""
    count = len(contest.a)
    some: Any = sorted({0, count // 2, count - 1}) if contest.is_matrixwise else ...
    expected = _with_backward(contest.theirs, contest.a[some].double(), upstream[some].double())
    for x, truth in zip(found, expected, strict=False):
        require_close(to_numpy(x[some]), to_numpy(truth), "float32", norm=8)


def _cells(session: Session, contest: _Contest) -> list[str]:
    torch, (a, ours, theirs, is_matrixwise) = installed("torch"), contest
    upstream = torch.randn_like(value := ours(a))
    _check(contest, upstream, (value,))
    _check(contest, upstream, _with_backward(ours, a, upstream))
    source = max(a, value, key=torch.numel).contiguous()
    copy = session.steady_time(partial(torch.empty_like(source).copy_, source))
    slices = math.ceil(a.numel() / _SLICE_ENTRIES) if is_matrixwise else 1
    pieces = list(zip(a.chunk(slices), upstream.chunk(slices), strict=True))

    def compared(our_call: Call, their_call: Call) -> list[str]:
        seconds = session.steady_time(our_call)
        try:
            rival = session.steady_time(their_call)
        except torch.OutOfMemoryError:
            rival = math.nan
        return [duration(seconds), times(rival / seconds), f"{copy / seconds:.2g}"]

    return compared(partial(ours, a), partial(theirs, a)) + compared(
        partial(_with_backward, ours, a, upstream),
        lambda: [_with_backward(theirs, *piece) for piece in pieces],
    )


def beside_pytorch(session: Session) -> None:
    torch = installed("torch")
    if not torch or (session.device == "cuda" and "torch" not in session.cuda_libraries()):
        print("\nThe table `gpu` needs PyTorch, with CUDA.")
        return
    cases = CASES
    if session.quick:
        cases = [(name, (8, 4)) for name in _CONTESTS]
    else:
        _compile_in_parallel(cases, session.device)

    def row(name: str, size: Size) -> list[str]:
        session.empty_pools()
        try:
            # After its warning, a broken kernel would be timed as the portable engine.
            with warnings.catch_warnings(action="error", category=RuntimeWarning):
                cells = _cells(session, _CONTESTS[name](size, session.device))
        except (WrongResultError, RuntimeWarning, torch.OutOfMemoryError) as error:
            session.failures.append(f"{name}, {label(size)}: {error}")
            cells = [FAILED] * 6
        return [name, label(size), *cells]

    ratios = "× PyTorch", "× copy"
    session.table(
        "Gaussian float32 tensors, of 1-norm 4 for `expm`: the time for a call, among calls made "
        "back to back. × is our speed over PyTorch's, or over that of one copy of the stack. "
        "PyTorch does the jobs with `matrix_exp`: of the stack tA, before a tree of products, of "
        "Van Loan's block, and before a product. Its backward pass takes 256 MiB of a stack at a "
        "time. A dash is where it ran out of memory.",
        ["function", "stack", "forward", *ratios, "with backward", *ratios],
        row,
        cases,
    )
