"""An LLVM module as text. `llvmlite.ir` would take longer to write it than LLVM to compile it.

A type is its spelling in LLVM, such as "i64" or "<4 x double>".
"""

from __future__ import annotations

import struct
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

from ..symbols import Symbol

BYTE, INT32, INT64, DOUBLE, ADDRESS, VOID = "i8", "i32", "i64", "double", "ptr", "void"


def vector_of(element: str, count: int) -> str:
    return f"<{count} x {element}>"


@cache
def lanes_of(kind: str) -> tuple[int, str]:
    """The length of a vector type and the type of its elements; 0 and the type itself if scalar."""
    count, _, element = kind.strip("<>").partition(" x ")
    return (int(count), element) if element else (0, kind)


def literal(x: Any, kind: str) -> str:
    """The Python number `x` as a constant of this type. A vector has it in every lane."""
    count, element = lanes_of(kind)
    text = str(int(x)) if element[0] == "i" else _real(float(x).hex(), element)
    return f"splat ({element} {text})" if count else text


@lru_cache(maxsize=1024)
def _real(hexadecimal: str, kind: str) -> str:
    """LLVM spells a float as the bits of the double that it equals."""
    x = float.fromhex(hexadecimal)
    x = x if kind == DOUBLE else struct.unpack("f", struct.pack("f", x))[0]
    return "0x" + struct.pack(">d", x).hex()


class Value(Symbol):
    """A symbol with its type. A real product also has its two `factors`, for a sum to fuse."""

    factors: tuple[Value, Value] | None = None

    def __init__(self, writer: Any, kind: str, code: str) -> None:
        self.writer, self.type, self.code = writer, kind, code

    def __str__(self) -> str:
        return f"{self.type} {self.code}"


class Function:
    """`entry` has the lines that run once, before those of `body`."""

    def __init__(self, name: str, result: str, parameters: Sequence[str], is_public: bool) -> None:
        self.name, self.result, self.parameters = name, result, parameters
        self._linkage = "" if is_public else "internal "
        # Inlining would lengthen the compilation, and builtins turn loops into C library calls.
        self.attributes = ["noinline", "nounwind", '"no-builtins"']
        self.entry: list[str] = []
        self.body: list[str] = []

    def __str__(self) -> str:
        parameters = ", ".join(f"{kind} %a{k}" for k, kind in enumerate(self.parameters))
        head = f"define {self._linkage}{self.result} @{self.name}({parameters})"
        lines = f"{head} {' '.join(self.attributes)} {{", *self.entry, *self.body, "unreachable\n}"
        return "\n".join(lines)


class Module:
    def __init__(self, triple: str, has_fma: bool) -> None:
        self.triple, self.has_fma = triple, has_fma
        self.functions: list[Function] = []
        self.globals: dict[str, str] = {}  # the line that declares or defines each
        self._loops = 0

    def new_loop(self) -> str:
        """Metadata that keeps LLVM from making its own versions of a loop, which only cost time."""
        self._loops += 1
        return f"!llvm.loop !{self._loops}"

    def __str__(self) -> str:
        loops = (f"!{k} = distinct !{{!{k}, !0}}" for k in range(1, self._loops + 1))
        parts = f'target triple = "{self.triple}"', *self.globals.values(), *self.functions
        return "\n".join([*map(str, parts), '!0 = !{!"llvm.loop.disable_nonforced"}', *loops])
