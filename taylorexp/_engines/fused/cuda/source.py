"""The CUDA C of a kernel, and the sizes that it is made for."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple, cast

from ...._schemes.ladder import Ladder
from ...request import NoKernelError
from ..machine import Variant
from .c_machine import CMachine, Stored

NAME = "taylorexp_exponential"

# By (bytes in a real, parts, jet): the largest n that compiles without register spills for sm_80
# and sm_90, with everything in registers, and with the basis in shared memory.
LARGEST = {
    (4, 1, 1): (7, 10),
    (8, 1, 1): (4, 6),
    (4, 2, 1): (4, 7),
    (8, 2, 1): (3, 4),
    (4, 1, 2): (5, 7),
    (8, 1, 2): (3, 4),
    (4, 2, 2): (3, 5),
    (8, 2, 2): (2, 3),
}
_WARP = 32
_SHARED_BYTES = 48 * 1024

_TEMPLATE = """\
typedef {real} real;
#define BLOCK {block}

extern "C" __global__ void __launch_bounds__(BLOCK) {name}(
    {operands},
    long long count, real limit, real identity)
{{
const long long matrix = (long long)blockIdx.x * BLOCK + threadIdx.x;
if (matrix >= count) return;
const real infinite = {from_bits}({infinite}), not_a_number = {from_bits}({not_a_number});
{body}
}}
"""
_OPERAND = (
    "const real* in{0}, long long batch{0}, long long row{0}, long long column{0}, real* out{0}"
)
_FORMATS = {
    4: ("float", "__int_as_float", "0x7f800000", "0x7fc00000"),
    8: ("double", "__longlong_as_double", "0x7ff0000000000000LL", "0x7ff8000000000000LL"),
}


class Source(NamedTuple):
    text: str
    block: int


def source_for(ladder: Ladder, variant: Variant, n: int) -> Source:
    in_registers, largest = LARGEST[variant.precision.itemsize, variant.parts, variant.jet]
    if ladder.doubling:
        raise NoKernelError("there is no fused CUDA kernel for phim")
    if n > largest:
        raise NoKernelError(
            "the fused CUDA kernel would spill registers: for this dtype it serves "
            f"n up to {largest}{' with a derivative' * (variant.jet - 1)}, got n = {n}"
        )
    return write_source(ladder, variant, n, n > in_registers)


@lru_cache(maxsize=128)
def write_source(ladder: Ladder, variant: Variant, n: int, shared: bool) -> Source:
    """Strides count real numbers. Every index is 64 bits wide, so no stack is too long."""
    itemsize = variant.precision.itemsize
    member_bytes = _WARP * variant.jet * variant.parts * n * n * itemsize
    m = CMachine(ladder, variant, n, _SHARED_BYTES // member_bytes if shared else 0)

    def copy(to: Stored, source: Stored) -> None:
        for i in m.rows():
            for j in m.columns():
                to[i, j] = source[i, j]

    for k, matrix in enumerate(m.jet("input")):
        place = f"in{k}[matrix * batch{k} + {{0}} * row{k} + {{1}} * column{k} + {{2}}]"
        copy(matrix, Stored(m, place, variant.parts))
    cast(Any, variant.function.body)(m)
    for k, matrix in enumerate(m.jet("result")):
        place = f"out{k}[((matrix * {n} + {{0}}) * {n} + {{1}}) * {variant.parts} + {{2}}]"
        copy(Stored(m, place, variant.parts), matrix)

    block = _WARP if shared else 4 * _WARP
    text = _TEMPLATE.format(
        **dict(
            zip(("real", "from_bits", "infinite", "not_a_number"), _FORMATS[itemsize], strict=True)
        ),
        block=block,
        name=NAME,
        operands=",\n    ".join(map(_OPERAND.format, range(variant.jet))),
        body="\n".join(m.declarations + m.lines),
    )
    return Source(text, block)
