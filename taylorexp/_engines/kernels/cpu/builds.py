"""The machine code of a kernel's two builds: from disk, or else from the compiler.

Code is cached under the LLVM text that it was compiled from, so it can never be stale. Writing that
text takes longer than loading the code, so the cache also maps the package's source to the text's
fingerprint. An edit to the source costs only the writing, unless it changes the text.
"""

from __future__ import annotations

from functools import partial
from typing import Any, Protocol

import llvmlite

from ...._lazy import cached_property
from ...._sources import source_fingerprint
from ...log import LOG
from .. import cache
from .processor import CODE_MODEL, Processor

# LLVM's levels of optimisation.
QUICK, OPTIMISED = 0, 3


class AnyDesign(Protocol):
    """All that settles a kernel's code. Its `repr` is its key in the cache; its `str` is a name."""

    def vectors(self) -> int: ...
    def write(self, module: Any, vector_bytes: int) -> None: ...


class Builds:
    def __init__(self, design: AnyDesign, processor: Processor, vector_bytes: int) -> None:
        self._design, self._processor, self._vector_bytes = design, processor, vector_bytes

    @cached_property
    def text(self) -> str:
        from .text import Module

        module = Module(self._processor.triple, self._processor.has_fma)
        self._design.write(module, self._vector_bytes)
        return str(module)

    @cached_property
    def _fingerprint(self) -> str:
        """Of the text."""
        key_for = partial(cache.fingerprint, self._design, self._processor, self._vector_bytes)
        if (source := source_fingerprint()) and (known := cache.load(key_for(source))):
            return known.decode()
        found = cache.fingerprint(self.text)
        # Writing has loaded more modules, which may have changed in the meantime.
        if source := source_fingerprint():
            cache.store(key_for(source), found.encode())
        return found

    def _key(self, level: int) -> str:
        compiler = llvmlite.__version__, self._processor, CODE_MODEL, level
        return cache.fingerprint(self._fingerprint, *compiler)

    def cached(self, level: int) -> bytes | None:
        return cache.load(self._key(level))

    def machine_code(self, level: int) -> bytes:
        if (code := self.cached(level)) is None:
            LOG.info(
                "compiling the %s build of %s", "optimised" if level else "quick", self._design
            )
            module, machine = self._processor.compiled(self.text, level)
            cache.store(self._key(level), code := machine.emit_object(module))
        return code
