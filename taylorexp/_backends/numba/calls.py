"""Calling a kernel from compiled code."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from .linking import DTYPES, FUNCTIONS, INTERRUPTED, LENGTHS, key_of

_key_of = register_jitable(key_of)
_find, _ask_python, _call = (
    types.ExternalFunction(f"taylorexp_{name}", types.int64(*[types.int64] * count))
    for name, count in (("find", 1), ("find_record", 3), ("call", 5))
)


def kind_of(function: str, dtype: Any) -> int:
    return 4 * (1 + [*FUNCTIONS].index(function)) + DTYPES.index(np.dtype(dtype).name)


@register_jitable
def run(
    kind: int, number: int, n: int, count: int, steps: int, addresses: Any, owners: Any
) -> None:
    """The `addresses` are those of contiguous operands, and then of outputs."""
    if count * n == 0:
        return
    kind, bits = kind + 256 * number, 1
    while count >> bits and bits < LENGTHS - 1:
        bits += 1
    record = _find(_key_of(kind, bits, n)) or _ask_python(kind, bits, n)
    if record == INTERRUPTED:
        _interrupt()
    if not record:
        raise RuntimeError("taylorexp in compiled code needs the fused CPU kernel")
    answer = _call(record, _address_of(addresses), count, steps, 0)
    if answer == 0:
        raise MemoryError("there is no room for taylorexp's workspace")
    if answer == -2:
        _interrupt()
    if answer < 0:
        raise RuntimeError("taylorexp raised the exception above while it computed a matrix again")
    _keep_until_here(owners)


@intrinsic
def _address_of(typing: Any, fields: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = cgutils.alloca_once_value(builder, arguments[0])
        return builder.ptrtoint(place, context.get_value_type(types.int64))

    return types.int64(fields), write


@intrinsic
def _keep_until_here(typing: Any, arrays: Any) -> Any:
    """Numba frees an array after its last use, and taking its address is one."""
    return types.none(arrays), lambda context, *_: context.get_dummy_value()


@intrinsic
def _interrupt(typing: Any) -> Any:
    """Numba's own `raise` takes only an `Exception`."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        context.call_conv.return_user_exc(builder, KeyboardInterrupt, ())
        builder.position_at_end(builder.append_basic_block())
        return context.get_dummy_value()

    return types.none(), write
