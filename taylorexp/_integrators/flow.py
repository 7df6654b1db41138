"""What the integrators share: checking the problem, and moving the state by an exponential."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._api.operands import Operands, accept_beside, as_columns, check_square
from .._backends import backend_of
from .._drivers.product import exponentials
from .._drivers.shapes import batch_shape
from .._machine.request import Array, Request, UnreadableError
from .._machine.warning import warn
from .._programs.near_identity import NearIdentity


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
            "an integrator reads the values of its times, so this transform must not trace them"
        ) from None


class Flow:
    """The `state`, of shape (..., n, m), and the path that led to it."""

    def __init__(self, x0: Any, times: Any, *, square: bool) -> None:
        self.backend = backend = backend_of(x0)
        self.ops = ops = backend.ops
        x0 = backend.accept(x0)
        if square:
            check_square(x0.shape)
        elif x0.ndim == 0:
            raise ValueError("x0 must be a vector (n,) or matrices (..., n, m), got shape ()")
        self._x0, self._overflowed = x0, False
        self._users_errors: dict[str, Any] = {**np.geterr(), "call": np.geterrcall()}
        self._dtype = backend.result_dtype([x0])
        # The promotion of x0 and of all that f has given, which an integer x0 does not widen.
        self._specimens = {x0.dtype: x0}
        self._read_times(times)
        self._too_long = False
        state = x0[:, None] if x0.ndim == 1 else x0
        state = backend.cast(state, backend.working_dtype(self._dtype))
        self.state = ops.xp.where(ops.all_finite(state), state, float("nan"))
        self._path = [self.state[None, ...]]

    def _read_times(self, times: Any) -> None:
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
        self._times, self._values = None if on_host else times, values
        self.count = len(values) - 1
        # Differences of whole numbers are taken before they are rounded, as timestamps need.
        exact = values.astype(float if values.dtype.kind == "f" else object)
        known = on_host or self.backend.result_dtype([times]) != times.dtype
        self._lengths = np.diff(exact).astype(float) if known else None

    def noting_overflow(self) -> AbstractContextManager[Any]:
        """For the arithmetic on f's values, where h f itself may leave the range."""

        def note(*_: Any) -> None:
            self._overflowed = True

        return np.errstate(all="ignore", over="call", call=note)

    def steps(self) -> Iterator[Step]:
        times = self._values.tolist() if self._times is None else self.ops.unstack(self._times)
        lengths = [None] * self.count if self._lengths is None else self._lengths.tolist()
        return map(Step, times[:-1], times[1:], lengths)

    def extend(self, states: Array) -> None:
        self._path.append(states)
        self.state = states[-1, ...]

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
        if self._widens(value, t):
            return self.sample(f, step, fraction, *state)
        return self._meet(value, value.shape)

    def sample_steps(self, f: Any, first: int, last: int, nodes: Sequence[float]) -> list[Array]:
        """h f at each node of these steps, from one call."""
        backend, xp, count = self.backend, self.ops.xp, last - first
        real = backend.real_dtype(self.state.dtype)
        like = xp.zeros((), dtype=real, device=self.ops.device(self.state))
        h: Any = None if self._lengths is None else self._lengths[first:last]
        if self._times is None:
            t = self._values[first:last].astype(float) + np.multiply.outer(nodes, h)
            t, h = (backend.from_numbers(x, like) for x in (t.ravel(), h))
        else:
            ends = self._precise(self._times[first : last + 1])
            h = ends[1:] - ends[:-1] if h is None else backend.from_numbers(h, ends)
            t = xp.concat([ends[:-1] + c * h for c in nodes])
        with np.errstate(**self._users_errors):
            value = accept_beside(backend, self._x0, f(t))
        if value.ndim < 3 or value.shape[0] != t.shape[0]:
            wanted = f"({t.shape[0]}, ..., n, n), for as many times"
            raise ValueError(f"a vectorized f must give shape {wanted}, got {tuple(value.shape)}")
        if self._widens(value, t):
            self._meet(value, value.shape[1:])
            return self.sample_steps(f, first, last, nodes)
        value = self._meet(value, value.shape[1:])
        h = xp.reshape(backend.cast(h, value.dtype), (count, *[1] * (value.ndim - 1)))
        by_node = (value[k * count : (k + 1) * count, ...] for k in range(len(nodes)))
        return [self.ops.arrange_steps(x) * h for x in by_node]

    def _widens(self, value: Array, t: Any) -> bool:
        """Notes the dtype of f's value, and says if that shows `t` to have been too coarse."""
        if value.dtype in self._specimens:
            return False
        self._specimens[value.dtype] = value
        self._dtype = self.backend.result_dtype(list(self._specimens.values()))
        return not isinstance(t, float) and self._precise(t).dtype != t.dtype

    def _meet(self, value: Array, shape: Sequence[int]) -> Array:
        """Brings the state and f's value, which is `shape` at one time, to one dtype and stack."""
        check_square(shape)
        as_columns(self._x0, shape)
        working = self.backend.working_dtype(self._dtype)
        shape = (*batch_shape(shape, self.state.shape), *self.state.shape[-2:])
        if (tuple(self.state.shape), self.state.dtype) != (shape, working):
            self.state = self.ops.xp.broadcast_to(self.backend.cast(self.state, working), shape)
        return self.backend.cast(value, working)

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
        x0 = self._path[0]
        return [
            s
            for s in (1, -1)
            if 0 not in x0.shape and self.ops.read_any(self._mirrors(x0, s), True)
        ]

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

    def check_convergence(self, mean: Array, commutators: Array) -> None:
        # Under one the expansion converges, however small the mean happens to be.
        size = self._size(commutators)
        if not self._too_long and self.ops.read_any((size > self._size(mean)) & (size > 1), False):
            self._too_long = True
            warn(
                "a step is too long for this expansion: its commutators outweigh its mean, so the "
                "result may be wrong; take shorter steps, or for a stiff f use magnus with order=2"
            )

    def exponentials(self, exponents: Array) -> NearIdentity:
        with _values_needed():
            result, overflowed = exponentials(self.backend, Request(), exponents)
        self._overflowed |= overflowed
        return result

    def unstack(self, stack: NearIdentity) -> list[NearIdentity]:
        return [*map(NearIdentity, *map(self.ops.unstack, stack))]

    def times(self, factor: NearIdentity, state: Array) -> Array:
        return factor.ones * state + self.ops.matmul(factor.rest, state)

    def multiply(self, exponent: Array, state: Array) -> Array:
        return self.times(self.exponentials(exponent), state)

    def conjugate(self, exponent: Array, state: Array) -> Array:
        left, right = self.unstack(self.exponentials(self.ops.xp.stack([exponent, -exponent])))
        moved = self.times(left, state)
        moved = moved * right.ones[..., None, :, 0] + self.ops.matmul(moved, right.rest)
        # A unitary similarity keeps a symmetry, and long steps would magnify what rounding leaves.
        for sign in self._symmetries:
            keeps = self._mirrors(exponent, -1) & self._mirrors(state, sign)
            moved = self._mirrored(moved, sign, keeps)
        return moved

    def result(self) -> Array:
        xp, state = self.ops.xp, self.state

        def like_the_last(x: Array) -> Array:
            if (x.shape[1:], x.dtype) == (state.shape, state.dtype):
                return x
            x = xp.reshape(x, (x.shape[0], *[1] * (state.ndim + 1 - x.ndim), *x.shape[1:]))
            return xp.broadcast_to(self.backend.cast(x, state.dtype), (x.shape[0], *state.shape))

        path = xp.concat([*map(like_the_last, self._path)])
        overflowed = self._overflowed or self.ops.overflowed(path, self.ops.xp.isinf(path))
        path = path[..., 0] if self._x0.ndim == 1 else path
        return Operands(self.backend, [path], self._dtype).deliver([path], overflowed)[0]
