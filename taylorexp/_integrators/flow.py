"""What the integrators share: sampling f, moving the state by an exponential, and the path."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from .._api.operands import Operands, accept_beside, as_columns, check_square
from .._api.options import positive
from .._backends import backend_of
from .._drivers.product import exponentials
from .._drivers.shapes import batch_shape
from .._engines.request import Array, Request
from .._language.status import Status
from .._programs.near_identity import NearIdentity
from .._warning import warn
from .grid import Grid, Step
from .symmetry import Symmetry, size


class Flow:
    """The `state`, of shape (..., n, m), and the path that led to it."""

    def __init__(self, x0: Any, times: Any, max_step: float | None, *, square: bool) -> None:
        if backend_of(x0).name == "numpy" and (other := backend_of(times)).takes_numpy:
            x0 = other.ops.xp.asarray(backend_of(x0).accept(x0))
        self.backend = backend = backend_of(x0)
        self.ops = ops = backend.ops
        x0 = backend.accept(x0)
        if square:
            check_square(x0.shape)
        elif x0.ndim == 0:
            raise ValueError("x0 must be a vector (n,) or matrices (..., n, m), got shape ()")
        self._x0, self.status = x0, Status.OK
        self._users_errors: dict[str, Any] = {**np.geterr(), "call": np.geterrcall()}
        self._dtype = backend.result_dtype([x0])
        # The promotion of x0 and of all that f has given, which an integer x0 does not widen.
        self._specimens = {x0.dtype: x0}
        self.grid, self._done = Grid(backend, x0, times), 0
        if max_step is not None:
            self.grid.split(positive("max_step", max_step))
        self._too_long = False
        self.roundoff_of_f = 0.0  # of the coarsest dtype that f has given
        state = x0[:, None] if x0.ndim == 1 else x0
        state = backend.cast(state, backend.working_dtype(self._dtype))
        self.state = ops.xp.where(ops.all_finite(state), state, float("nan"))
        self._path = [self.state[None, ...]]
        self._symmetry = Symmetry(ops, self.state, square)

    def noting_overflow(self) -> AbstractContextManager[Any]:
        """For the arithmetic on f's values, where h f itself may leave the range."""

        def note(*_: Any) -> None:
            self.status |= Status.OVERFLOW

        return np.errstate(all="ignore", over="call", call=note)

    def note_overflow(self, result: Array, state: Array, *steps: Array) -> None:
        """Note an overflow if `result` is not finite, though what it was computed from is.

        That is `state`, and `steps`, which are stacks along a first axis. The path alone would not
        show it: an infinity turns into a NaN at the next product.
        """
        ops = self.ops
        if not self.status & Status.OVERFLOW and ops.overflow(result, None):
            valid = ops.all_finite(state)
            for x in steps:
                valid = valid & ops.xp.all(ops.all_finite(x), axis=0)
            self.status |= ops.overflow(result, ops.xp.broadcast_to(valid, result.shape))

    def extend(self, states: Array) -> None:
        """By the states at the ends of the next steps."""
        wanted = np.flatnonzero(self.grid.is_wanted[self._done : self._done + states.shape[0]])
        self.state, self._done = states[-1, ...], self._done + states.shape[0]
        if len(wanted) == states.shape[0]:
            self._path.append(states)
        elif len(wanted):
            self._path.append(
                self.ops.take(states, self.ops.xp.asarray(wanted, device=self.ops.device(states)))
            )

    def part_of(self, step: Step, start: float, share: float) -> Step:
        length = self._length(step)
        first = self._precise(step.start) + start * length
        return Step(first, first + share * length, share * length)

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

    def sample_steps(self, f: Any, index: Any, nodes: Any, share: Any = 1.0) -> Array:
        """h f at each row of nodes in these steps, from one call. h is this `share` of a step."""
        backend, xp, grid, count = self.backend, self.ops.xp, self.grid, len(index)
        real = backend.real_dtype(self.state.dtype)
        like = xp.zeros((), dtype=real, device=self.ops.device(self.state))
        h: Any = None if grid.lengths is None else grid.lengths[index]
        nodes = np.reshape(nodes, (len(nodes), -1))
        if grid.times is None:
            t, h = (
                backend.from_numbers(x, like)
                for x in ((grid.values[index] + nodes * h).ravel(), h * share)
            )
        else:
            ends = self._precise(grid.times)
            first, last = (
                xp.take(ends, xp.asarray(index + k, device=self.ops.device(ends))) for k in (0, 1)
            )
            h = last - first if h is None else backend.from_numbers(h, ends)
            t = xp.reshape(first + backend.from_numbers(nodes, ends) * h, (-1,))
            h = h * backend.from_numbers(share, ends)
        with np.errstate(**self._users_errors):
            value = accept_beside(backend, self._x0, f(t))
        if value.ndim < 3 or value.shape[0] != t.shape[0]:
            wanted = f"({t.shape[0]}, ..., n, n), for as many times"
            raise ValueError(f"a vectorized f must give shape {wanted}, got {tuple(value.shape)}")
        if self._widens(value, t):
            self._meet(value, value.shape[1:])
            return self.sample_steps(f, index, nodes, share)
        value = self._meet(value, value.shape[1:])
        h = xp.reshape(backend.cast(h, value.dtype), (count, *[1] * (value.ndim - 1)))
        return xp.reshape(value, (len(nodes), count, *value.shape[1:])) * h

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
        self.roundoff_of_f = max(self.roundoff_of_f, 2.0 ** -self.ops.precision(value).bits)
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
        symmetry = self._symmetry
        for sign in symmetry.signs:
            value = symmetry.imposed(value, -1, symmetry.holds(x, sign) & symmetry.holds(y, sign))
        return value

    def check_convergence(self, mean: Array, commutators: Array) -> None:
        # Under one the expansion converges, however small the mean happens to be.
        rest = size(self.ops, commutators)
        if not self._too_long and self.ops.read_any(
            (rest > size(self.ops, mean)) & (rest > 1), False
        ):
            self._too_long = True
            warn(
                "a step is too long for this expansion: its commutators outweigh its mean, so the "
                "result may be wrong; take shorter steps, or for a stiff f use magnus with order=2"
            )

    def exponentials(self, exponents: Array) -> NearIdentity:
        result, status = exponentials(self.backend, Request(), exponents)
        self.status |= status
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
        for sign in self._symmetry.signs:
            keeps = self._symmetry.holds(exponent, -1) & self._symmetry.holds(state, sign)
            moved = self._symmetry.imposed(moved, sign, keeps)
        return moved

    def result(self) -> Array:
        xp, state = self.ops.xp, self.state

        def like_the_last(x: Array) -> Array:
            if (x.shape[1:], x.dtype) == (state.shape, state.dtype):
                return x
            x = xp.reshape(x, (x.shape[0], *[1] * (state.ndim + 1 - x.ndim), *x.shape[1:]))
            return xp.broadcast_to(self.backend.cast(x, state.dtype), (x.shape[0], *state.shape))

        path = xp.concat([*map(like_the_last, self._path)])
        status = self.status or self.ops.overflow(path, self.ops.xp.isinf(path))
        path = path[..., 0] if self._x0.ndim == 1 else path
        return Operands(self.backend, [path], self._dtype).deliver([path], status)[0]
