"""A job's work, kept from a compiled forward pass for its backward pass.

A compiled program passes only tensors between the two passes, so the work travels as an
attribute of a one-element tensor, the ticket, and is freed with it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch

from ..._engines.request import Array, Job, Outcome, Request
from ..._remedies.table import report
from . import private
from .autograd import BACKENDS, plain
from .rules import gradients_of


class Tape:
    """Runs `job`, and keeps what it needs for gradients in the arrays at the positions `wanted`.

    That is its outcome if the job has its own rule for gradients, and otherwise autograd's graph.
    """

    def __init__(
        self, job: Job, request: Request, arrays: Sequence[Array], wanted: Sequence[int]
    ) -> None:
        self._job, self._request, self._wanted = job, request, wanted
        with private.as_if_eager():
            # Constants are copied, since a compiler tends to make them anew in the backward pass.
            self._arrays = [
                x.data.requires_grad_() if k in wanted else x.data.clone()
                for k, x in enumerate(arrays)
            ]
            self._outcome = self._work(by_autograd=not job.gradients)
            self._results = [_dense(x) for x in self._outcome.outputs]
        if self._outcome.status:
            report(self._outcome.status, arrays[0].dtype)

    def _work(self, by_autograd: bool) -> Outcome:
        backend = BACKENDS["watched" if by_autograd else "unwatched"]
        with torch.set_grad_enabled(by_autograd):
            return self._job.work(backend, self._request, *self._arrays)

    def results_and_ticket(self) -> list[Array]:
        ticket = self._arrays[0].new_zeros(1)
        ticket.untyped_storage().tape = self
        return [*(x.data for x in self._results), ticket]

    @staticmethod
    def take(arrays: Sequence[Array], results: Sequence[Array], ticket: Array) -> Tape | None:
        """Remove the tape from `ticket`. Return None if it is gone or its tensors may have changed.

        A compiler may overwrite any buffer that it does not pass on to the backward pass. So the
        tape is valid only if its inputs and `results` are the very buffers that it recorded.
        """
        tape: Tape | None = vars(ticket.untyped_storage()).pop("tape", None)
        if tape is None:
            return None
        pairs = [(tape._arrays[k], arrays[k]) for k in tape._wanted]
        pairs += zip(tape._results, results, strict=True)
        return tape if all(_layout(x) == _layout(y) for x, y in pairs) else None

    def gradients(self, upstream: Sequence[Array]) -> list[Array]:
        with private.as_if_eager(), torch.no_grad():
            return _unshared(self._by_rule(upstream) or self._by_autograd(upstream), upstream)

    def _by_rule(self, upstream: Sequence[Array]) -> list[Array] | None:
        flags = [k in self._wanted for k in range(len(self._arrays))]
        call = BACKENDS["unwatched"], self._request, flags, self._outcome, upstream, *self._arrays
        found = self._job.gradients and self._job.gradients(*call)
        return [found[k] for k in self._wanted] if found else None

    def _by_autograd(self, upstream: Sequence[Array]) -> Sequence[Array]:
        outcome = self._work(by_autograd=True) if self._job.gradients else self._outcome
        return gradients_of(outcome.outputs, upstream, [self._arrays[k] for k in self._wanted])


def _layout(x: Array) -> tuple[Any, ...]:
    return x.data_ptr(), x.shape, x.stride()


def _dense(x: Array) -> Array:
    return plain(x).contiguous().data


def _unshared(gradients: Sequence[Array], upstream: Sequence[Array]) -> list[Array]:
    """Return `gradients` as an operator must: each at the start of memory that is its own."""
    taken, found = {x.untyped_storage().data_ptr() for x in upstream}, []
    for x in map(_dense, gradients):
        found.append(x.clone() if x.data_ptr() in taken or x.storage_offset() else x)
        taken.add(found[-1].data_ptr())
    return found
