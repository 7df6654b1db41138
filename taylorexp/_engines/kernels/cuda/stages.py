"""The one or two kernels of a call, each with its grid and the scratch memory that it needs."""

from __future__ import annotations

import struct
from typing import NamedTuple

from ...._language.program import CANCELLING_NORM
from ...._schemes.ladder import DOUBLE, SINGLE
from ...request import NoKernelError
from ..launch import MOST_PRODUCTS, Task
from .source import (
    HEADER_BYTES,
    LONGEST_SIDE,
    MOST_BLOCKS,
    Numbers,
    Role,
    register_source,
    workspace_source,
)

# What the slots of the first and of the second kernel may take, unless one team needs more.
_WORKSPACE_BYTES = 2**27, 2**25
# The workspace kernel indexes a matrix's numbers with 32 bits.
_LARGEST_N = 2**14
# A model of one product and the passes after it, in µs on an H100: the multiply-adds of one
# multiprocessor in each, by the size of a thread's tile; an entry of the passes; and the barriers.
_RATES, _ENTRY, _BARRIERS = {2: 6e4, 4: 1.2e5, 8: 1.7e5}, 3e-4, 5.0


class Grid(NamedTuple):
    """`arguments` are the kernel's last ones. The blocks of a `cooperative` grid run at once."""

    blocks: int
    threads: int
    cooperative: bool
    arguments: list[int]


class Stage:
    """One kernel of a call, with the `task` that it runs."""

    text: str
    scratch_bytes: int

    def __init__(self, task: Task, stored: str, role: Role) -> None:
        self.task, self.role = task, role
        self._numbers = Numbers(task.precision, task.parts, stored)

    def grid(self, multiprocessors: int) -> Grid:
        raise NotImplementedError

    def _bits(self, number: float) -> int:
        formats = "fi" if self.task.precision == SINGLE else "dq"
        return int(struct.unpack(formats[1], struct.pack(formats[0], number))[0])


class RegisterStage(Stage):
    def __init__(self, task: Task, stored: str, role: Role) -> None:
        super().__init__(task, stored, role)
        self.source = register_source(task.trace(), self._numbers, task.n, role)
        self.text, self.scratch_bytes = self.source.text, 8 * (role is not Role.ALONE)

    def grid(self, multiprocessors: int) -> Grid:
        blocks = -(-self.task.matrices // self.source.matrices)
        blocks = min(blocks, MOST_BLOCKS) if self.role.is_second else blocks
        arguments = [self.task.matrices, self._bits(self.task.limit())]
        return Grid(blocks, self.source.block, False, arguments)


class WorkspaceStage(Stage):
    def __init__(self, task: Task, stored: str, role: Role) -> None:
        super().__init__(task, stored, role)
        if task.n > _LARGEST_N:
            raise NoKernelError(f"the fused CUDA kernel serves n up to {_LARGEST_N}, got {task.n}")
        trace = task.trace(has_settings=True)
        self.source = source = workspace_source(trace, self._numbers, role)
        self.text, self._settings = source.text, trace.settings
        self._pitch = -(-task.n // 8) * 8  # a row starts a sector of 32 bytes
        team_bytes = (source.matrices * task.n + source.columns) * self._pitch * task.itemsize
        affordable = max(1, _WORKSPACE_BYTES[role.is_second] // team_bytes)
        self._most_teams = min(task.matrices, affordable, MOST_BLOCKS)
        self.scratch_bytes = HEADER_BYTES + self._most_teams * team_bytes

    def grid(self, multiprocessors: int) -> Grid:
        """The blocks of a team and the tile that the model finds quickest. No bit of a product
        depends on either."""
        task, n = self.task, self.task.n
        capacity = max(1, min(MOST_BLOCKS, multiprocessors * self.source.resident))

        def teams_of(blocks: int) -> int:
            return min(self._most_teams, capacity // blocks)

        def duration(choice: tuple[int, int]) -> float:
            (blocks, tile), edge = choice, LONGEST_SIDE * choice[1]
            tiles, teams = (-(-n // edge)) ** 2, teams_of(blocks)
            product = -(-tiles // blocks) * edge**2 * n * task.parts**2 / _RATES[tile]
            product *= (
                task.precision.itemsize / 4 * (2 if teams * blocks > multiprocessors else 1.2)
            )
            passes = n * n * task.itemsize / 4 * _ENTRY / blocks + _BARRIERS * (blocks > 1)
            return -(-task.matrices // teams) * (product + passes)

        choices = [
            (blocks, tile)
            for tile in _RATES
            for blocks in range(1, min(capacity, (-(-n // (LONGEST_SIDE * tile))) ** 2) + 1)
            if tile <= self.source.largest_tile
        ]
        blocks, tile = min(choices, key=duration)
        arguments = [task.matrices, self._bits(self.task.limit()), n, self._pitch, blocks, tile]
        arguments += map(self._bits, self._settings)
        return Grid(teams_of(blocks) * blocks, self.source.block, blocks > 1, arguments)


def stages_for(task: Task) -> list[Stage]:
    """If the program may doubt a matrix, a second kernel recomputes those, as their last resort."""
    stored, task = task.half or f"float{8 * task.precision.itemsize}", task._replace(half="")
    if (products := task.trace().counts["matmul"]) > MOST_PRODUCTS:
        raise NoKernelError(
            f"the fused CUDA kernel serves up to {MOST_PRODUCTS} products, got {products}"
        )
    may_doubt = task.trace().may_doubt and task.limit() > CANCELLING_NORM
    if may_doubt and (resort := task.call.last_resort(task.precision)):
        again = task._replace(call=resort[0], precision=DOUBLE)
        if again.trace().counts["matmul"] <= MOST_PRODUCTS:
            second = RegisterStage if task.n <= LONGEST_SIDE else WorkspaceStage
            return [_first_stage(task, stored, Role.FIRST), second(again, stored, Role.SECOND)]
    return [_first_stage(task, stored, Role.ALONE)]


def _first_stage(task: Task, stored: str, role: Role) -> Stage:
    try:
        return RegisterStage(task, stored, role)
    except NoKernelError:
        if task.trace().counts["solve"]:
            raise
        return WorkspaceStage(task, stored, role)
