"""A trace as a Python function of a library's stacks, with one line for each operation.

A *loose* value may be held as a Python constant, or as an array that only broadcasts to its shape.
That spares the work on what a branch has left trivial, such as a shift of zero. For a *lone* matrix
on the host, every number is read as soon as it is measured, and is a Python constant from then on.

`plus_diagonal` works in place where it can. Two values share memory only if they are one array,
which `Control` checks, or if one is a view, which is known here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from ..._language.trace import (
    CONSTANTS,
    LOOPS,
    MATRIX,
    NUMBER,
    ON_CONSTANTS,
    OPERATORS,
    Block,
    Node,
    Value,
    folded,
)
from ..._schemes.ladder import SINGLE, Precision
from .namespace import Namespace
from .operations import Operations
from .reading import worth_reading

# Their results may share memory with their arguments.
_VIEWS = "diagonal", "as_row", "adjoint", "conj", "real", "imag"
# With a loose argument, these may give one of their arguments as it is.
_HANDING_ON = "add", "subtract", "multiply", "minimum", "where"
_TO_SINGLE: dict[type, Any] = {float: np.float32, complex: np.complex64, bool: bool}


class Translation:
    """`function(control, *operands)` gives the results of `body`, where `control` is a `Control`.

    A library that `compiles` the branches needs whole arrays from both sides of each.
    """

    def __init__(
        self, body: Block, ops: Operations, precision: Precision, is_lone: bool, compiles: bool
    ) -> None:
        self.namespace, self._is_single = Namespace(ops, precision), precision == SINGLE
        self._is_lone, self._compiles, self._worth_reading = is_lone, compiles, worth_reading(body)
        self._names: dict[Any, str] = {}  # of values, blocks and bases
        self._globals: dict[str, Any] = {}
        self._loose = {x for x in body.parameters if self._is_constant(x)}
        self._views: set[Value] = set()
        self._members: dict[Any, dict[Value, int]] = {}  # of each basis, with their places
        self._basis_of: dict[Node, Any] = {}
        self._placed: set[tuple[Any, Value]] = set()  # the members that have been put in a basis
        operands = body.parameters  # which are the caller's, and so are kept
        lines = self._define(body, ["control", *map(self._name, operands)], {*operands})
        self.source = "\n".join(lines)
        exec(compile(self.source, "<taylorexp program>", "exec"), self._globals)
        self.function = self._globals[self._name(body)]

    def _name(self, x: Any) -> str:
        return self._names.setdefault(x, f"v{len(self._names)}")

    def _global(self, x: Any) -> str:
        self._globals[name := f"c{len(self._globals)}"] = x
        return name

    def _text(self, x: Any) -> str:
        return self._name(x) if isinstance(x, Value) else self._global(x)

    def _expanded(self, x: Any) -> str:
        text = self._text(x)
        return f"control.expanded({self._global(x)}, {text})" if x in self._loose else text

    def _state(self, x: Any) -> str:
        return self._text(x) if self._is_constant(x) else self._expanded(x)

    def _unshared(self, write: Callable[[Any], str], x: Any) -> str:
        """A view is copied where it enters or leaves a block, so no other block need know of it."""
        if x not in self._views:
            return write(x)
        return f"{self._global(self.namespace.copy)}({self._expanded(x)})"

    def _is_constant(self, x: Value) -> bool:
        return self._is_lone and x.shape == NUMBER

    def _define(self, block: Block, parameters: list[str], kept: set[Any], give: Any = None) -> Any:
        """The lines of a function for the block. `give` writes each of its results.

        The `kept` values are needed after the block, so their arrays must not be overwritten.
        """
        self._find_bases(block)
        live = [kept | {*block.results}]  # after each node, from the last
        for node in reversed(block.nodes):
            live.append(live[-1].difference(node.results) | self._reads(node))
        lines, own = [], {*block.parameters}
        for node, after in zip(block.nodes, reversed(live[:-1]), strict=True):
            if (basis := self._basis_of.get(node)) is not None:
                lines += self._fill(basis, node, own)
            others = {x for x in after if isinstance(x, Value)}.difference(node.results)
            for inner in node.blocks:
                lines += self._define_inner(node, inner, others)
            expression = (self._control if node.blocks else self._operation)(node, others)
            is_list = node.blocks or node.op == "weighted_sums"
            names = _listed(map(self._name, node.results)) if is_list else self._name(*node.results)
            lines.append(f"{names} = {expression}")
            own.update(node.results)
            lines += [f"del {_listed(map(self._name, dead))}"] if (dead := own - after) else []
            own -= dead
        results = (self._unshared(give or self._name, x) for x in block.results)
        lines.append(f"return {_listed(results)}")
        return [f"def {self._name(block)}({', '.join(parameters)}):", *(f" {x}" for x in lines)]

    def _define_inner(self, node: Node, block: Block, live: set[Value]) -> list[str]:
        """A loop's body takes its free values too, since the loop may reorder the stack."""
        is_loop = node.op in LOOPS
        self._loose.update(x for x in block.parameters if not is_loop or self._is_constant(x))
        free = block.free if is_loop else []
        give = self._state if is_loop else self._expanded if self._compiles else None
        parameters = [*map(self._name, block.parameters + free)]
        lines = self._define(block, parameters, live.union(free), give)
        for x, y in zip(node.results, block.results, strict=True):
            is_handed_on = node.op == "repeat" or (not give and y in self._loose)
            self._loose.update([x] if is_handed_on or self._is_constant(x) else ())
        return lines

    def _control(self, node: Node, live: set[Value]) -> str:
        """The call of the method of `Control` that has the node's name."""
        arguments = [*map(self._name, node.blocks)]
        if node.op == "branch":
            live = live.union(node.reads())
            arguments += (_listed(sorted(map(self._name, live & x))) for x in self._worth_reading)
            arguments += map(self._text, node.args)
        elif node.op in LOOPS:
            count = [] if node.op == "fold" else node.args[:1]
            arguments.append(_listed(map(self._name, node.blocks[0].free)))
            state = (self._unshared(self._state, x) for x in node.args[len(count) :])
            arguments.append(_listed(state))
            arguments += map(self._text, [*count, node.data])
        else:
            arguments += (self._unshared(self._text, x) for x in node.args)
        return f"control.{node.op}({', '.join(arguments)})"

    def _operation(self, node: Node, live: set[Value]) -> str:
        op, (result, *_), namespace = node.op, node.results, self.namespace
        given, expanded = (", ".join(map(text, node.args)) for text in (self._text, self._expanded))
        is_loose = any(x in self._loose for x in node.args)
        hands_on = op == "broadcast" or (is_loose and op in _HANDING_ON)
        is_view = op in _VIEWS or (hands_on and not self._views.isdisjoint(node.args))
        if is_view and not self._is_constant(result):
            self._views.add(result)
        if op in ("broadcast", "limit"):
            self._loose.add(result)
            return given or "control.limit"
        if op == "plus_diagonal":
            x, diagonal = self._expanded(node.args[0]), self._text(node.args[1])
            if not self._views.isdisjoint([*live, *node.args]):
                return f"{self._global(namespace.plus_diagonal)}({x}, {diagonal})"
            others = _listed(sorted(map(self._name, live)))
            return f"control.plus_diagonal({x}, {diagonal}, {others})"
        if node in self._basis_of:
            return self._in_basis(self._basis_of[node], node, expanded)
        if op == "matmul":
            is_square = node.args[0].shape == node.args[1].shape == MATRIX
            return f"control.{'multiply_add' if is_square else 'matmul'}({expanded})"
        function = self._global(OPERATORS.get(op) or getattr(namespace, op))
        if op in _VIEWS and not self._is_constant(result):
            return f"{function}({expanded})"
        if is_loose and op in ON_CONSTANTS:
            self._loose.add(result)
            if not self._is_constant(result):
                return f"{self._global(partial(_folding, op))}({function}, {given})"
            rounded = _in_single if self._is_single else _in_double
            return f"{self._global(rounded)}({self._global(ON_CONSTANTS[op])}({given}))"
        if self._is_constant(result):
            self._loose.add(result)
            return f"control.number({function}({expanded}))"
        return f"{function}({expanded})"

    # The matrices that weighted sums share are kept side by side, and products are made in place.

    def _find_bases(self, block: Block) -> None:
        bases: dict[Any, dict[Value, int]] = {}
        for node in (x for x in block.nodes if x.op == "weighted_sums"):
            members = bases[node.data[0]] = self._members.setdefault(node.data[0], {})
            for x in node.args:
                members.setdefault(x, len(members))
            self._basis_of[node] = node.data[0]
        for basis, members in bases.items():
            products = (x for x in block.nodes if x.op == "matmul" and x.results[0] in members)
            self._basis_of |= {x: basis for x in products if _are_square(members)}

    def _reads(self, node: Node) -> set[Any]:
        return {*node.reads(), self._basis_of.get(node)}

    def _fill(self, basis: Any, node: Node, own: set[Any]) -> list[str]:
        """The lines that make the basis, and put into it what this node needs."""
        name, members, lines = self._name(basis), self._members[basis], []
        if basis not in own:
            lines.append(f"{name} = control.basis({len(members)}, {_are_square(members)})")
            own.add(basis)
        for x in node.args if node.op == "weighted_sums" else ():
            if self._basis_of.get(x.node) != basis and (basis, x) not in self._placed:
                lines.append(f"{name}.put({members[x]}, {self._expanded(x)})")
                self._placed.add((basis, x))
        return lines

    def _in_basis(self, basis: Any, node: Node, arguments: str) -> str:
        members = self._members[basis]
        if node.op == "matmul":
            return f"{self._name(basis)}.product({members[node.results[0]]}, {arguments})"
        used = [*members][: 1 + max(members[x] for x in node.args)]
        weights = (dict(zip(node.args, row, strict=True)) for row in node.data[1])
        rows = tuple(tuple(own.get(x, 0.0) for x in used) for own in weights)
        return f"{self._name(basis)}.weighted_sums({self._global(rows)})"


def _are_square(members: Iterable[Value]) -> bool:
    return next(iter(members)).shape == MATRIX


def _listed(names: Iterable[str]) -> str:
    return f"[{', '.join(names)}]"


def _folding(op: str, function: Callable[..., Any], *args: Any) -> Any:
    return function(*args) if (known := folded(op, args)) is None else known


def _in_double(number: Any) -> Any:
    return number if type(number) in CONSTANTS else number.item()


def _in_single(number: Any) -> Any:
    """Rounded as an array's entry would be, so that it overflows and underflows alike."""
    kind = type(number := _in_double(number))
    return kind(_TO_SINGLE[kind](number))
