"""Writing a trace as the body of a kernel, with storage given out by lifetime."""

from __future__ import annotations

from collections.abc import Sequence
from operator import add
from typing import Any, NamedTuple, Protocol

from ..._language.trace import MATRIX, NUMBER, Block, Kind, Node, Trace, Value, values_among
from ..request import NoKernelError
from .entries import Entries, Formula
from .fusion import REDUCTIONS, Fusion, Pass
from .symbols import from_parts, parts_of
from .target import Storage, Target


class Turn(NamedTuple):
    """How many steps of a fold are done, and whether they go from the end of the run."""

    index: Any
    reverse: bool


class Ports(Protocol):
    """The way to the caller's arrays, for the matrices in hand. A sequence takes a turn."""

    def read(self, operand: int, slot: Any, turn: Turn | None = None) -> None: ...
    def write(self, output: int, slot: Any, turn: Turn | None = None) -> None: ...
    def report(self, valid: Any, doubt: Any) -> None:
        """Give the status, from the `Flags`. Every output has been written."""

    def steps(self) -> Any:
        """The length of each matrix's run. A turn past it reads any step, and writes none."""


class _Register:
    """A number of any kind that a branch or a loop sets."""

    def __init__(self, target: Target, kind: Kind) -> None:
        self._target, self._kind = target, kind
        self._parts = [target.variable(0.0) for _ in range(1 + (kind == Kind.COMPLEX))]

    def get(self) -> Any:
        value = from_parts([part.value for part in self._parts])
        return value > 0.0 if self._kind == Kind.BOOL else value

    def set(self, x: Any, only_where: Any = True) -> None:
        x = self._target.select(x, 1.0, 0.0) if self._kind == Kind.BOOL else x
        for variable, part in zip(self._parts, parts_of(x, len(self._parts)), strict=True):
            variable.value = self._target.where(only_where, part, variable.value)


