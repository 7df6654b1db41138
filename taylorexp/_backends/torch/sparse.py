"""Sparse tensors and operators on tensors, and the bridge from their gradients to autograd."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch.fx.node import map_aggregate
from torch.overrides import TorchFunctionMode

from ..._engines.portable.operations import Operations
from ..._engines.request import Array
from ..._lazy import cached_property
from ..._sparse.linear_maps import LinearMap, Operator, SparseMatrix
from . import private


class SparseTensor(SparseMatrix):
    """A sparse tensor in CSR, of which autograd sees only the stored values.

    Autograd's own rule for a sparse product would make a dense n × n tensor.
    """

    def __init__(self, ops: Operations, starts: Array, columns: Array, values: Array) -> None:
        # MKL would narrow the indices again for every product.
        index = torch.int32 if max(len(starts), len(values)) < 2**31 else torch.int64
        detached = _detached(values).contiguous()
        super().__init__(
            ops, starts.to(index).contiguous(), columns.to(index).contiguous(), detached
        )
        self.parameters = [values]

    @cached_property
    def matrix(self) -> Array:
        return _csr_tensor(self.starts, self.columns, self.values, self.n)

    def product(self, x: Array) -> Array:
        if x.shape[1] == 1:
            return torch.mv(self.matrix, x[:, 0])[:, None]
        return (self.matrix @ x).contiguous()

    def diagonal(self) -> Array:
        result = self.values.new_zeros(self.n)
        for rows, entries in self.blocks():
            own = _rows(self.starts[rows.start : rows.stop + 1]) + rows.start
            (found,) = (own == self.columns[entries]).nonzero(as_tuple=True)
            result[own[found]] = self.values[entries][found]
        return result

    def block_products(
        self, starts: Array, columns: Array, values: Array, right: Array, left: Array
    ) -> tuple[Array, Array]:
        terms = values * left.index_select(0, _rows(starts))
        forward = torch.mv(_csr_tensor(starts, columns, values, self.n), right)
        return forward, torch.zeros_like(right).index_add_(0, columns, terms)

    def adjoint(self) -> LinearMap:
        entries = self.columns, _rows(self.starts), self.values.conj()
        return SparseTensor(self.ops, *_canonical_csr(*entries, self.n))

    def gradients(self, left: Array, right: Array) -> Sequence[Array]:
        left, right = (x.movedim(0, 1).reshape(self.n, -1) for x in (left, right))
        if left.is_complex() and not self.is_complex:
            left, right = (x.contiguous().view(self.values.dtype) for x in (left, right))
        sampled = torch.sparse.sampled_addmm(self.matrix, left, right.mH.resolve_conj(), beta=0)
        return [sampled.values()]


def sparse_tensor(ops: Operations, a: Array, dtype: Any) -> SparseTensor:
    """Convert a tensor of any sparse layout to canonical CSR, keeping its values differentiable."""
    if a.dense_dim():
        raise ValueError("a tensor with dense axes must be converted with .to_dense().to_sparse()")
    n = a.shape[0]
    if a.layout == torch.sparse_coo:
        a = a.to(dtype).coalesce()
        rows, columns = a.indices()
        return SparseTensor(ops, _starts(rows, n), columns, a.values())

    if a.layout == torch.sparse_csr and _is_canonical(a.crow_indices(), a.col_indices()):
        values = private.stored_values(a).to(dtype)
        return SparseTensor(ops, a.crow_indices(), a.col_indices(), values)
    coordinates = _coordinates(a)
    if a.layout != torch.sparse_csr and a.is_leaf and a.requires_grad:
        values = _LeafValues.apply(a, *coordinates)
    else:
        values = private.stored_values(a).flatten()
    return SparseTensor(ops, *_canonical_csr(*coordinates, values.to(dtype), n))


def _coordinates(a: Array) -> tuple[Array, Array]:
    """Return the row and the column of each value that a compressed tensor stores."""
    if a.layout in (torch.sparse_csr, torch.sparse_bsr):
        rows, columns = _rows(a.crow_indices()), a.col_indices()
    else:
        rows, columns = a.row_indices(), _rows(a.ccol_indices())
    if (values := a.detach().values()).ndim == 3:
        down, across = (torch.arange(size, device=a.device) for size in values.shape[1:])
        rows = (rows[:, None, None] * len(down) + down[:, None]).expand_as(values)
        columns = (columns[:, None, None] * len(across) + across).expand_as(values)
    return rows.flatten(), columns.flatten()


class _LeafValues(torch.autograd.Function):
    """Extracts a leaf's stored values, and gives it a gradient in COO.

    PyTorch cannot put a CSC, BSR or BSC tensor in `.grad`.
    """

    @staticmethod
    def forward(ctx: Any, a: Array, rows: Array, columns: Array) -> Array:
        ctx.coordinates, ctx.shape = torch.stack([rows.long(), columns.long()]), a.shape
        return a.detach().values().flatten().clone()

    @staticmethod
    def backward(ctx: Any, upstream: Array) -> tuple[Array, None, None]:
        gradient = torch.sparse_coo_tensor(
            ctx.coordinates, upstream, ctx.shape, check_invariants=False
        )
        return gradient.coalesce(), None, None


def _is_canonical(starts: Array, columns: Array) -> bool:
    """Return whether the columns strictly rise along each row. On the CPU, NumPy is quicker."""
    rises = columns.new_ones(len(columns) + 1, dtype=torch.bool)
    if columns.is_cpu:
        starts, columns, rises = (x.numpy() for x in (starts, columns, rises))
    rises[1:-1] = columns[1:] > columns[:-1]
    rises[starts] = True
    return bool(rises.all())


def _canonical_csr(
    rows: Array, columns: Array, values: Array, n: int
) -> tuple[Array, Array, Array]:
    """Return the CSR arrays of the given entries, sorted and with duplicates summed."""
    flat, which = torch.unique(rows.long() * n + columns, return_inverse=True)
    sums = values.new_zeros(len(flat)).index_add(0, which, values)
    return _starts(flat // n, n), flat % n, sums


def _starts(rows: Array, n: int) -> Array:
    """Return the CSR row pointers, given the row of each entry."""
    return torch.nn.functional.pad(torch.bincount(rows, minlength=n).cumsum(0), (1, 0))


def _rows(starts: Array) -> Array:
    """Return the row of each entry, given the CSR row pointers."""
    return torch.repeat_interleave(starts.diff())


def _csr_tensor(starts: Array, columns: Array, values: Array, n: int) -> Array:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        size = len(starts) - 1, n
        return torch.sparse_csr_tensor(starts, columns, values, size, check_invariants=False)


class _DetachedTensors(TorchFunctionMode):
    """A mode that replaces tensors that require gradients with detached ones, in every call.

    `pairs` maps each tensor to its replacement. If it is not given, the mode collects every such
    tensor that it meets.
    """

    def __init__(self, pairs: dict[Array, Array] | None = None) -> None:
        super().__init__()
        self.pairs, self.collects = pairs or {}, pairs is None

    def __torch_function__(self, function: Any, _: Any, args: Any = (), options: Any = None) -> Any:
        args, options = map_aggregate((args, options or {}), self._swapped)
        return function(*args, **options)

    def _swapped(self, x: Any) -> Any:
        if not isinstance(x, torch.Tensor) or not x.requires_grad:
            return x
        return self.pairs.setdefault(x, x.detach()) if self.collects else self.pairs.get(x, x)


def _other_leaves(y: Array, known: Sequence[Array]) -> list[Array]:
    """Return the leaves of the graph of `y` that are found without passing a `known` tensor."""
    edges = [torch.autograd.graph.get_gradient_edge(x) for x in known if x.grad_fn]
    seen, leaves = {(x.node, x.output_nr) for x in edges}, []
    waiting = [(y.grad_fn, y.output_nr)]
    while waiting:
        if (edge := waiting.pop())[0] is None or edge in seen:
            continue
        seen.add(edge)
        waiting += edge[0].next_functions
        if (leaf := getattr(edge[0], "variable", None)) is not None:
            leaves += [leaf] * all(leaf is not x for x in known)
    return leaves


def _zero_gradient(index: int, gradients: Sequence[Array]) -> tuple[Array, ...]:
    """Return the gradients with the one at `index` set to zero."""
    return tuple(x * 0 if k == index and x is not None else x for k, x in enumerate(gradients))


class TensorOperator(Operator):
    """An operator on tensors, whose adjoint and parameters' gradients come from autograd."""

    def prepare_for_gradients(self, like: Array) -> None:
        """Find the tensors that the operator uses, and save a product to detect later changes."""
        self._probe = torch.arange(like.numel(), device=like.device).view(like.shape).cos()
        self._probe = self._probe.to(like.dtype)
        with torch.no_grad(), _DetachedTensors() as found:
            self._probe_product = self.unchecked_product(self._probe)
        # TorchScript calls nothing that a mode can see, but leaves its trail in autograd's graph.
        with _DetachedTensors(found.pairs):
            product = self.unchecked_product(self._probe)
        self.parameters = [*found.pairs, *_other_leaves(product, list(found.pairs))]

    def adjoint(self) -> LinearMap:
        change = (self.unchecked_product(self._probe) - self._probe_product).abs().max()
        # The 8 bits allow for products that do not repeat exactly. Heuristic.
        if change > self._probe_product.abs().max() * 2.0 ** (8 - self.ops.precision(change).bits):
            raise RuntimeError(
                "the operator has changed since the call, and the backward pass needs it as it "
                "was; make a new one for each call, which holds its own values"
            )

        def multiply(upstream: Array) -> Array:
            if self.is_declared_real and self.is_complex:
                return torch.complex(vjp(upstream, 1), vjp(upstream, -1j))
            return vjp(upstream, 1)

        def vjp(upstream: Array, phase: complex) -> Array:
            with torch.enable_grad():
                x = torch.zeros_like(upstream, requires_grad=True)
                if not (y := self.multiply(x)).requires_grad:
                    raise RuntimeError("a gradient needs an operator that autograd can follow")
            upstream = phase * upstream.to(y.dtype)
            return torch.autograd.grad(y, x, upstream, retain_graph=True)[0]

        adjoint = copy.copy(self)
        # The bound is for the 1-norm of the operator, which is not that of its adjoint.
        adjoint.multiply, adjoint.checks_bound = multiply, False
        return adjoint

    def gradients(self, left: Array, right: Array) -> Sequence[Array]:
        copies = {x: x.detach().requires_grad_() for x in self.parameters}
        with torch.enable_grad(), _DetachedTensors(copies):
            pairs = zip(left, right, strict=True)
            total: Array = sum((x.conj() * self.unchecked_product(y)).sum().real for x, y in pairs)
        # TorchScript, or a user's own autograd Function, is handed the tensor itself.
        inputs = [x for pair in copies.items() for x in pair]
        found: Sequence[Array] = [None] * len(inputs)
        if total.requires_grad:
            with ExitStack() as hooks:
                # One may be made from another, and the caller's backward pass covers that path.
                for x in self.parameters:
                    if x.grad_fn:
                        hooks.enter_context(
                            x.grad_fn.register_prehook(partial(_zero_gradient, x.output_nr))
                        )
                found = torch.autograd.grad(total, inputs, retain_graph=True, allow_unused=True)
        return [
            sum((x for x in found[2 * k : 2 * k + 2] if x is not None), torch.zeros_like(tensor))
            for k, tensor in enumerate(self.parameters)
        ]


class WithGradients(torch.autograd.Function):
    """Runs `value` outside autograd, and calls `gradients` for the backward pass."""

    @staticmethod
    def forward(ctx: Any, value: Callable[..., Array], gradients: Any, *arrays: Array) -> Array:
        result = value(*map(_detached, arrays))
        ctx.gradients = gradients
        ctx.save_for_backward(result, *arrays)
        return result

    @staticmethod
    def backward(ctx: Any, upstream: Array) -> tuple[Array | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "with a sparse matrix or an operator, expm_multiply cannot be differentiated "
                "twice, so it takes no create_graph=True"
            )
        result, *arrays = map(_detached, ctx.saved_tensors)
        return (
            None,
            None,
            *ctx.gradients(result, _detached(upstream), ctx.needs_input_grad[2:], *arrays),
        )


def _detached(x: Array) -> Array:
    """Return `x` detached from autograd, with any lazy conjugation or negation carried out."""
    return x.detach().resolve_conj().resolve_neg()
