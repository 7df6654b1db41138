"""What a library needs done around a whole public function."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from numpy import ndarray

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def entry(
    *stacks: int, chunkwise: bool = True, compiles: bool = False
) -> Callable[[Callable[Parameters, Result]], Callable[Parameters, Result]]:
    """The arguments at these positions are stacks of matrices.

    Dask's are taken lazily, if the function works `chunkwise`. CuPy's device is made current.
    `torch.compile` is kept out of a function, unless it `compiles` to one graph.
    """
    first, last = stacks[0], stacks[-1]

    def decorate(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
        @wraps(function)
        def public(*args: Parameters.args, **options: Parameters.kwargs) -> Result:
            a: Any = args[first] if len(args) > last else None
            if (kind := type(a)) is ndarray:
                return function(*args, **options)
            module = kind.__module__
            if module == "cupy":
                from .._backends.cupy import working_on

                with working_on(a):
                    return function(*args, **options)
            if chunkwise and module.startswith("dask.array"):
                from .._backends.dask import map_chunks

                return map_chunks(public, stacks, args, options)
            if not compiles and module.partition(".")[0] == "torch":
                from .._backends.torch import outside_the_compiler

                return outside_the_compiler(function)(*args, **options)
            return function(*args, **options)

        return public

    return decorate
