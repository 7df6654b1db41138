"""What the integrators share: checking the problem, and moving the state by an exponential."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._api.operands import Operands, accept_beside, as_columns, batch_shape, check_square
from .._backends import backend_of
from .._engines.request import Array, Request, UnreadableError
from .._engines.rules import has_decayed
from .._engines.warning import warn
from .._functions import EXPONENTIAL


class Factor(NamedTuple):
    """e^Ω as diag(ones) + rest: step after step, X + (e^Ω - I) X is rounded less than e^Ω X."""

    ones: Array | None  # None for all ones
    rest: Array


class Step(NamedTuple):
    """Python numbers or 0-d arrays. `length` is there for whole numbers, and is exact."""

    start: Any
    end: Any
    length: float | None


@contextmanager
def _values_needed() -> Iterator[None]:
    try:
        yield
    except UnreadableError:
        raise TypeError(
            "an integrator reads the values of its times, and in JAX of its matrices too, "
            "so it cannot run under this transform"
        ) from None


class Flow:
    """The states so far, each of shape (..., n, m)."""

    def __init__(self, x0: Any, times: Any, *, square: bool) -> None:
        self.backend = backend = backend_of(x0)
        self.ops = ops = backend.ops
        x0 = backend.accept(x0)
        if square:
            check_square(x0.shape)
        elif x0.ndim == 0:
            raise ValueError("x0 must be a vector (n,) or matrices (..., n, m), got shape ()")
        self._x0, self._overflowed, self._users_errors = x0, False, np.geterr()
        self._dtype = backend.result_dtype([x0])
        # The promotion of x0 and of all that f has given, which an integer x0 does not widen.
        self._specimens = {x0.dtype: x0}
        self.steps, self._too_long = self._steps(times), False
        state = x0[:, None] if x0.ndim == 1 else x0
        state = backend.cast(state, backend.working_dtype(self._dtype))
        self.states = [ops.xp.where(ops.all_finite(state), state, float("nan"))]

    def _steps(self, times: Any) -> list[Step]:
        on_host = backend_of(times).name == "numpy"
        times = (
            backend_of(times).accept(times)
            if on_host
            else accept_beside(self.backend, self._x0, times)
        )
        if times.ndim != 1 or not times.shape[0]:
            raise ValueError(f"times must have one axis and not be empty, got {tuple(times.shape)}")
        with _values_needed():
            values = times if on_host else self.ops.read_all(times)
        if np.iscomplexobj(values) or not np.isfinite(values).all():
            raise ValueError("times must be real and finite")
        if on_host:
            return [Step(*pair, float(pair[1] - pair[0])) for pair in pairwise(values.tolist())]
        # Differences of whole numbers are taken before they are rounded, as timestamps need.
        whole = self.backend.result_dtype([times]) != times.dtype
        lengths = (float(end - t) if whole else None for t, end in pairwise(values.tolist()))
        return [Step(times[k], times[k + 1], h) for k, h in enumerate(lengths)]

    def _precise(self, t: Any) -> Any:
        """A time in its own precision or the state's, whichever is more."""
        if isinstance(t, int | float):
            return float(t)
        backend = self.backend
        own, real = backend.result_dtype([t]), backend.real_dtype(self._dtype)
        return backend.cast(t, self.ops.xp.result_type(own, real))

    def _length(self, step: Step) -> Any:
        exact = step.length is not None
        return step.length if exact else self._precise(step.end) - self._precise(step.start)

    def sample(self, f: Callable[..., Any], step: Step, fraction: float, *state: Array) -> Array:
        """f's value in the working dtype, to which the states are promoted too."""
        backend = self.backend
        t = self._precise(step.start) + fraction * self._length(step)
        copies = (1 * x for x in state)  # f may write to its argument
        given = [backend.cast(x[..., 0] if self._x0.ndim == 1 else x, self._dtype) for x in copies]
        with np.errstate(**self._users_errors):
            value = f(t, *given)
        value = accept_beside(backend, self._x0, value)
        check_square(value.shape)
        as_columns(self._x0, value.shape)
        if value.dtype not in self._specimens:
            self._specimens[value.dtype] = value
            self._dtype = backend.result_dtype(list(self._specimens.values()))
            if not isinstance(t, float) and self._precise(t).dtype != t.dtype:
                return self.sample(f, step, fraction, *state)  # f has shown t to be too coarse
        working, state = backend.working_dtype(self._dtype), self.states[-1]
        shape = (*batch_shape(value.shape, state.shape), *state.shape[-2:])
        if (tuple(state.shape), state.dtype) != (shape, working):
            self.states = [
                self.ops.xp.broadcast_to(backend.cast(x, working), shape) for x in self.states
            ]
        return backend.cast(value, working)

    def times_step(self, step: Step, value: Array) -> Array:
        h = self._length(step)
        return value * (h if isinstance(h, float) else self.backend.cast(h, value.dtype))

    def bracket(self, x: Array, y: Array) -> Array:
        return self.ops.matmul(x, y) - self.ops.matmul(y, x)

    def skew_bracket(self, x: Array, y: Array) -> Array:
        """The bracket, and exactly skew-Hermitian where both are Hermitian or both skew."""
        value = self.bracket(x, y)
        for sign in self._symmetries:
            value = self._mirrored(value, -1, self._mirrors(x, sign) & self._mirrors(y, sign))
        return value

    @cached_property
    def _symmetries(self) -> list[int]:
        """1 if some x0 is Hermitian, and -1 if some is skew-Hermitian."""
        x0 = self.states[0]
        return [s for s in (1, -1) if 0 not in x0.shape and self._any(self._mirrors(x0, s), True)]

    def _mirrors(self, x: Array, sign: int) -> Array:
        """Whether xᴴ = sign x, to rounding."""
        ops, x = self.ops, self.ops.constant(x)
        allowed = self._size(x) * 2.0 ** (4 - ops.precision(x).bits)
        return (self._size(x - sign * ops.adjoint(x)) <= allowed) & (allowed < math.inf)

    def _mirrored(self, x: Array, sign: int, wanted: Array) -> Array:
        """The term that is zero keeps the derivative, in directions that break the symmetry too."""
        ops, fixed = self.ops, self.ops.constant(x)
        mean = 0.5 * fixed + (0.5 * sign) * ops.adjoint(fixed)
        return ops.xp.where(wanted[..., None, None], mean + (x - fixed), x)

    def _size(self, x: Array) -> Array:
        return self.ops.xp.sum(self.ops.xp.abs(x), axis=(-2, -1)) / max(x.shape[-1], 1)

    def _any(self, flags: Array, if_unreadable: bool) -> bool:
        xp = self.ops.xp
        with suppress(UnreadableError):
            return bool(self.ops.read(xp.astype(xp.any(flags), xp.int32)))
        return if_unreadable

    def check_convergence(self, mean: Array, commutators: Array) -> None:
        # Under one the expansion converges, however small the mean happens to be.
        size = self._size(commutators)
        if not self._too_long and self._any((size > self._size(mean)) & (size > 1), False):
            self._too_long = True
            warn(
                "a step is too long for this expansion: its commutators outweigh its mean, so the "
                "result may be wrong; take shorter steps, or for a stiff f use magnus with order=2"
            )

    def exponentials(self, exponents: Array) -> Factor:
        ops, xp = self.ops, self.ops.xp
        request, may_decay = self._outlook(exponents)
        change = self._exponential(request._replace(minus_identity=True), exponents)
        decayed = has_decayed(ops, ops.diagonal(ops.constant(change)))
        if not (self._any(decayed, True) if may_decay is None else may_decay):
            return Factor(None, change)
        # A diagonal entry of e^Ω - I near -1 has lost the digits of e^Ω's own.
        replaced = decayed[..., None] & (ops.identity(change) == 1)
        rest = xp.where(replaced, self._exponential(request, exponents), change)
        return Factor(xp.astype(~decayed, change.dtype), rest)

    def _outlook(self, exponents: Array) -> tuple[Request, bool | None]:
        """For a device, whether an entry may decay: with no read if a kernel serves, else one."""
        ops, xp = self.ops, self.ops.xp
        if not self.backend.is_on_device(exponents) or 0 in exponents.shape:
            return Request(), None
        if not self.backend.has_kernel(EXPONENTIAL, Request(), exponents):
            with suppress(UnreadableError):
                finite = xp.where(ops.all_finite(exponents), ops.constant(exponents), 0.0)
                if (largest := ops.read(xp.max(ops.norm(finite)))) < math.inf:
                    return Request(max_norm=largest), largest > math.log(1.5)
        return Request(), True

    def _exponential(self, request: Request, exponents: Array) -> Array:
        with _values_needed():
            (value,), overflowed = self.backend.compute(EXPONENTIAL, request, exponents)
        self._overflowed |= overflowed
        return value

    def unstack(self, factors: Factor) -> list[Factor]:
        rests = self.ops.unstack(factors.rest)
        ones = [None] * len(rests) if factors.ones is None else self.ops.unstack(factors.ones)
        return [*map(Factor, ones, rests)]

    def apply(self, factor: Factor, state: Array) -> Array:
        kept = state if factor.ones is None else factor.ones[..., :, None] * state
        return kept + self.ops.matmul(factor.rest, state)

    def multiply(self, exponent: Array, state: Array) -> Array:
        return self.apply(self.exponentials(exponent), state)

    def conjugate(self, exponent: Array, state: Array) -> Array:
        left, right = self.unstack(self.exponentials(self.ops.xp.stack([exponent, -exponent])))
        moved = self.apply(left, state)
        kept = moved if right.ones is None else moved * right.ones[..., None, :]
        moved = kept + self.ops.matmul(moved, right.rest)
        # A unitary similarity keeps a symmetry, and long steps would magnify what rounding leaves.
        for sign in self._symmetries:
            keeps = self._mirrors(exponent, -1) & self._mirrors(state, sign)
            moved = self._mirrored(moved, sign, keeps)
        return moved

    def result(self) -> Array:
        path = self.ops.xp.stack(self.states)
        overflowed = self._overflowed or self.ops.overflowed(path, self.ops.xp.isinf(path))
        path = path[..., 0] if self._x0.ndim == 1 else path
        return Operands(self.backend, [path], self._dtype).deliver([path], overflowed)[0]
