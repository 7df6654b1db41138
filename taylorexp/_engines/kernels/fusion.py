"""Grouping a trace's operations into the passes that a kernel makes over its matrices.

An elementwise result is worked out inside whichever pass needs it. It is stored only if a product,
another block or a pass of another shape takes it.
"""

from __future__ import annotations

from typing import NamedTuple

from ..._language.trace import (
    COLUMN,
    FUNCTIONS,
    NUMBER,
    OPERATORS,
    Block,
    Kind,
    Node,
    Trace,
    Value,
    values_among,
    worked_out_from,
)

_VIEWS = "diagonal", "as_row"
_INLINE = {*OPERATORS, *FUNCTIONS, *_VIEWS, "broadcast", "plus_diagonal", "weighted_sums"}
_INLINE |= {"below_diagonal"}
REDUCTIONS = "norm", "min_off_diagonal", "sum", "min", "max"


class Pass(NamedTuple):
    """It stores some `values` of one shape, or else runs the `nodes`: reductions, or any one."""

    values: list[Value]
    nodes: list[Node]


class Fusion:
    """A target that `stores_factors` takes the operands of a product from storage alone."""

    def __init__(self, trace: Trace, stores_factors: bool) -> None:
        self._stored: set[Value] = set()
        self._mark(trace.body, stores_factors)

    def is_inline(self, x: Value) -> bool:
        inline = x.node is not None and x.node.op in _INLINE
        return inline and x.shape != NUMBER and x not in self._stored

    def sources(self, values: list[Value]) -> set[Value]:
        """The stored values that these are, or are worked out from."""
        met = worked_out_from(values, self.is_inline)
        return {x for x in met if x.shape != NUMBER and not self.is_inline(x)}

    def reads(self, step: Pass) -> set[Value]:
        nodes = step.nodes or [x.node for x in step.values if x.node]
        return self.sources([x for node in nodes for x in node.reads()]) - {*step.values}

    def passes(self, block: Block) -> list[Pass]:
        found = [Pass([], [])]
        for node in block.nodes:
            last = found[-1]
            if node.op in _INLINE and node.results[0].shape != NUMBER:
                for x in (x for x in node.results if x in self._stored):
                    if not (found[-1].values and found[-1].values[0].shape == x.shape):
                        found.append(Pass([], []))
                    found[-1].values.append(x)
            elif node.op in _INLINE or not node.args:
                # A number does not wait for a store, so it need not part two of them.
                found.insert(len(found) - bool(last.values), Pass([], [node]))
            elif last.nodes and self._can_join(last.nodes, node):
                last.nodes.append(node)
            else:
                found.append(Pass([], [node]))
        return [x for x in found if x.values or x.nodes]

    def _can_join(self, nodes: list[Node], node: Node) -> bool:
        """Reductions over one shape share a pass, unless one needs the result of another."""
        first = nodes[0]
        return (
            first.op in REDUCTIONS
            and node.op in REDUCTIONS
            and first.args[0].shape == node.args[0].shape
            and not any(x.node in nodes for x in worked_out_from(node.args, self.is_inline))
        )

    def _mark(self, block: Block, stores_factors: bool) -> None:
        self._store(block.results)
        for node in block.nodes:
            args = values_among(node.args)
            if (
                node.op in (*_VIEWS, "adjoint", "solve")
                or node.blocks
                or (node.op == "matmul" and stores_factors)
            ):
                self._store(args)
            elif node.results[0].is_matrix:
                self._store([x for x in args if x.shape == COLUMN])
            for inner in node.blocks:
                self._store(inner.free if node.op != "branch" else [])
                self._mark(inner, stores_factors)

    def _store(self, values: list[Value]) -> None:
        for x in values:
            if x.node and (x.kind == Kind.BOOL or x.shape[0] == "1"):  # no target stores these
                self._store(values_among(x.node.args) if self.is_inline(x) else [])
            else:
                self._stored.add(x)
