"""The CUDA C of a kernel, and how its threads share a matrix."""

from __future__ import annotations

from functools import lru_cache
from importlib import resources
from typing import Any, NamedTuple

from ..._schemes.ladder import Precision
from ..emitter import Emitter
from ..request import NoKernelError
from ..trace import Trace
from .tiles import WARP, TileTarget

NAME = "taylorexp_kernel"

# Of a thread's 255 registers, so many may hold tiles. `nox -s cuda_sizes` shows that none spills.
_TILE_REGISTERS = 170
# With no more than these it fits in 128 registers, and 512 threads are resident.
_FEW_REGISTERS = 100
# The largest tile that is one wide load; and the most threads along a row, which make 256 in all.
_LARGEST_TILE, _LONGEST_SIDE = 4, 16
# A block's 48 KiB of shared memory hold two factors of this size, in single precision and wider.
_LARGEST_SINGLE, _LARGEST_WIDER = 64, 32

_TEMPLATE = """\
typedef {real} real;
{definitions}

{team}
extern "C" __global__ void __launch_bounds__(BLOCK, RESIDENT) {name}(
    {arrays},
    long long count, real limit)
{{
__shared__ __align__(16) real rooms[BLOCK / TEAM][ROOM];
const long long first = ((long long)blockIdx.x * (BLOCK / TEAM) + threadIdx.x / TEAM) * HELD;
if (first >= count) return;
const int held = count - first < HELD ? count - first : HELD;
const Team team = {{rooms[threadIdx.x / TEAM], threadIdx.x % TEAM, first, held}};
{body}
}}
"""
_OPERAND = "const real* in{0}, long long batch{0}, long long row{0}, long long column{0}"


class Source(NamedTuple):
    text: str
    block: int  # threads
    matrices: int  # of a block


@lru_cache(maxsize=128)
def source_for(trace: Trace, precision: Precision, parts: int, n: int) -> Source:
    """Strides count real numbers. A matrix's index is 64 bits wide, so no stack is too long."""
    words = parts * precision.itemsize // 4
    # One more matrix is a factor that is worked out for a product.
    registers = words * (1 + len(_write_body(trace, precision, parts, 1)[0].slots[True]))
    tile = min(_LARGEST_TILE, int((_TILE_REGISTERS / registers) ** 0.5))
    if n > (largest := min(_LONGEST_SIDE * tile, _LARGEST_WIDER if words > 1 else _LARGEST_SINGLE)):
        raise NoKernelError(
            f"for this call the fused CUDA kernel serves n up to {largest}, got n = {n}"
        )
    side = 1
    while side * tile < n:
        side *= 2
    tile = -(-n // side)
    block = side * side if side * side > WARP else 4 * WARP if side == 1 else 2 * WARP
    resident = 512 // block if words == 1 and registers * 16 <= _FEW_REGISTERS else 1

    double = precision.itemsize == 8
    shape = {"N": n, "SIDE": side, "TILE": tile, "BLOCK": block, "RESIDENT": resident}
    definitions = {"DOUBLE": int(double), "PARTS": parts, **shape}
    arrays = [*map(_OPERAND.format, range(len(trace.operands)))]
    text = _TEMPLATE.format(
        real="double" if double else "float",
        definitions="\n".join(f"#define {name} {value}" for name, value in definitions.items()),
        team=resources.files(__package__).joinpath("team.cuh").read_text("utf-8"),
        name=NAME,
        arrays=",\n    ".join(arrays + [f"real* out{k}" for k in range(len(trace.outputs))]),
        body=_write_body(trace, precision, parts, side)[1],
    )
    return Source(text, block, block // (side * side))


def _write_body(trace: Trace, precision: Precision, parts: int, side: int) -> tuple[Emitter, str]:
    target = TileTarget(precision, parts, side)
    emitter, w = Emitter(target, trace), target.w
    operands: list[Any] = emitter.operands
    for k, x in enumerate(operands):
        w.lines.append(f"team.load({x.name}, in{k}, batch{k}, row{k}, column{k});")
    outputs = emitter.run()[: len(trace.outputs)]
    w.lines += [f"team.store(out{k}, {x.name});" for k, x in enumerate(outputs)]
    return emitter, "\n".join(w.declarations + w.lines)
