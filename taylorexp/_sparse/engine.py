"""Which engine the work on a sparse matrix runs on."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from .._machine.arrays.operations import Operations
from .._machine.choice import engine_for, report
from .._machine.launch import HostMemory, Memory
from .._machine.request import Array, NoKernelError, Request
from .linear_maps import LinearMap, SparseMatrix
from .mixing import Mixing, mixed
from .summation import Start, Summation
from .survey import Survey

Made = TypeVar("Made")


class SparseEngine:
    """Kernels serve a sparse matrix on the host."""

    def __init__(self, request: Request, memory: Memory) -> None:
        self._memory: Any = memory
        self._name = engine_for(request.engine)
        self._has_kernels = self._name != "portable" and isinstance(memory, HostMemory)

    def survey(self, a: SparseMatrix) -> Survey:
        if self._has_kernels:
            from .kernels.survey import FusedSurvey

            if survey := self._attempt(FusedSurvey, a):
                return survey
        return Survey(a)

    def summation(self, a: LinearMap, start: Start) -> Summation:
        if isinstance(a, SparseMatrix) and a.notes:
            from .kernels.summation import fused_summation

            if sums := self._attempt(fused_summation, a, start):
                return sums
        return Summation(a, start)

    def mixed(self, ops: Operations, mixing: Mixing) -> Array:
        if self._has_kernels:
            from .kernels.mixing import fused_mixing

            if (array := self._attempt(fused_mixing, ops, mixing)) is not None:
                return array
        return mixed(ops, mixing)

    def _attempt(self, make: Callable[..., Made | None], *arguments: Any) -> Made | None:
        try:
            return make(self._memory, *arguments)
        except NoKernelError as error:
            if self._name == "fused":
                raise
            report(error, self._memory)
            return None
