"""The CUDA C of a kernel: which target writes it, and how its threads are grouped.

Every parameter is 64 bits wide. The trace's fields come first, with their strides in bytes, then
those of `_COMMON`, and last any of the target's own.
"""

from __future__ import annotations

import math
from enum import Enum
from functools import cache, lru_cache
from importlib import resources
from typing import Any, NamedTuple

from ...._language.trace import LOOPS, Trace
from ...._schemes.ladder import Precision
from ...request import NoKernelError
from ..emitter import Emitter
from . import ports
from .c_target import CTarget
from .registers import WARP, RegisterTarget
from .workspace import WorkspaceTarget

NAME = "taylorexp_kernel"

# Of a thread's 255 registers, so many may hold tiles. `nox -s cuda_sizes` shows that none spills.
_TILE_REGISTERS = 170
# The same for the largest block, where the other choice is the workspace kernel.
_LAST_TILE_REGISTERS = 208
# With no more than these, and loops that carry one matrix, it fits in 128 registers. Then 512
# threads are resident.
_FEW_REGISTERS = 100
# The largest tile that is one wide load; and the most threads along a row, which make 256 in all.
_LARGEST_TILE, LONGEST_SIDE = 4, 16
# A block's 48 KiB of shared memory hold two factors of this size, in single precision and wider.
LARGEST_IN_REGISTERS, _LARGEST_WIDER = 64, 32
# The most blocks of a workspace kernel, and the bytes of scratch memory that precede its slots.
MOST_BLOCKS, HEADER_BYTES = 512, 72 * 1024

# The scratch memory starts with the call's flag, and has a byte for each matrix from `doubts` on.
_COMMON = (
    "char* scratch",
    "long long ticket",
    "long long doubts",
    "long long count",
    "long long limit_bits",
)
_KERNEL = """\
typedef {real} real;
{definitions}

{headers}
extern "C" __global__ void __launch_bounds__(BLOCK, RESIDENT) {name}(
    {parameters})
{{
const real limit = from_bits(limit_bits);
{work}
}}
"""
# The second kernel leaves at once unless the first has set the flag. A ticket of zero asks for
# every matrix.
_IF_FLAGGED = """\
if (ticket && *(const unsigned*)scratch != ticket) return;
#define IS_FLAGGED(k) ((k) < count && (!ticket || scratch[doubts + (k)]))"""

_IN_REGISTERS = """\
constexpr long long n = N;
__shared__ __align__(16) real rooms[BLOCK / TEAM][ROOM];
real* const room = rooms[threadIdx.x / TEAM];
const long long number = (long long)blockIdx.x * (BLOCK / TEAM) + threadIdx.x / TEAM;"""
_EACH_IN_REGISTERS = """\
const long long first = number * HELD;
if (first >= count) return;
const Team team = Team::of(room, first, count);
{body}"""
# The teams take turns along the stack. Each looks at a matrix with each of its threads, and goes
# through those if one is flagged.
_FLAGGED_IN_REGISTERS = """\
const long long stride = (long long)gridDim.x * (BLOCK / TEAM) * HELD;
for (long long base = number * HELD; base < count; base += GROUP * stride) {{
if (!Team{{}}.any(IS_FLAGGED(base + threadIdx.x % GROUP * stride + threadIdx.x % TEAM / GROUP))) continue;
LOOP(turn, 0, GROUP, 1) {{
const long long first = base + turn * stride;
const bool is_flagged = IS_FLAGGED(first + threadIdx.x % TEAM / GROUP);
if (!Team{{}}.any(is_flagged)) continue;
const Team team = Team::of(room, first, count);
{body}
}}
}}"""  # noqa: E501

_WORKSPACE_PARAMETERS = "n", "pitch", "blocks", "tile"
_IN_WORKSPACE = """\
Team team = Team::of(scratch, n, pitch, blocks, tile);
const long long stride = gridDim.x / team.blocks;"""
_EACH_IN_WORKSPACE = """\
for (team.first = blockIdx.x / team.blocks; team.first < count; team.first += stride) {{
{body}
}}
team.leave();"""
_FLAGGED_IN_WORKSPACE = """\
for (long long base = blockIdx.x / team.blocks; base < count; base += BLOCK * stride) {{
if (!__syncthreads_or(IS_FLAGGED(base + threadIdx.x * stride))) continue;
LOOP(turn, 0, BLOCK, 1) {{
team.first = base + turn * stride;
if (!IS_FLAGGED(team.first)) continue;
{body}
}}
}}
team.leave();"""


class Numbers(NamedTuple):
    """A kernel computes in this precision, on arrays whose real numbers are `stored` so."""

    precision: Precision
    parts: int  # 2 for complex numbers
    stored: str  # such as "bfloat16"


class Role(Enum):
    """The first of two kernels reports each matrix's doubt, and the second recomputes those."""

    ALONE, FIRST, SECOND = range(3)

    @property
    def is_second(self) -> bool:
        return self is Role.SECOND


class RegisterSource(NamedTuple):
    text: str
    block: int  # threads
    matrices: int  # of a block


class WorkspaceSource(NamedTuple):
    text: str
    block: int  # threads
    resident: int  # blocks of one multiprocessor
    largest_tile: int  # of a thread, in a product
    matrices: int  # slots of a team
    columns: int


