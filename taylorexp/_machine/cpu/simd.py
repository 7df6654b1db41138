"""The machine that holds matrices in a workspace of vectors.

With `lanes`, a vector is one entry of several matrices. Without, it is a piece of a row of one
matrix, and a number that belongs to the whole matrix is the same in every lane.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from ..machine import Combine, Jet, Settings, Variant
from ..symbols import Symbol, from_parts, parts_of
from .layout import NUMBERS, PLAN, SLOTS, Geometry
from .llvm import WORD, Writer
from .products import define_product, read_plan
from .vectors import VectorMachine

# The bit of x86's mode that makes subnormal results zero.
_FLUSH = 0x8000


class Planes:
    """A matrix: its real part at `address`, and any imaginary part one plane on."""

    def __init__(self, m: SimdMachine, address: Symbol) -> None:
        self._m = m
        self.planes = [address + part * m.geometry.plane for part in range(m.variant.parts)]

    def offset(self, i: Any, j: Any) -> Any:
        return i * self._m.geometry.row + j * self._m.w.vector_bytes

    def __getitem__(self, cell: tuple[Any, Any]) -> Any:
        return from_parts([self._m.w.load(plane + self.offset(*cell)) for plane in self.planes])

    def __setitem__(self, cell: tuple[Any, Any], value: Any) -> None:
        for plane, part in zip(self.planes, parts_of(value, len(self.planes)), strict=True):
            self._m.w.store(plane + self.offset(*cell), part)

    def _diagonal_rows(self, i: Any) -> list[Row]:
        return [Row(self._m.w, plane + self.offset(i, 0), self._m.lanes) for plane in self.planes]

    def diagonal(self, i: Any) -> Any:
        return from_parts([row[i] for row in self._diagonal_rows(i)])

    def set_diagonal(self, i: Any, value: Any) -> None:
        for row, part in zip(
            self._diagonal_rows(i), parts_of(value, len(self.planes)), strict=True
        ):
            row[i] = part


class Row:
    """Numbers that are `whole` vectors, or else single ones, read as the same in every lane."""

    def __init__(self, w: Writer, address: Symbol, whole: bool) -> None:
        self._w, self.address, self._whole = w, address, whole

    def __getitem__(self, i: Any) -> Any:
        w = self._w
        if self._whole:
            return w.load(self.address + i * w.vector_bytes)
        return w.load_splat(self.address + i * w.itemsize)

    def __setitem__(self, i: Any, value: Any) -> None:
        w = self._w
        if self._whole:
            w.store(self.address + i * w.vector_bytes, value)
        else:
            w.store(self.address + i * w.itemsize, w.lane(value, 0))


class SimdMachine(VectorMachine):
    def __init__(self, w: Writer, variant: Variant, lanes: bool, combination: Any, *call: Symbol):
        plan, workspace, limit, identity = call
        super().__init__(w, variant, lanes)
        self.plan, self._workspace = plan, workspace
        self._product, self._combination = define_product(w, lanes, variant.parts > 1), combination
        self.geometry = Geometry(*(read_plan(w, plan, name) for name in Geometry._fields))
        self._numbers = read_plan(w, plan, "numbers")
        self._fillers = self._numbers + read_plan(w, plan, "filler") * w.itemsize
        numbers = map(self._number, range(len(Settings._fields) - 2))
        self.settings = Settings(limit, identity, *numbers)
        self._mode = w.mode() if w.builder.module.triple.startswith("x86_64") else None
        self._may_lift, self._lifted = (w.variable(w.operate("<", 0, 0)) for _ in range(2))
        self._lift = 2.0**variant.precision.bits

    def _number(self, index: Any) -> Symbol:
        return self.w.load_splat(self._numbers + index * self.w.itemsize)

    def attempts(self) -> Iterator[Any]:
        """A loop whose flag is to be set on overflow. If lifting did that, it goes round again."""
        w, yes = self.w, self.w.operate("<", 0, 1)
        overflowed, self._may_lift.value = w.variable(~yes), yes
        with w.loop(lambda: overflowed.value & self._lifted.value):
            overflowed.value = self._lifted.value = ~yes
            yield overflowed
            self._may_lift.value = ~yes

    def lift(self, wanted: Symbol, matrices: list[Any]) -> Any:
        if self._mode is None:
            return 1.0
        self._lifted.value = self.w.any(wanted) & self._may_lift.value
        with self.when(self._lifted.value):
            self._each(matrices, lambda x: x * self._lift)
            self.w.set_mode(self._mode | _FLUSH)
        return self.w.select(self._lifted.value, self._lift, 1.0)

    @contextmanager
    def gradually(self) -> Iterator[None]:
        self._flush_if_lifted(0)
        yield
        self._flush_if_lifted(_FLUSH)

    def lower(self, matrices: list[Any]) -> None:
        with self.when(self._lifted.value):
            self._each(matrices, lambda x: self.w.lowered(x, self._lift))
        self._flush_if_lifted(0)

    def _flush_if_lifted(self, bit: int) -> None:
        if self._mode is not None:
            with self.when(self._lifted.value):
                self.w.set_mode(self._mode | bit)

    def _each(self, matrices: list[Any], change: Callable[[Symbol], Symbol]) -> None:
        for i in self.rows():
            for j in self.columns():
                for x in matrices:
                    x[i, j] = from_parts([*map(change, parts_of(x[i, j], self.variant.parts))])

    def member(self, index: int) -> list[Any]:
        return self._jet_at(self._offset("input") + index * self.geometry.slot)

    def rows(self) -> Iterable[Any]:
        return self.w.count(0, self.geometry.n)

    def columns(self) -> Iterable[Any]:
        return self.w.count(0, self.geometry.cells)

    def off_diagonal(self, cell: tuple[Any, Any], value: Symbol) -> Symbol:
        """Adds the zeros and infinities that the plan has laid out for it."""
        w, (i, j) = self.w, cell
        if self.lanes:
            return value + w.load_splat(self._fillers + (j - i) * w.itemsize)
        padding = self.where(
            w.lane_numbers() + w.as_real(j * w.width) < self.settings.n, 0.0, math.inf
        )
        return value + (w.load(self._fillers + (j * w.width - i) * w.itemsize) + padding)

    def across(self, cell: Symbol, combine: Combine) -> Symbol:
        distance = 0 if self.lanes else self.w.width // 2
        while distance:
            partners = [lane ^ distance for lane in range(self.w.width)]
            cell = combine(cell, self.w.shuffle(cell, cell, partners))
            distance //= 2
        return cell

    def _offset(self, name: str) -> Any:
        return SLOTS.index(name) * self.geometry.slot

    def _jet_at(self, offset: Symbol) -> list[Any]:
        member = self.variant.parts * self.geometry.plane
        return [
            Planes(self, self._workspace + offset + k * member) for k in range(self.variant.jet)
        ]

    def jet(self, name: str) -> list[Any]:
        return self._jet_at(self._offset(name))

    def vector(self, name: str) -> Row:
        return Row(self.w, self._workspace + self._offset(name), self.lanes)

    def by_columns(self, vector: Any) -> Row:
        return Row(self.w, vector.address, whole=True)

    def multiply(
        self, out: list[Any], left: list[Any], right: list[Any], plus: Jet | None, members: range
    ) -> None:
        addends: list[Any] = plus or self.jet("zero")
        parts = range(self.variant.parts)
        for k in members:
            for part in parts:
                # Each real product is (sign, left plane, right plane); i² makes a sign negative.
                products = [
                    (-1.0 if p > part else 1.0, left[j].planes[p], right[k - j].planes[p ^ part])
                    for p in reversed(parts)
                    for j in range(k + 1)
                ]
                self._add_up(out[k].planes[part], products, addends[k].planes[part])
            self.products.value = self.products.value + (k + 1)

    def _add_up(self, out: Symbol, products: list[tuple[float, Any, Any]], total: Symbol) -> None:
        """The running total carries the sign of its latest term, and ends up in `out`."""
        places = [out, self._workspace + self._offset("scratch")]
        previous = 1.0
        scale = self.w.lane(self.w.select(self._lifted.value, 1 / self._lift, 1.0), 0)
        for index, (sign, left, right) in enumerate(products):
            place = places[(len(products) - 1 - index) % 2]
            flip = self.w.lane(sign * previous, 0)
            self.w.invoke(self._product, self.plan, place, left, right, total, scale, flip)
            total, previous = place, sign

    def evaluate(self, norm: Symbol) -> Jet:
        w, plan = self.w, self.plan
        rung, top = w.variable(0), read_plan(w, plan, "rungs") - 1
        with w.repeat_while(
            lambda: (rung.value < top) & w.any(norm > self._number(rung.value + len(NUMBERS)))
        ):
            rung.value = rung.value + 1
        first, last = (w.load(plan + 8 * (len(PLAN) + 2 * rung.value + k), WORD) for k in range(2))
        row_words = read_plan(w, plan, "row_words")

        member = w.variable(self._offset("square"))
        with w.when(first < last):
            for row in w.count(first, last, 3 * row_words):
                left, right, plus = (
                    self._combine(row + k * row_words, name)
                    for k, name in enumerate(("left", "right", "plus"))
                )
                member.value = member.value + self.geometry.slot
                self.multiply(self._jet_at(member.value), left, right, plus, range(len(left)))
        return self._combine(last, "result")

    def _combine(self, row: Symbol, name: str) -> list[Any]:
        arguments = self.plan, self._workspace, row, self._offset(name)
        return self._jet_at(self.w.invoke(self._combination, *arguments))

    def doubling_rows(self) -> Iterable[tuple[Any, Symbol, Callable[[], Any]]]:
        bounds = (read_plan(self.w, self.plan, x) for x in ("doubling", "places", "row_words"))
        for row in self.w.count(*bounds):
            yield *self._last_term(row), partial(self._sum, row)

    def _sum(self, row: Symbol) -> Any:
        return self._combine(row, "right")[0]

    def first_doubled(self) -> tuple[Any, list[Symbol]]:
        member, _ = self._last_term(read_plan(self.w, self.plan, "doubling"))
        return member, [self._number(NUMBERS.index("factor") + k) for k in range(2)]

    def _last_term(self, row: Symbol) -> tuple[Any, Symbol]:
        last = row + self.w.load(self.plan + 8 * row, WORD)
        return self._jet_at(self.w.load(self.plan + 8 * last, WORD))[0], self._number(last)
