"""The machine that writes C for one thread, with a matrix in its registers.

Every loop has a fixed length and is unrolled by the compiler, so arrays become registers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ...._schemes.ladder import Ladder
from ...._schemes.table import Row, terms
from ..machine import Jet, Machine, Settings, Variant, ladder_settings
from ..symbols import Symbol, from_parts, parts_of

_CONDITIONS = {
    "<": "<",
    "<=": "<=",
    ">": ">",
    ">=": ">=",
    "==": "==",
    "&": "&&",
    "|": "||",
    "^": "!=",
}


class Variable:
    def __init__(self, m: CMachine, place: str) -> None:
        self._m, self._place = m, place

    @property
    def value(self) -> Any:
        return self._m.define("real", self._place)

    @value.setter
    def value(self, value: Any) -> None:
        self._m.lines.append(f"{self._place} = {self._m.text(value)};")


class Stored:
    """A matrix or a vector. `place` makes the C for one real number from (i, j, part)."""

    def __init__(self, m: CMachine, place: str, parts: int) -> None:
        self._m, self._place, self._parts = m, place, parts

    def _variables(self, index: Any) -> list[Variable]:
        i, j = index if isinstance(index, tuple) else (index, None)
        return [Variable(self._m, self._place.format(i, j, part)) for part in range(self._parts)]

    def __getitem__(self, index: Any) -> Any:
        return from_parts([variable.value for variable in self._variables(index)])

    def __setitem__(self, index: Any, value: Any) -> None:
        for variable, part in zip(
            self._variables(index), parts_of(value, self._parts), strict=True
        ):
            variable.value = part

    cell = __getitem__

    def diagonal(self, i: Any) -> Any:
        return self[i, i]

    def set_diagonal(self, i: Any, value: Any) -> None:
        self[i, i] = value


class Sum:
    """A linear combination that is worked out entry by entry, and so takes no registers."""

    def __init__(self, row: Row, members: list[Any]) -> None:
        self._terms = [(weight, members[index]) for index, weight in terms(row)]

    def __getitem__(self, cell: tuple[Any, Any]) -> Any:
        values = [x[cell] if weight == 1 else x[cell] * weight for weight, x in self._terms]
        return sum(values[1:], values[0]) if values else 0.0


class CMachine(Machine):
    """The first `shared` members of the basis are in shared memory, a slice for each thread."""

    def __init__(self, ladder: Ladder, variant: Variant, n: int, shared: int) -> None:
        self.variant, self._ladder, self._n = variant, ladder, n
        self.declarations: list[str] = []
        self.lines: list[str] = []
        self._suffix = "f" if variant.precision.itemsize == 4 else ""
        self._jets: dict[str, list[Any]] = {}
        self._basis = [
            "input",
            "square",
            *(f"step{k}" for k in range(2, len(ladder.schemes[-1].steps))),
        ]
        self._shared = self._basis[:shared]
        given = Symbol(self, "limit"), Symbol(self, "identity")
        self.settings = Settings(*given, *ladder_settings(ladder, variant, n))

    def text(self, x: Any) -> str:
        if isinstance(x, Symbol):
            return str(x.code)
        if isinstance(x, bool):
            return str(x).lower()
        if math.isfinite(x):
            return f"({float(x)!r}{self._suffix})"
        # NVRTC has no <math.h> to name these.
        return "not_a_number" if math.isnan(x) else "infinite"

    def _name(self, prefix: str) -> str:
        return f"{prefix}{len(self.lines) + len(self.declarations)}"

    def define(self, kind: str, expression: str) -> Symbol:
        name = self._name("v")
        self.lines.append(f"const {kind} {name} = {expression};")
        return Symbol(self, name)

    def operate(self, operator: str, left: Any, right: Any) -> Symbol:
        kind = "bool" if operator in _CONDITIONS else "real"
        return self.define(
            kind, f"{self.text(left)} {_CONDITIONS.get(operator, operator)} {self.text(right)}"
        )

    def call(self, function: str, x: Any) -> Symbol:
        return self.define("real", f"{function}{self._suffix}({self.text(x)})")

    def select(self, condition: Symbol, yes: Any, no: Any) -> Symbol:
        return self.define("real", f"{self.text(condition)} ? {self.text(yes)} : {self.text(no)}")

    def ceil_log2(self, x: Any) -> Symbol:
        return self.ceil(self.call("log2", x))

    def power_of_two(self, exponent: Any) -> Symbol:
        return self.call("exp2", exponent)

    def variable(self, value: Any) -> Variable:
        name = self._name("x")
        self.lines.append(f"real {name} = {self.text(value)};")
        return Variable(self, name)

    @contextmanager
    def _block(self, head: str) -> Iterator[None]:
        self.lines.append(f"{head} {{")
        yield
        self.lines.append("}")

    def when(self, condition: Symbol) -> Any:
        return self._block(f"if ({self.text(condition)})")

    @contextmanager
    def repeat_while(self, condition: Callable[[], Symbol]) -> Iterator[None]:
        with self._block("#pragma unroll 1\nwhile (true)"):
            self.lines.append(f"if (!{self.text(condition())}) break;")
            yield

    def rows(self) -> Iterator[str]:
        i = self._name("i")
        with self._block(f"#pragma unroll\nfor (int {i} = 0; {i} < {self._n}; ++{i})"):
            yield i

    columns = rows

    def off_diagonal(self, x: Any) -> Iterator[Any]:
        for i in self.rows():
            for j in self.columns():
                with self._block(f"if ({i} != {j})"):
                    yield x[i, j]

    def jet(self, name: str) -> list[Any]:
        if name not in self._jets:
            self._jets[name] = [
                self._matrix(f"{name}_{k}", name in self._shared) for k in range(self.variant.jet)
            ]
        return self._jets[name]

    def _matrix(self, name: str, shared: bool) -> Stored:
        shape = f"[{self._n}][{self._n}][{self.variant.parts}]"
        if shared:
            # Volatile, or the compiler would keep a copy in registers after all.
            self.declarations.append(f"volatile __shared__ real {name}{shape}[BLOCK];")
            return Stored(self, name + "[{0}][{1}][{2}][threadIdx.x]", self.variant.parts)
        self.declarations.append(f"real {name}{shape};")
        return Stored(self, name + "[{0}][{1}][{2}]", self.variant.parts)

    def vector(self, name: str) -> Stored:
        name = self._name(name)
        self.declarations.append(f"real {name}[{self._n}];")
        return Stored(self, name + "[{0}]", 1)

    def multiply(
        self, out: Jet, left: list[Any], right: Jet, plus: list[Any] | None, members: range
    ) -> None:
        row = Stored(self, "row[{0}][{2}]", self.variant.parts)
        for k in reversed(members):
            for i in self.rows():
                self.lines.append(f"real row[{self._n}][{self.variant.parts}] = {{}};")
                for inner in self.rows():
                    for p in range(k + 1):
                        entry = left[p][i, inner]
                        for j in self.columns():
                            row[j] = entry * right[k - p][inner, j] + row[j]
                for j in self.columns():
                    out[k][i, j] = row[j] if plus is None else row[j] + plus[k][i, j]

    def evaluate(self, norm: Symbol) -> Jet:
        result, thetas = self.jet("result"), self._ladder.thetas
        for rung, scheme in enumerate(self._ladder.schemes):
            test = (
                f"if ({self.text(norm)} <= {self.text(thetas[rung])})"
                if rung < len(thetas) - 1
                else ""
            )
            with self._block(("else " if rung else "") + test):
                program = scheme.program
                basis = [self.jet(name) for name in self._basis[: min(len(program.steps), 1) + 1]]
                for index, (left, right, plus) in enumerate(program.steps[1:], 2):
                    out = result if index == len(program.steps) else self.jet(self._basis[index])
                    self._assign(self.jet("right"), self._sums(right, basis))
                    operands = self._sums(left, basis), self.jet("right"), self._sums(plus, basis)
                    self.multiply(out, *operands, range(self.variant.jet))
                    basis.append(out)
                self._assign(result, self._sums(program.result, basis))
        return result

    def _sums(self, row: Row, basis: list[list[Any]]) -> list[Any]:
        return [Sum(row, list(members)) for members in zip(*basis, strict=True)]

    def _assign(self, out: Jet, values: list[Any]) -> None:
        for i in self.rows():
            for j in self.columns():
                for member, value in zip(out, values, strict=True):
                    member[i, j] = value[i, j]
