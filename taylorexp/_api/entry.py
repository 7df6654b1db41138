"""What a library needs done around a whole public function."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, Literal, ParamSpec, TypeVar

from numpy import ndarray

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def entry(
    *stacks: int, chunkwise: bool = True, compiles: Literal["", "usually", "always"] = "usually"
) -> Callable[[Callable[Parameters, Result]], Callable[Parameters, Result]]:
    """The arguments at these positions are stacks of matrices.

    Dask's chunks and PyTorch's shards are taken one by one, if the function works `chunkwise`.
    It `compiles` to one graph of PyTorch's: "usually" leaves out the transforms of `torch.func`.
    """
    first, last, traits = stacks[0], stacks[-1], (stacks, chunkwise, compiles)

    def decorate(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
        @wraps(function)
        def public(*args: Parameters.args, **options: Parameters.kwargs) -> Result:
            a: Any = args[first] if len(args) > last else None
            if type(a) is ndarray:
                return function(*args, **options)
            torch = sys.modules.get("torch")
            if torch is not None and isinstance(a, (torch.Tensor, torch.fx.Proxy)):
                import taylorexp._backends.torch.entry as torch_entry  # quicker than `from`

                return torch_entry.call(public, function, traits, args, options)
            if (cupy := sys.modules.get("cupy")) is not None and isinstance(a, cupy.ndarray):
                from .._backends.cupy import working_on

                with working_on(a):
                    return function(*args, **options)
            may_be_chunked = chunkwise and "dask.array" in sys.modules
            if may_be_chunked and any(
                x.__module__.startswith("dask.array") for x in type(a).__mro__
            ):
                from .._backends.dask import map_chunks

                return map_chunks(public, stacks, args, options)
            return function(*args, **options)

        # A compiler counts its compilations for each code object, and gives up after a few.
        made: Any = public
        made.__code__ = made.__code__.replace(co_name=function.__name__)
        return public

    return decorate
