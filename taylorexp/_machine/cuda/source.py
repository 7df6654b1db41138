"""The CUDA C of a kernel, and how its threads share a matrix."""

from __future__ import annotations

import math
from functools import cache, lru_cache
from importlib import resources
from typing import Any, NamedTuple

from ..._schemes.ladder import Precision
from ..emitter import Emitter, Turn
from ..launch import ARRAY, MOST_PRODUCTS, OPERAND, words_of
from ..request import NoKernelError
from ..trace import Trace
from .c_writer import CWriter
from .tiles import WARP, TileTarget

NAME = "taylorexp_kernel"

# Of a thread's 255 registers, so many may hold tiles. `nox -s cuda_sizes` shows that none spills.
_TILE_REGISTERS = 170
# The same for the largest block, where the other choice is no kernel.
_LAST_TILE_REGISTERS = 208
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


class Source(NamedTuple):
    text: str
    block: int  # threads
    matrices: int  # of a block


@lru_cache(maxsize=128)
def source_for(trace: Trace, precision: Precision, parts: int, n: int) -> Source:
    """Strides count real numbers. A matrix's index is 64 bits wide, so no stack is too long."""
    if (products := trace.counts["matmul"]) > MOST_PRODUCTS:
        raise NoKernelError(
            f"the fused CUDA kernel serves up to {MOST_PRODUCTS} products, got {products}"
        )
    words = parts * precision.itemsize // 4

    @cache
    def registers(side: int) -> int:
        """For each entry of a tile. Matrices that share a warp keep a loop's old state too."""
        live = len(_write_body(trace, precision, parts, side)[0].slots[True])
        return words * (live + 1)  # and a factor that is worked out for a product

    def reach(side: int) -> int:
        room = _LAST_TILE_REGISTERS if side == _LONGEST_SIDE else _TILE_REGISTERS
        return side * min(_LARGEST_TILE, math.isqrt(room // registers(side)))

    largest = min(reach(_LONGEST_SIDE), _LARGEST_WIDER if words > 1 else _LARGEST_SINGLE)
    if n > largest:
        raise NoKernelError(
            f"for this call the fused CUDA kernel serves n up to {largest}, got n = {n}"
        )
    side = 1
    while reach(side) < n:
        side *= 2
    tile = -(-n // side)
    block = side * side if side * side > WARP else 4 * WARP if side == 1 else 2 * WARP
    is_lean = trace.is_plain and words == 1 and registers(side) * _LARGEST_TILE**2 <= _FEW_REGISTERS
    resident = 512 // block if is_lean else 1

    double = precision.itemsize == 8
    shape = {"N": n, "SIDE": side, "TILE": tile, "BLOCK": block, "RESIDENT": resident}
    definitions = {
        "DOUBLE": int(double),
        "PARTS": parts,
        "SOLVES": int(trace.counts["solve"] > 0),
        **shape,
    }
    text = _TEMPLATE.format(
        real="double" if double else "float",
        definitions="\n".join(f"#define {name} {value}" for name, value in definitions.items()),
        team=resources.files(__package__).joinpath("team.cuh").read_text("utf-8"),
        name=NAME,
        arrays=", ".join(map(_declared, words_of(trace))),
        body=_write_body(trace, precision, parts, side)[1],
    )
    return Source(text, block, block // (side * side))


def _declared(word: tuple[str, str]) -> str:
    name, array = word
    if name == "address":
        return f"\n    {'const ' * array.startswith('in')}real* {array}"
    return f"long long {name}{array and '_'}{array}"


class _Ports:
    def __init__(self, w: CWriter, trace: Trace) -> None:
        self._w, self._is_plain = w, trace.is_plain
        if not trace.is_plain:
            w.lines.append("const Place place = team.place(inner, length, steps);")

    def read(self, operand: int, slot: Any, turn: Turn | None = None) -> None:
        array = f"in{operand}"
        if self._is_plain:
            strides = ", ".join(f"{name}_{array}" for name in OPERAND[1:])
            self._w.lines.append(f"team.load({slot.name}, {array}, {strides});")
        else:
            self._transfer("read", array, slot, turn)

    def write(self, output: int, slot: Any, valid: Any, turn: Turn | None = None) -> None:
        if self._is_plain:
            self._w.lines.append(f"team.store(out{output}, {slot.name});")
        else:
            self._transfer("write", f"out{output}", slot, turn)

    def steps(self) -> Any:
        return self._w.define("real(place.steps)")

    def _transfer(self, way: str, array: str, slot: Any, turn: Turn | None) -> None:
        at = (
            "place.at()"
            if turn is None
            else f"place.at({self._w.text(turn.index)}, {int(turn.reverse)})"
        )
        words = ", ".join(f"{name}_{array}" for name in ARRAY[1:])
        self._w.lines.append(f"team.{way}({slot.name}, {array}, Strides{{{words}}}, {at});")


def _write_body(trace: Trace, precision: Precision, parts: int, side: int) -> tuple[Emitter, str]:
    target = TileTarget(precision, parts, side)
    emitter = Emitter(target, trace, _Ports(target.w, trace))
    emitter.run()
    return emitter, "\n".join(target.w.declarations + target.w.lines)
