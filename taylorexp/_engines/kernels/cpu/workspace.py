"""How a kernel gets its workspace, so that no caller needs to make one."""

from __future__ import annotations

from collections.abc import Iterator

from ..symbols import Symbol
from .layout import CACHE_LINE, KEPT_BYTES
from .llvm import Writer
from .products import read_layout
from .text import INT64

# Threads' stacks are at least 2^20 bytes apart, so these bits of an address tell them apart.
_STACK_BITS = 20


def borrowed(w: Writer, layout: Symbol) -> Iterator[Symbol]:
    """Writes a block that has a workspace, and is skipped if memory runs out.

    A workspace starts as zeros, and the kernel counts on some staying so. It starts with the
    serial number of its layout. Where it waits among the spares depends on that and on the thread.
    """
    size, serial, spares, places = (
        read_layout(w, layout, x) for x in ("workspace", "serial", "spares", "spare_count")
    )
    thread = w.quotient(w.convert("ptrtoint", w.buffer(1), INT64), 2**_STACK_BITS)
    place = w.at(spares + 8 * w.remainder(serial + 5 * thread, places))
    memory = w.variable(w.exchange(place, 0))
    with w.when(memory.value > 0), w.when(~w.load(w.at(memory.value), INT64).equals(serial)):
        w.library("free", memory.value)
        memory.value = 0
    with w.when(memory.value.equals(0)):
        memory.value = w.library("calloc", size + 2 * CACHE_LINE, 1)
    with w.when(memory.value > 0):
        w.store(w.at(memory.value), serial)
        yield w.at((memory.value + CACHE_LINE) & -CACHE_LINE)
        with w.when(size <= KEPT_BYTES):
            memory.value = w.exchange(place, memory.value)
        w.library("free", memory.value)
