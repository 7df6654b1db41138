"""The CUDA C of a kernel, and how its threads share a matrix."""

from __future__ import annotations

import math
from functools import cache, lru_cache, partial
from importlib import resources
from typing import Any, NamedTuple

from ..._schemes.ladder import Precision
from ..emitter import Emitter, Turn
from ..launch import ARRAY, MOST_PRODUCTS, OPERAND, fields_of
from ..request import NoKernelError
from ..trace import LOOPS, Trace
from .c_writer import CWriter
from .tiles import WARP, TileTarget

NAME = "taylorexp_kernel"

# Of a thread's 255 registers, so many may hold tiles. `nox -s cuda_sizes` shows that none spills.
_TILE_REGISTERS = 170
# The same for the largest block, where the other choice is no kernel.
_LAST_TILE_REGISTERS = 208
# With no more than these, and loops that carry one matrix, it fits in 128 registers. Then 512
# threads are resident.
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
    long long count, real limit{flag})
{{
__shared__ __align__(16) real rooms[BLOCK / TEAM][ROOM];
real* const room = rooms[threadIdx.x / TEAM];
const long long number = (long long)blockIdx.x * (BLOCK / TEAM) + threadIdx.x / TEAM;
{work}
}}
"""
_EACH_MATRIX = """\
const long long first = number * HELD;
if (first >= count) return;
const Team team = Team::of(room, first, count);
{body}"""
# A team looks at a matrix with each thread, and goes through those that it holds if one is marked.
# A ticket of zero asks for every matrix.
_EACH_MARKED = """\
if (ticket && *flag != ticket) return;
#define IS_MARKED(k) ((k) < count && (!ticket || {marked}[(k) * {numbers}] == LOWEST))
for (long long base = number * TEAM; base < count; base += (long long)gridDim.x * BLOCK) {{
if (!Team{{}}.any(IS_MARKED(base + threadIdx.x % TEAM))) continue;
_Pragma("unroll 1") for (long long first = base; first < base + TEAM; first += HELD) {{
const bool is_marked = IS_MARKED(first + threadIdx.x % TEAM / GROUP);
if (!Team{{}}.any(is_marked)) continue;
const Team team = Team::of(room, first, count);
{body}
}}
}}"""


class Source(NamedTuple):
    text: str
    block: int  # threads
    matrices: int  # of a block


@lru_cache(maxsize=128)
def source_for(
    trace: Trace, precision: Precision, parts: int, n: int, marked: int | None = None
) -> Source:
    """Strides count real numbers. A matrix's index is 64 bits wide, so no stack is too long.

    If it leaves a matrix of this output `marked`, it sets the call's flag to the call's ticket.
    """
    if (products := trace.counts["matmul"]) > MOST_PRODUCTS:
        raise NoKernelError(
            f"the fused CUDA kernel serves up to {MOST_PRODUCTS} products, got {products}"
        )
    per_entry = parts * precision.itemsize // 4  # registers

    @cache
    def registers(side: int) -> int:
        """For each entry of a tile. Matrices that share a warp keep a loop's old state too."""
        live = len(_write_body(TileTarget(precision, parts, side), trace, _Ports)[0].slots[True])
        return per_entry * (live + 1)  # and a factor that is worked out for a product

    def largest_with(side: int) -> int:
        room = _LAST_TILE_REGISTERS if side == _LONGEST_SIDE else _TILE_REGISTERS
        return side * min(_LARGEST_TILE, math.isqrt(room // registers(side)))

    largest = min(largest_with(_LONGEST_SIDE), _LARGEST_WIDER if per_entry > 1 else _LARGEST_SINGLE)
    if n > largest:
        raise NoKernelError(
            f"for this call the fused CUDA kernel serves n up to {largest}, got n = {n}"
        )
    side = 1
    while largest_with(side) < n:
        side *= 2
    is_lean = trace.is_plain and per_entry == 1 and _carried(trace) <= 1
    is_lean = is_lean and registers(side) * _LARGEST_TILE**2 <= _FEW_REGISTERS
    target = TileTarget(precision, parts, side)
    body = _write_body(target, trace, partial(_Ports, marked=marked))[1]
    return _source(trace, target, n, _EACH_MATRIX.format(body=body), is_lean, marked is not None)


@lru_cache(maxsize=128)
def source_for_marked(
    trace: Trace, precision: Precision, parts: int, n: int, marked: int
) -> Source:
    """The kernel that follows, for a trace in wider numbers. Any number of blocks will do.

    It seldom has work. So its tiles are as small as may be, and any larger than one entry stay in
    local memory: their loops are not unrolled, which keeps the compilation short.
    """
    target = TileTarget(precision, parts, min(_LONGEST_SIDE, max(2, 2 ** (n - 1).bit_length())))
    target.stores_factors, array = True, f"out{marked}"
    numbers = "NUMBERS" if trace.is_plain else f"rows_{array} * columns_{array} * PARTS"
    body = _write_body(target, trace, _MarkedPorts)[1]
    work = _EACH_MARKED.format(marked=array, numbers=numbers, body=body)
    return _source(trace, target, n, work, is_lean=False, has_flag=True, rolled=True)


def _source(
    trace: Trace,
    target: TileTarget,
    n: int,
    work: str,
    is_lean: bool,
    has_flag: bool,
    rolled: bool = False,
) -> Source:
    side, double = target.side, target.precision.itemsize == 8
    block = side * side if side * side > WARP else 4 * WARP if side == 1 else 2 * WARP
    definitions = {"DOUBLE": int(double), "PARTS": target.parts, "N": n, "SIDE": side}
    definitions |= {
        "TILE": -(-n // side),
        "BLOCK": block,
        "CARRIED": _carried(trace),
        "RESIDENT": 512 // block if is_lean else 1,
    }
    definitions |= {"SOLVES": int(trace.counts["solve"] > 0), "ROLLED": int(rolled)}
    lines = [f"#define {name} {value}" for name, value in definitions.items()]
    text = _TEMPLATE.format(
        real="double" if double else "float",
        definitions="\n".join([*lines, f"#define LOWEST {target.w.text(target.precision.lowest)}"]),
        team=resources.files(__package__).joinpath("team.cuh").read_text("utf-8"),
        name=NAME,
        arrays=", ".join(map(_declared, fields_of(trace))),
        flag=", unsigned* flag, unsigned ticket" * has_flag,
        work=work,
    )
    return Source(text, block, block // (side * side))


def _carried(trace: Trace) -> int:
    """The most matrices that a loop hands from one step to the next."""
    loops = (node for node in trace.body.walk() if node.op in LOOPS)
    return max((sum(x.is_matrix for x in loop.results) for loop in loops), default=0)


def _declared(field: tuple[str, str]) -> str:
    name, array = field
    if name == "address":
        return f"\n    {'const ' * array.startswith('in')}real* {array}"
    return f"long long {name}{array and '_'}{array}"


class _Ports:
    def __init__(self, w: CWriter, trace: Trace, marked: int | None = None) -> None:
        self._w, self._is_plain, self._marked = w, trace.is_plain, marked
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
        if output == self._marked:
            self._w.lines.append(f"if ({slot.name}[0][0][0] == LOWEST) atomicExch(flag, ticket);")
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
        fields = ", ".join(f"{name}_{array}" for name in ARRAY[1:])
        self._w.lines.append(f"team.{way}({slot.name}, {array}, Strides{{{fields}}}, {at});")


class _MarkedPorts(_Ports):
    """They write the marked matrices alone. A plain stack is a batch with one outer index."""

    def __init__(self, w: CWriter, trace: Trace) -> None:
        self._w, self._is_plain, self._marked = w, False, None
        if trace.is_plain:
            w.lines.append("const long long inner = count, length = 1, steps = 0;")
            for k in range(len(trace.operands)):
                w.lines.append(
                    f"const long long outer_in{k} = 0, rows_in{k} = N, columns_in{k} = N;"
                )
                own = zip(ARRAY[1:], ("NUMBERS", "N * PARTS", "PARTS", 0, "N", "N"), strict=True)
                w.lines += (f"const long long {name}_out{k} = {value};" for name, value in own)
        w.lines += "Place place = team.place(inner, length, steps);", "place.is_own = is_marked;"


def _write_body(target: TileTarget, trace: Trace, ports: Any) -> tuple[Emitter, str]:
    emitter = Emitter(target, trace, ports(target.w, trace))
    emitter.run()
    return emitter, "\n".join(target.w.declarations + target.w.lines)
