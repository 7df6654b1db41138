"""The choice between a kernel and portable code, for each part of the sparse work."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from .._engines.choice import engine_for, report
from .._engines.memory import HostMemory, Memory
from .._engines.request import NoKernelError, Request
from .gershgorin import GershgorinBounds
from .linear_maps import LinearMap, SparseMatrix
from .summation import FirstTerm, Summation

Made = TypeVar("Made")


class SparseEngine:
    """Uses the CPU kernels for data on the host, and portable code elsewhere or if they fail."""

    def __init__(self, request: Request, memory: Memory) -> None:
        self._memory: Any = memory
        self._name = engine_for(request.engine)
        self._has_kernels = self._name != "portable" and isinstance(memory, HostMemory)

    def gershgorin_bounds(self, a: SparseMatrix) -> GershgorinBounds:
        if self._has_kernels:
            from .kernels.gershgorin import FusedGershgorinBounds

            if bounds := self._attempt(FusedGershgorinBounds, a):
                return bounds
        return GershgorinBounds(a)

    def summation(self, a: LinearMap, first_term: FirstTerm) -> Summation:
        if isinstance(a, SparseMatrix) and a.sparsity_cache:
            from .kernels.summation import fused_summation

            if sums := self._attempt(fused_summation, a, first_term):
                return sums
        return Summation(a, first_term)

    def _attempt(self, make: Callable[..., Made | None], *arguments: Any) -> Made | None:
        """Return `make(memory, *arguments)`, or None if its kernel is missing and optional."""
        try:
            return make(self._memory, *arguments)
        except NoKernelError as error:
            if self._name == "fused":
                raise
            report(error, self._memory)
            return None
