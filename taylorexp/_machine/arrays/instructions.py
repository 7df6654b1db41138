"""A trace as lists of calls on a library's stacks, worked out once for all its runs.

A value may be held loosely: as a Python constant, or as an array that only broadcasts to its shape.
That spares the work on what a branch has left trivial, such as a shift of zero.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

from ..trace import CONSTANTS, FUNCTIONS, MATRIX, OPERATORS, Block, Node, Value, folded, uses
from .words import Words

# These take the run itself, and are the interpreter's.
_OF_THE_RUN = (
    "branch",
    "repeat",
    "iterate",
    "fold",
    "underflowing",
    "matmul",
    "weighted_sums",
    "limit",
    "mark",
)
_NEW = "matmul", "add", "multiply", "weighted_sums"


class Instruction(NamedTuple):
    node: Node
    function: Callable[..., Any] | None  # None if the interpreter has it
    arguments: Callable[[dict[Any, Any]], tuple[Any, ...]]
    loose: list[int]  # the arguments to be made whole arrays first
    dead: list[Value]  # afterwards


class Instructions:
    """A run's values start as the `constants`. `members` lists the matrices of each basis."""

    def __init__(self, body: Block, words: Words) -> None:
        self.words, self._uses = words, Counter(uses(body))
        self.constants: dict[Any, Any] = {}
        self.of_block: dict[Block, tuple[list[Instruction], set[Value]]] = {}  # and what it leaves
        self.members: dict[Any, list[Value]] = {}
        self.basis_of: dict[Value, Any] = {}
        self.loose: set[Value] = set()
        self._add(body)

    def _add(self, block: Block) -> None:
        made = [x for node in block.nodes if (x := self._instruction(node, block.nodes))]
        live = {*block.free, *block.results, *self.constants}
        for node, *_, dead in reversed(made):
            dead += {*node.reads(), *node.results} - live
            live.update(dead)
        self.of_block[block] = made, {*block.results}.difference(block.free, self.constants)
        for name in {node.data[0] for node in block.nodes if node.op == "weighted_sums"} & {
            *self.members
        }:
            self.basis_of |= {x: name for x in self.members[name] if x.node in block.nodes}

    def _instruction(self, node: Node, siblings: list[Node]) -> Instruction | None:
        op, result = node.op, node.results[0]
        keys = [x if isinstance(x, Value) else (node, k) for k, x in enumerate(node.args)]
        self.constants |= {key: x for key, x in zip(keys, node.args, strict=True) if key is not x}
        loose = [k for k, x in enumerate(node.args) if x in self.loose]
        for block in node.blocks:
            self.loose.update(block.parameters if op == "underflowing" else ())
            self._add(block)
            pairs = zip(node.results, block.results, strict=True)
            self.loose.update(
                x
                for x, y in pairs
                if op in ("repeat", "iterate") or (y in self.loose and op != "fold")
            )
        function: Any = None
        if op == "broadcast":
            self.loose.add(result)
            if not isinstance(node.args[0], Value):
                self.constants[result] = node.args[0]
                return None
            function, loose = lambda x: x, []
        elif op in OPERATORS or op in FUNCTIONS:
            function = OPERATORS.get(op) or getattr(self.words, op)
            if loose:
                function, loose = partial(_folding, op, function), []
                self.loose.add(result)
        elif op == "plus_diagonal":
            x, loose = node.args[0], [k for k in loose if k == 0]
            # It may be overwritten if it is made here, as a new array, for this use alone.
            is_new = x.node in siblings and x.node.op in _NEW and x not in self.loose
            overwrite = is_new and self._uses[x] == 1
            function = partial(self.words.plus_diagonal, overwrite=overwrite)
        elif op == "weighted_sums" and result.shape != MATRIX:
            return Instruction(node, None, _getter(keys), loose, [])
        elif op == "weighted_sums":
            known = self.members.setdefault(node.data[0], [])
            known += [x for x in dict.fromkeys(node.args) if x not in known]
        elif op not in _OF_THE_RUN:
            function = getattr(self.words, op)
        if op == "limit":
            self.loose.add(result)
        return Instruction(node, function, _getter(keys), [] if node.blocks else loose, [])


def _getter(keys: list[Any]) -> Callable[[dict[Any, Any]], tuple[Any, ...]]:
    if len(keys) != 1:
        return itemgetter(*keys) if keys else lambda _: ()
    return lambda values: (values[keys[0]],)


def _folding(op: str, function: Callable[..., Any], *args: Any) -> Any:
    for x in args:
        if type(x) in CONSTANTS:
            return function(*args) if (known := folded(op, args)) is None else known
    return function(*args)
