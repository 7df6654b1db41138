"""What a caller asks of an engine, and what comes back."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._language.program import Options
from .._language.status import Status
from .._schemes.ladder import DOUBLE, SINGLE, Precision

# The Array API has no type of its own yet.
Array: TypeAlias = Any
Shape: TypeAlias = tuple[int, ...]

ENGINES = ("auto", "portable", "fused")
# The precision and the number of real parts of each dtype that the engines work in.
WORKING_KINDS = {
    "float32": (SINGLE, 1),
    "float64": (DOUBLE, 1),
    "complex64": (SINGLE, 2),
    "complex128": (DOUBLE, 2),
}
# The significant bits of each half-precision dtype. These are computed in float32.
HALF_BITS = {"float16": 11, "bfloat16": 8}


class Request(NamedTuple):
    """`options` are a program's own, by name. One that is left out has its default.

    The option `may_overflow` is no program's. It says that the caller expects overflow, and is not
    to be warned of it. Nor is `quiet`, which says the same of a matrix that stays flagged.
    """

    max_norm: float | None = None
    engine: str = "auto"
    options: Options = ()

    @property
    def unreported(self) -> Status:
        """The statuses that the caller is not to be warned of."""
        return Status.INVALID | Status.OVERFLOW * (("may_overflow", True) in self.options)

    def with_options(self, **more: Any) -> Request:
        return self._replace(options=tuple({**dict(self.options), **more}.items()))


def norm_limit(max_norm: float | None, n: int, precision: Precision) -> float:
    """The largest computed norm that counts as within `max_norm`.

    It allows for n rounding errors in the caller's sum of a column, n in ours, and a few more.
    """
    if max_norm is None:
        return math.inf
    limit = max_norm * (1 + (2 * n + 8) * 2.0**-precision.bits)
    return limit if limit / 2 < 2.0 ** (precision.max_exponent - 1) * (1 - 2.0**-23) else math.inf


# Every remedy and no warning, in derivatives and compiled code too.
QUIET = Request().with_options(may_overflow=True, quiet=True)


class Run(NamedTuple):
    """What an engine returns: the outputs, and the `Status` of each matrix of the flat stack.

    `statuses` is None if all are OK, and on a route that may not read.
    """

    outputs: list[Array]
    statuses: np.ndarray | None = None


class Outcome(NamedTuple):
    """The outputs after the remedies, and the union of the statuses that the user is to hear of."""

    outputs: list[Array]
    status: Status = Status.OK


class Job(NamedTuple):
    """All that a public function does between its checks and its delivery, for a compiler to wrap.

    `work(backend, request, *arrays)` gives an `Outcome`, of the arrays' dtype unless it `is_real`,
    and `shapes` of theirs gives the shapes of that. Saved programs hold the name and the arrays.
    One that `adapts` saves work by reading the data. One that `stands_alone` reads nothing,
    and needs no operator.

    `gradients(backend, request, wanted, outcome, upstream, *arrays)` is a rule of its own for those
    of the arrays. Where it gives None, the library differentiates the work.
    """

    name: str
    work: Callable[..., Outcome]
    shapes: Callable[..., list[Shape]] = lambda a, *_: [a]
    is_real: bool = False
    adapts: bool = False
    stands_alone: bool = False
    gradients: Any = None


class UnreadableError(TypeError):
    """A transform is tracing the call, so the arrays have no values."""

    def __init__(self, transforms: str = "a transform") -> None:
        super().__init__(
            f"under {transforms} the norms cannot be read; "
            "pass max_norm, a bound on the 1-norm of every matrix"
        )


class NoKernelError(RuntimeError):
    """There is no fused kernel for this request; the message says why."""


class BrokenKernelError(NoKernelError):
    """There should be one, but it could not be built, or failed."""


class CapturingError(RuntimeError):
    def __init__(self) -> None:
        super().__init__(
            "while a CUDA graph is being captured, this call needs max_norm, a bound on the "
            "1-norms; or, for a size that the kernel serves, warm up with one such call beforehand"
        )


def not_dense(what: str, conversion: str) -> TypeError:
    return TypeError(
        f"{what} must be made dense with .{conversion}(). "
        "For exp(A) b, expm_multiply takes a sparse A as it is"
    )


# NumPy takes as long over this as over ten operations. Two libraries' dtypes must not be compared.
@lru_cache(maxsize=32, typed=True)
def name_of(dtype: Any) -> str:
    """In any library, such as "float32"."""
    return str(dtype).rpartition(".")[2]