@lru_cache(maxsize=128)
def register_source(trace: Trace, numbers: Numbers, n: int, role: Role) -> RegisterSource:
    """For this n alone. A matrix's index is 64 bits wide, so no stack is too long.

    The second kernel seldom has work. So each of its threads holds one entry, and its products are
    not unrolled, which keeps the compilation short.
    """
    if role.is_second:
        side, is_lean = max(2, 2 ** (n - 1).bit_length()), False
    else:
        side, is_lean = _layout(trace, numbers, n)
    target = RegisterTarget(numbers.precision, numbers.parts, side)
    target.stores_factors, w = role.is_second, target.w
    if role.is_second:
        work = _FLAGGED_IN_REGISTERS.format(
            body=_body(target, trace, ports.BatchPorts(w, is_wanted="is_flagged"))
        )
    else:
        own = (ports.StackPorts if trace.is_plain else ports.BatchPorts)(w, role is Role.FIRST)
        work = _EACH_IN_REGISTERS.format(body=_body(target, trace, own))
    block = side * side if side * side > WARP else 4 * WARP if side == 1 else 2 * WARP
    definitions = {"N": n, "SIDE": side, "TILE": -(-n // side), "BLOCK": block}
    definitions |= {"CARRIED": _carried(trace), "RESIDENT": 512 // block if is_lean else 1}
    definitions |= {"SOLVES": trace.counts["solve"] > 0, "UNROLLS": not role.is_second}
    text = _kernel("registers.cuh", trace, numbers, role, definitions, _IN_REGISTERS, work)
    return RegisterSource(text, block, block // (side * side))


def _layout(trace: Trace, numbers: Numbers, n: int) -> tuple[int, bool]:
    """The fewest threads along a row whose tiles fit in registers; and whether 128 will do."""
    per_entry = numbers.parts * numbers.precision.itemsize // 4  # registers

    @cache
    def registers(side: int) -> int:
        """For each entry of a tile. Matrices that share a warp keep a loop's old state too."""
        target = RegisterTarget(numbers.precision, numbers.parts, side)
        (emitter := Emitter(target, trace, ports.BatchPorts(target.w))).run()
        return per_entry * (len(emitter.slots[True]) + 1)  # and a factor of a product

    def largest_with(side: int) -> int:
        room = _LAST_TILE_REGISTERS if side == LONGEST_SIDE else _TILE_REGISTERS
        return side * min(_LARGEST_TILE, math.isqrt(room // registers(side)))

    largest = LARGEST_IN_REGISTERS if per_entry == 1 else _LARGEST_WIDER
    if n > (largest := min(largest, largest_with(LONGEST_SIDE))):
        raise NoKernelError(
            f"for this call the fused CUDA kernel serves n up to {largest}, got n = {n}"
        )
    side = 1
    while largest_with(side) < n:
        side *= 2
    is_lean = trace.is_plain and per_entry == 1 and _carried(trace) <= 1
    return side, is_lean and registers(side) * _LARGEST_TILE**2 <= _FEW_REGISTERS


def _carried(trace: Trace) -> int:
    """The most matrices that a loop hands from one step to the next."""
    loops = (node for node in trace.body.walk() if node.op in LOOPS)
    return max((sum(x.is_matrix for x in loop.results) for loop in loops), default=0)


@lru_cache(maxsize=128)
def workspace_source(trace: Trace, numbers: Numbers, role: Role) -> WorkspaceSource:
    """For every n. The trace's settings are its last parameters."""
    target = WorkspaceTarget(numbers.precision, numbers.parts)
    body = _body(target, trace, ports.BatchPorts(target.w, role is Role.FIRST))
    work = (_FLAGGED_IN_WORKSPACE if role.is_second else _EACH_IN_WORKSPACE).format(body=body)
    # The sums of a product's tile take half of a thread's registers.
    tile = 8 if numbers.parts * numbers.precision.itemsize == 4 else 4
    resident, slots = 2 // numbers.parts, (target.slots["matrix"], target.slots["column"])
    definitions = {"BLOCK": (block := LONGEST_SIDE**2), "RESIDENT": resident, "LARGEST_TILE": tile}
    definitions |= {"MATRICES": slots[0], "COLUMNS": slots[1], "STRETCH": 2 - role.is_second}
    definitions |= {"MOST_BLOCKS": MOST_BLOCKS, "HEADER": HEADER_BYTES}
    own = *_WORKSPACE_PARAMETERS, *(f"setting{k}" for k in range(len(trace.settings)))
    text = _kernel("workspace.cuh", trace, numbers, role, definitions, _IN_WORKSPACE, work, *own)
    return WorkspaceSource(text, block, resident, tile, *slots)


def _body(target: CTarget, trace: Trace, own_ports: ports.BatchPorts) -> str:
    Emitter(target, trace, own_ports).run()
    return "\n".join(target.w.declarations + target.w.lines)


def _kernel(
    header: str,
    trace: Trace,
    numbers: Numbers,
    role: Role,
    definitions: dict[str, int],
    start: str,
    work: str,
    *parameters: str,
) -> str:
    is_double, files = numbers.precision.itemsize == 8, resources.files(__package__)
    values: dict[str, Any] = {name: int(x) for name, x in definitions.items()}
    values |= {"DOUBLE": int(is_double), "PARTS": numbers.parts, "FORMAT": numbers.stored.upper()}
    declared = *ports.parameters(trace), *_COMMON, *(f"long long {x}" for x in parameters)
    flagged = [_IF_FLAGGED] * role.is_second
    statements = *flagged, start, *ports.strides_in_numbers(trace), *ports.as_a_batch(trace), work
    return _KERNEL.format(
        real="double" if is_double else "float",
        definitions="\n".join(f"#define {name} {value}" for name, value in values.items()),
        headers="\n".join(files.joinpath(x).read_text("utf-8") for x in ("numbers.cuh", header)),
        name=NAME,
        parameters=",\n    ".join(declared),
        work="\n".join(statements),
    )