class Emitter:
    """A slot is storage for one matrix or column."""

    def __init__(self, target: Target, trace: Trace, ports: Ports) -> None:
        self._target, self._trace, self._body, self._ports = target, trace, trace.body, ports
        self._fusion = Fusion(trace, target.stores_factors)
        self.slots: dict[bool, list[Storage]] = {True: [], False: []}  # of matrices, of columns
        self._numbers: dict[Value, Any] = {}
        self._held: dict[Value, Storage] = {}
        self._lift: Any = 1.0

    def run(self) -> None:
        trace, body = self._trace, self._body
        for k, (x, port) in enumerate(zip(body.parameters, trace.operands, strict=True)):
            if not port.is_sequence:
                self._ports.read(k, self._allocate(x))
        self._block(body, set())
        for k, port in enumerate(trace.outputs):
            if not port.is_sequence:
                self._ports.write(k, self._held[body.results[k]])
        self._ports.report(*(self._numbers[x] for x in body.results[-2:]))

    def _known(self) -> dict[Value, Any]:
        return self._numbers | self._held

    def _entries(self, wanted: Sequence[Value]) -> Entries:
        return Entries(self._target, self._known(), self._lift, wanted)

    def _free_slot(self, is_matrix: bool, taken: Sequence[Any] = ()) -> Storage:
        pool, used = self.slots[is_matrix], {*map(id, (*self._held.values(), *taken))}
        if all(id(slot) in used for slot in pool):
            pool.append(self._target.storage(is_matrix))
        return next(slot for slot in pool if id(slot) not in used)

    def _allocate(self, x: Value) -> Storage:
        return self._held.setdefault(x, self._free_slot(x.is_matrix))

    def _keep_only(self, live: set[Value]) -> None:
        self._held = {x: slot for x, slot in self._held.items() if x in live}

    def _block(self, block: Block, kept: set[Value]) -> None:
        """What is `kept` must outlast it."""
        passes, lives = self._fusion.passes(block), [kept | {*block.results}]
        for step in reversed(passes):
            lives.append(lives[-1] | self._fusion.reads(step))
        self._keep_only(lives.pop())
        for step in passes:
            self._target.shape = _shape_of(step)
            self._pass(step, live := lives.pop())
            self._target.shape = MATRIX
            self._keep_only(live)

    def _pass(self, step: Pass, live: set[Value]) -> None:
        if step.values:
            self._store(step.values, live)
            return
        target, node = self._target, step.nodes[0]
        first, args = node.results[0], values_among(node.args)
        if node.blocks:
            getattr(self, f"_{node.op}")(node, live)
        elif node.op in REDUCTIONS:
            found = self._entries([x.args[0] for x in step.nodes]).reduce(step.nodes)
            self._numbers.update(zip((x.results[0] for x in step.nodes), found, strict=True))
        elif node.op == "matmul":
            entries = self._entries(args)
            left, right, *plus = (self._held.get(x) or Formula(entries, x) for x in args)
            right = left if args[0] is args[1] else right
            target.multiply_add(self._allocate(first), left, right, plus[0] if plus else None)
        elif node.op == "adjoint":
            target.adjoint(self._allocate(first), self._held[args[0]])
        elif node.op in ("max_of_rows", "sum_of_rows"):
            combine = add if node.op == "sum_of_rows" else target.maximum
            self._entries(args).reduce_rows(args[0], combine, self._allocate(first))
        elif node.op == "solve":
            matrix, self._held[first] = self._own(args, live)
            target.solve(matrix, self._held[first])
        elif node.op in ("limit", "setting"):
            self._numbers[first] = target.limit if node.data is None else target.setting(node.data)
        elif first.shape == NUMBER:
            self._numbers[first] = self._entries([first]).at((None, None), [first])[0]
        else:
            raise NoKernelError(f"there is no fused kernel for a method with a {node.op}")

    def _store(self, values: list[Value], live: set[Value]) -> None:
        entries, before = self._entries(values), self._held
        self._keep_only(live)
        # A value takes the slot of its first argument if that is done with, as a diagonal needs.
        for x in values:
            source = x.node.args[0] if x.node else None
            slot = (
                before.get(source)
                if isinstance(source, Value) and source.shape == x.shape
                else None
            )
            if slot and all(slot is not other for other in self._held.values()):
                self._held[x] = slot
        entries.store(values, [self._held.get(x) or self._allocate(x) for x in values])

    def _own(self, values: Sequence[Value], kept: set[Value]) -> list[Storage]:
        """A slot for each that may be overwritten: its own, or a copy if that is still needed."""
        slots: list[Storage] = []
        for k, x in enumerate(values):
            slot = self._held[x]
            if x in kept or x in values[:k]:
                slot = self._free_slot(x.is_matrix, slots)
                self._entries([x]).store([x], [slot])
            slots.append(slot)
        return slots

    def _move(
        self, places: Sequence[Storage], slots: list[Storage], models: Sequence[Value]
    ) -> None:
        """Each slot's content goes to its place, though another's may be there now."""
        for k, (place, x) in enumerate(zip(places, models, strict=True)):
            if place is not slots[k]:
                for later in (j for j in range(k + 1, len(slots)) if slots[j] is place):
                    slots[later] = self._free_slot(x.is_matrix, [*places, *slots])
                    self._target.move(slots[later], place, x.is_matrix)
                self._target.move(place, slots[k], x.is_matrix)

    def _registers(self, values: Sequence[Value]) -> list[_Register]:
        return [_Register(self._target, x.kind) for x in _numbers_among(values)]

    def _set(self, registers: list[_Register], values: Sequence[Value]) -> None:
        for register, x in zip(registers, _numbers_among(values), strict=True):
            register.set(self._numbers[x])

    def _bind(
        self, values: Sequence[Value], slots: Sequence[Storage], registers: list[_Register]
    ) -> None:
        self._held.update(zip(_arrays_among(values), slots, strict=True))
        self._numbers.update(zip(_numbers_among(values), (x.get() for x in registers), strict=True))

    def _branch(self, node: Node, live: set[Value]) -> None:
        condition, before = self._numbers[node.args[0]], self._held
        registers, places = self._registers(node.results), None
        for holds in self._target.either(condition > node.args[1] if node.args[1:] else condition):
            block, self._held = node.blocks[not holds], dict(before)
            self._block(block, live)
            self._set(registers, block.results)
            slots = self._own(results := _arrays_among(block.results), live)
            self._move(places := places or [*slots], slots, results)
        self._keep_only(live)
        self._bind(node.results, places or [], registers)

    def _repeat(self, node: Node, live: set[Value]) -> None:
        times, *state = node.args
        self._loop(node, live, self._numbers.get(times, times), state)

    _iterate = _repeat

    def _fold(self, node: Node, live: set[Value]) -> None:
        self._loop(node, live, self._ports.steps(), node.args[: node.data[0]])

    def _loop(self, node: Node, live: set[Value], times: Any, state: list[Value]) -> None:
        """The node's other arguments and results, if it is a fold, are sequences."""
        target, (body,), count = self._target, node.blocks, len(state)
        parameters, results = body.parameters[:count], body.results[:count]
        kept, arrays = live | self._fusion.sources(body.free), _arrays_among(results)
        places, registers = self._own(_arrays_among(state), kept), self._registers(state)
        self._set(registers, state)
        self._keep_only(kept)
        done = target.variable(0.0)
        is_masked = target.in_step and (node.op == "iterate" or not isinstance(times, float))

        def goes_on() -> Any:
            is_early = done.value < times
            return is_early & registers[0].get() if node.op == "iterate" else is_early

        with target.repeat_while(goes_on):
            is_done = ~goes_on()
            self._bind(parameters, places, registers)
            turn = Turn(done.value, node.op == "fold" and node.data[1])
            for x, sequence in zip(body.parameters[count:], node.args[count:], strict=False):
                self._ports.read(self._body.parameters.index(sequence), self._allocate(x), turn)
            needed = kept | {*parameters} if is_masked else kept
            self._block(body, needed)
            for x, sequence in zip(body.results[count:], node.results[count:], strict=True):
                self._ports.write(self._body.results.index(sequence), self._held[x], turn)
            slots = self._own(arrays, needed)
            self._set(registers, results)
            if is_masked:
                with target.when(is_done):
                    self._restore(is_done, arrays, slots, places)
                    for register, x in zip(registers, _numbers_among(parameters), strict=True):
                        register.set(self._numbers[x], is_done)
            self._move(places, slots, arrays)
            done.value = turn.index + 1.0
        self._keep_only(live)
        self._bind(node.results[:count], places, registers)

    def _restore(self, is_done: Any, models: Sequence[Value], new: Any, old: Any) -> None:
        """A matrix that is done has gone through the step with the others, to no effect."""
        target = self._target
        for x, after, before in zip(models, new, old, strict=True):
            target.shape = x.shape
            for index in target.cells(True) if x.is_matrix else target.rows():
                after[index] = target.where(is_done, before[index], after[index])
        target.shape = MATRIX

    def _underflowing(self, node: Node, live: set[Value]) -> None:
        target, (likely, *state), (body,) = self._target, node.args, node.blocks
        kept = live | self._fusion.sources(body.free)
        slots = self._own(state, kept)
        self._keep_only(kept)
        self._bind(body.parameters, slots, [])
        self._lift = target.lift(self._numbers[likely], slots)
        self._block(body, live)
        slots, self._lift = self._own(arrays := _arrays_among(body.results), live), 1.0
        target.lower([slot for slot, x in zip(slots, arrays, strict=True) if x.is_matrix])
        self._keep_only(live)
        self._set(registers := self._registers(node.results), body.results)
        self._bind(node.results, slots, registers)


def _shape_of(step: Pass) -> tuple[str, ...]:
    """Return what a pass loops over, as in `Target.shape`."""
    if step.values:
        return step.values[0].shape
    node = step.nodes[0]
    if node.op == "matmul":
        return *node.args[0].shape, node.args[1].shape[1]
    if node.op == "adjoint":
        return node.results[0].shape
    return node.args[0].shape if node.op in (*REDUCTIONS, "max_of_rows", "sum_of_rows") else MATRIX


def _numbers_among(values: Sequence[Value]) -> list[Value]:
    return [x for x in values if x.shape == NUMBER]


def _arrays_among(values: Sequence[Value]) -> list[Value]:
    return [x for x in values if x.shape != NUMBER]
