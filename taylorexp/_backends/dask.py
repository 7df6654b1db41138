"""Dask: a public function applied lazily to each chunk of whole matrices."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array

from .._engines.threads import single_threaded
from . import library_of, two_libraries


def map_chunks(
    function: Callable[..., Any],
    stacks: Sequence[int],
    args: Sequence[Any],
    options: dict[str, Any],
) -> Any:
    arrays = [_whole_matrices(args[position]) for position in stacks]
    others = [None if position in stacks else x for position, x in enumerate(args)]
    if any(isinstance(x, da.Array) for x in [*others, *options.values()]):
        raise TypeError("only the matrices can be Dask arrays; load the rest with .compute()")
    if options.get("paired"):
        raise TypeError("paired=True takes no Dask array; write expm(t[..., None, None] * a)")
    # An axis of times comes before the batch axes, where Dask wants it after them.
    leading = np.ndim(options.get("t", 0))
    call = partial(_on_chunks, function, stacks, others, options, leading)

    # A call on empty stacks raises every error of the arguments now, and shows what comes out.
    if arrays[0].ndim < 2 or arrays[0].shape[-1] != arrays[0].shape[-2]:
        call(*(np.broadcast_to(np.zeros((), x.dtype), x.shape) for x in arrays))
    probe = call(*map(_empty_stack, arrays))
    several = isinstance(probe, tuple)
    if any(0 in x.shape[-2:] for x in arrays):
        # Dask cannot size empty matrices, and there is nothing in them to load.
        empty = (np.zeros(x.shape, x.dtype) for x in arrays)
        result = _on_chunks(function, stacks, others, options, 0, *empty)
        return _like(probe, map(da.asarray, result)) if several else da.asarray(result)
    outputs = probe if several else (probe,)
    sizes = {
        f"o{k}_{axis}": x.shape[axis] for k, x in enumerate(outputs) for axis in range(1, x.ndim)
    }
    taken = [[f"i{k}_{axis}" for axis in range(min(x.ndim, 2))] for k, x in enumerate(arrays)]
    given = [[f"o{k}_{axis}" for axis in range(1, x.ndim)] for k, x in enumerate(outputs)]
    result = _apply(call, taken, given, arrays, probe, sizes)
    if several:
        return _like(probe, result)
    return result.transpose((result.ndim - 1, *range(result.ndim - 1))) if leading else result


def _apply(call: Any, taken: Any, given: Any, arrays: Any, meta: Any, sizes: dict[str, int]) -> Any:
    """`taken` and `given` name the core axes of each argument and result."""
    if isinstance(meta, tuple) and dask.config.get("array.query-planning", False):
        # Its gufuncs cannot give several results, so each takes a call of its own.
        return [
            _apply(partial(_member, call, k), taken, given[k : k + 1], arrays, x, sizes)
            for k, x in enumerate(meta)
        ]
    signature = "->".join(",".join(f"({','.join(x)})" for x in side) for side in (taken, given))
    return da.apply_gufunc(
        call, signature, *arrays, meta=meta, output_sizes=sizes, allow_rechunk=True
    )


def _member(call: Callable[..., Any], index: int, *chunks: Any) -> Any:
    return call(*chunks)[index]


def _like(model: tuple[Any, ...], members: Any) -> tuple[Any, ...]:
    return getattr(model, "_make", tuple)(members)


def _whole_matrices(x: Any) -> Any:
    if not isinstance(x, da.Array):
        raise two_libraries("dask", library_of(x))
    if any(math.isnan(size) for size in x.shape):
        raise ValueError("the Dask array's shape is unknown; call .compute_chunk_sizes() first")
    if all(blocks == 1 for blocks in x.numblocks[-2:]):
        return x
    # Joining the pieces of a matrix must not make the chunks larger than the user had them.
    limit = max(math.prod(map(max, x.chunks)), math.prod(x.shape[-2:])) * x.dtype.itemsize
    chunks = ["auto" if axis < x.ndim - 2 else -1 for axis in range(x.ndim)]
    return x.rechunk(tuple(chunks), block_size_limit=limit)


def _empty_stack(x: Any) -> Any:
    shape = x.shape if x.ndim < 2 else (0, *x.shape[-2:])
    return np.zeros_like(meta_from_array(x), shape=shape)


def _on_chunks(
    function: Callable[..., Any],
    stacks: Sequence[int],
    others: Sequence[Any],
    options: dict[str, Any],
    leading: int,
    *chunks: Any,
) -> Any:
    given = dict(zip(stacks, chunks, strict=True))
    # Dask's own threads and processes already fill the cores.
    with single_threaded():
        result = function(*(given.get(k, x) for k, x in enumerate(others)), **options)
    return np.moveaxis(result, 0, -1) if leading else result
