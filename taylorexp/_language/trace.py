"""A program written down as a list of operations, which every engine starts from."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._lazy import cached_property

# The rows and the columns of what belongs to one matrix of the stack.
Shape: TypeAlias = tuple[str, str]
NUMBER, COLUMN, MATRIX, WIDE = ("1", "1"), ("n", "1"), ("n", "n"), ("n", "m")


class Kind(IntEnum):
    BOOL = 0
    REAL = 1
    COMPLEX = 2


class Port(NamedTuple):
    """An operand or an output. A sequence has one value of this shape for each step of a fold."""

    shape: Shape
    is_sequence: bool = False


LOOPS = "repeat", "iterate", "fold"
OPERATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "less": operator.lt,
    "less_equal": operator.le,
    "logical_and": operator.and_,
    "logical_or": operator.or_,
}
# The other operations on single entries, as they act on constants.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("abs", "sqrt", "ceil", "exp", "expm1", "sin", "cos")},
    **{name: getattr(np, name) for name in ("real", "imag", "conj", "minimum", "maximum")},
    "where": lambda condition, yes, no: yes if condition else no,
    "clip": lambda x, low, high: low if x < low else high if x > high else x,
    "equal": operator.eq,
    "logical_not": operator.not_,
    "complex": complex,
    "ceil_log2": lambda x: np.ceil(np.log2(x)),
    "power_of_two": np.exp2,
}
# Python would raise on a division by zero.
ON_CONSTANTS = OPERATORS | FUNCTIONS | {"divide": np.divide}
CONSTANTS = {bool, float, complex}


class Value:
    """A number, a vector or a matrix, for each matrix of the stack."""

    def __init__(self, shape: Shape, kind: Kind, node: Node | None = None) -> None:
        self.shape, self.kind, self.node = shape, kind, node

    @property
    def is_matrix(self) -> bool:
        return "1" not in self.shape


class Node:
    """One operation. An argument is a `Value` or a Python constant."""

    def __init__(self, op: str, args: Sequence[Any], blocks: Sequence[Block], data: Any) -> None:
        self.op, self.args, self.blocks, self.data = op, [*args], [*blocks], data
        self.results: list[Value] = []

    def reads(self) -> list[Value]:
        return values_among(self.args) + [x for block in self.blocks for x in block.free]


class Block:
    """The body of a program, of a loop, or of one side of a branch."""

    def __init__(self, parameters: Sequence[Value] = ()) -> None:
        self.parameters = [*parameters]
        self.nodes: list[Node] = []
        self.results: list[Any] = []

    @cached_property
    def free(self) -> list[Value]:
        """The values that it takes from the blocks around it."""
        own = {*self.parameters, *(x for node in self.nodes for x in node.results)}
        read = [x for node in self.nodes for x in node.reads()] + values_among(self.results)
        return [x for x in dict.fromkeys(read) if x not in own]

    def walk(self) -> Iterator[Node]:
        for node in self.nodes:
            yield node
            for block in node.blocks:
                yield from block.walk()


class Trace:
    """The results of `body` are the outputs, whether the input is valid, and the matrix's doubt.

    A sequence that is an output is a result of the fold that makes it. Two traces are equal if
    they differ only in their `settings`, so they can share a kernel.
    """

    name = "a program"  # for the log

    def __init__(
        self, body: Block, settings: Sequence[float], operands: list[Port], outputs: list[Port]
    ) -> None:
        _prune(body, set())
        _fuse_addends(body, Counter(uses(body)))
        self.body, self.settings, self.operands, self.outputs = body, settings, operands, outputs
        self.counts = Counter(node.op for node in body.walk())
        doubt = body.results[-1].node
        self.may_doubt = not (doubt.op == "broadcast" and doubt.args == [0.0])
        # Whether it takes square matrices to as many, as a function and its derivative do.
        self.is_plain = operands == outputs == [Port(MATRIX)] * len(operands)

    @cached_property
    def text(self) -> str:
        return "\n".join([f"{self.operands} to {self.outputs}", *_lines(self.body, {}, "")])

    def __repr__(self) -> str:
        return self.text

    def __hash__(self) -> int:
        return hash(self.text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trace) and self.text == other.text


def values_among(items: Sequence[Any]) -> list[Value]:
    return [x for x in items if isinstance(x, Value)]


def worked_out_from(values: Sequence[Value], is_open: Callable[[Value], bool]) -> list[Value]:
    """These, and in turn the arguments of each that `is_open`."""
    met: dict[Value, None] = {}
    waiting = [*values]
    while waiting:
        if (x := waiting.pop()) not in met:
            met[x] = None
            waiting += values_among(x.node.args) if x.node and is_open(x) else ()
    return [*met]


def folded(op: str, args: Sequence[Any]) -> Any:
    """The result of an elementwise operation if its constant arguments settle it, else None.

    The caller must have silenced NumPy's floating-point warnings.
    """
    first, last = args[0], args[-1]
    if op == "where":
        return args[1 if first else 2] if type(first) is bool else None
    if type(first) in CONSTANTS and type(last) in CONSTANTS:
        result = ON_CONSTANTS[op](*args)
        return result if type(result) in CONSTANTS else result.item()
    constant, other = (first, last) if type(first) in CONSTANTS else (last, first)
    if type(constant) not in CONSTANTS or (op == "subtract" and constant is first):
        return None
    if constant == _NEUTRAL.get(op):
        return other
    return constant if op in ("logical_and", "logical_or") else None


_NEUTRAL = {"add": 0, "subtract": 0, "multiply": 1, "minimum": np.inf}
_NEUTRAL |= {"logical_and": True, "logical_or": False}


def _prune(block: Block, needed: set[Value]) -> None:
    """Drops the operations, and the results of branches, that nothing needs."""
    needed.update(values_among(block.results))
    kept = []
    for node in reversed(block.nodes):
        used = [k for k, x in enumerate(node.results) if x in needed]
        if not used:
            continue
        if node.op == "fold":  # the state stays, and the sequences that are used
            used = [k for k in range(len(node.results)) if k < node.data[0] or k in used]
        if node.op in ("branch", "fold"):
            owners: list[Any] = [node, *node.blocks]
            for owner in owners:
                owner.results = [owner.results[k] for k in used]
        for inner in node.blocks:
            _prune(inner, needed)
        needed.update(values_among(node.args))
        kept.append(node)
    block.nodes = kept[::-1]


def uses(block: Block) -> Iterator[Value]:
    """Each value, as often as it is read."""
    yield from values_among(block.results)
    for node in block.nodes:
        yield from values_among(node.args)
        for inner in node.blocks:
            yield from uses(inner)


def _fuse_addends(block: Block, counts: Counter[Value]) -> None:
    """Makes X @ Y + Z one operation, as BLAS has it."""
    products: dict[Value, Node] = {}
    for node in [*block.nodes]:
        if node.op == "add" and len(terms := values_among(node.args)) == 2:
            for x, addend in terms, terms[::-1]:
                if x in products and (x.shape, x.kind) == (addend.shape, addend.kind):
                    block.nodes.remove(product := products[x])
                    node.op, node.args = "matmul", [*product.args, addend]
                    break
        elif node.op == "matmul" and counts[node.results[0]] == 1 and len(node.args) == 2:
            products[node.results[0]] = node
        for inner in node.blocks:
            _fuse_addends(inner, counts)


def _lines(block: Block, names: dict[Value, str], indent: str) -> Iterator[str]:
    def named(items: Sequence[Any]) -> str:
        return ", ".join(names[x] if isinstance(x, Value) else repr(x) for x in items)

    def defined(values: Sequence[Value]) -> str:
        for x in values:
            names[x] = f"v{len(names)}"
        return ", ".join(f"{names[x]}: {x.kind.name.lower()} {'×'.join(x.shape)}" for x in values)

    yield f"{indent}given {defined(block.parameters)}"
    for node in block.nodes:
        data = "" if node.data is None else f" {node.data}"
        yield f"{indent}{defined(node.results)} = {node.op}({named(node.args)}){data}"
        for inner in node.blocks:
            yield from _lines(inner, names, indent + "  ")
    yield f"{indent}give {named(block.results)}"
