"""The CUDA C of a kernel, and the sizes that it is made for."""

from __future__ import annotations

from functools import lru_cache
from importlib import resources
from typing import Any, NamedTuple, cast

from ..._schemes.ladder import Ladder
from ..machine import Variant
from ..request import NoKernelError
from .c_writer import CWriter
from .tiles import TileMachine

NAME = "taylorexp_exponential"

# By (bytes in a real, parts, jet): the largest n, and the largest tile that fits in registers.
_SIZES = {
    (4, 1, 1): (64, 4),
    (8, 1, 1): (32, 3),
    (4, 2, 1): (32, 3),
    (8, 2, 1): (32, 2),
    (4, 1, 2): (32, 3),
    (8, 1, 2): (16, 2),
    (4, 2, 2): (16, 2),
    (8, 2, 2): (16, 1),
}
LARGEST = {kind: n for kind, (n, _) in _SIZES.items()}
_WARP = 32

_TEMPLATE = """\
typedef {real} real;
{definitions}

{team}
extern "C" __global__ void __launch_bounds__(BLOCK, RESIDENT) {name}(
    {operands},
    long long count, real limit, real identity)
{{
__shared__ __align__(16) real rooms[BLOCK / TEAM][ROOM];
const long long first = ((long long)blockIdx.x * (BLOCK / TEAM) + threadIdx.x / TEAM) * HELD;
if (first >= count) return;
const int held = count - first < HELD ? count - first : HELD;
const Team team = {{rooms[threadIdx.x / TEAM], threadIdx.x % TEAM, first, held}};
{body}
}}
"""
_OPERAND = (
    "const real* in{0}, long long batch{0}, long long row{0}, long long column{0}, real* out{0}"
)


class Source(NamedTuple):
    text: str
    block: int  # threads
    matrices: int  # of a block


@lru_cache(maxsize=128)
def source_for(ladder: Ladder, variant: Variant, n: int) -> Source:
    """Strides count real numbers. A matrix's index is 64 bits wide, so no stack is too long."""
    double = variant.precision.itemsize == 8
    largest, largest_tile = _SIZES[variant.precision.itemsize, variant.parts, variant.jet]
    if not variant.function.derivative:  # the others hold more matrices than the registers do
        raise NoKernelError(f"there is no fused CUDA kernel for {variant.function}")
    if n > largest:
        raise NoKernelError(
            "for this dtype the fused CUDA kernel serves "
            f"n up to {largest}{' with a derivative' * (variant.jet - 1)}, got n = {n}"
        )
    side = 1
    while side * largest_tile < n:
        side *= 2
    block = side * side if side * side > _WARP else 4 * _WARP if side == 1 else 2 * _WARP

    w = CWriter(variant.precision)
    m = TileMachine(w, ladder, variant, n, side)
    for k, x in enumerate(m.jet("input")):
        w.lines.append(f"team.load({x.name}, in{k}, batch{k}, row{k}, column{k});")
    jet, _ = cast(Any, variant.function.body)(m)
    w.lines += [f"team.store(out{k}, {x.name});" for k, x in enumerate(jet)]

    shape = {"N": n, "SIDE": side, "TILE": -(-n // side), "BLOCK": block}
    # Real single precision fits in 128 registers, which leaves room for more threads.
    shape["RESIDENT"] = 512 // block if (double, variant.parts, variant.jet) == (False, 1, 1) else 1
    definitions = {"DOUBLE": int(double), "PARTS": variant.parts, "JET": variant.jet, **shape}
    text = _TEMPLATE.format(
        real="double" if double else "float",
        definitions="\n".join(f"#define {name} {value}" for name, value in definitions.items()),
        team=resources.files(__package__).joinpath("team.cuh").read_text("utf-8"),
        name=NAME,
        operands=",\n    ".join(map(_OPERAND.format, range(variant.jet))),
        body="\n".join(w.declarations + w.lines),
    )
    return Source(text, block, block // (side * side))
