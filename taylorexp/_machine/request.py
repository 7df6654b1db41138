"""What a caller asks of an engine, and what comes back."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

from .._schemes.ladder import DOUBLE, SINGLE, Ladder, Precision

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


class Request(NamedTuple):
    tol: float | None = None
    method: str = "auto"
    max_norm: float | None = None
    engine: str = "auto"
    minus_identity: bool = False
    k: int = 0  # of φ_k, or of a geometric sum


class Function:
    """A function that is computed by scaling, for every engine and library.

    `steps(ops, request, scaled, *directions)` is the portable engine's part, and `body(machine)`
    the kernels'. Each gives a jet, and for each member which matrices had valid input (None: all).
    A function has a `derivative` if both take a direction. It then gets PyTorch's operator, whose
    arguments are the `options` of the request; saved programs name them, so only add to the end.
    One that `unrolls` gets a CPU kernel for each tiny size too. `of_numbers(xp, request, x)` is the
    function of single numbers, for a diagonal.
    """

    def __init__(
        self,
        name: str,
        ladder: Callable[[Request, Precision], Ladder],
        steps: Callable[..., tuple[list[Array], list[Array | None]]],
        body: Callable[[Any], tuple[list[Any], list[Any]]] | None = None,
        *,
        of_numbers: Callable[[Any, Request, Array], Array] | None = None,
        shifts: bool = False,
        derivative: bool = False,
        unrolls: bool = False,
        options: tuple[str, ...] = (),
    ) -> None:
        self.name, self.ladder, self.steps, self.body = name, ladder, steps, body
        self.shifts, self.derivative, self.unrolls = shifts, derivative, unrolls
        self.of_numbers, self.options = of_numbers, options

    def __repr__(self) -> str:
        return self.name


class Outcome(NamedTuple):
    """`jet` is f(A), then L(A, E) if a direction was given.

    `overflowed` says that valid input gave a result that is not finite. An engine that would have
    to read from a device to know leaves it False.
    """

    jet: list[Array]
    overflowed: bool = False


class Job(NamedTuple):
    """All that a public function does between its checks and its delivery, for a compiler to wrap.

    `work(backend, request, *arrays)` gives an `Outcome`, of the arrays' dtype unless it `is_real`,
    and `shapes` of theirs gives the shapes of that. Saved programs hold the name and the arrays.
    One that `adapts` saves work by reading the data. It `stands_alone` for a request if it then
    reads nothing, and needs no operator.
    """

    name: str
    work: Callable[..., Outcome]
    shapes: Callable[..., list[Shape]] = lambda a, *_: [a]
    is_real: bool = False
    adapts: bool = False
    stands_alone: Callable[[Request], bool] = lambda _: False

    @staticmethod
    def of(function: Function) -> Job:
        return Job(
            function.name,
            lambda backend, request, a: backend.compute(function, request, a),
            stands_alone=lambda request: request.max_norm is not None,
        )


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
