"""The patches that are in force, and the attributes that they have changed."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec

from .imports import ImportWatcher
from .swap import Swap

LIBRARIES = "torch", "scipy", "jax"
# The modules that are changed once they are imported.
_MODULES = (
    "torch",
    "torch._dynamo",
    "scipy.linalg",
    "scipy.sparse.linalg",
    "jax.scipy.linalg",
)

_patches: list[Patch] = []
_swaps: dict[str, list[Swap]] = {}
# Never held during an import, since a thread that is importing takes it.
_LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release
    )


class Patch:
    """One call of `patch`. Leaving its `with` block undoes that call alone."""

    def __init__(self, libraries: tuple[str, ...]) -> None:
        self.libraries = libraries

    def __enter__(self) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        with _LOCK:
            if self in _patches:
                _patches.remove(self)
            _undo_unwanted()

    def __repr__(self) -> str:
        return f"<taylorexp's patch of {', '.join(self.libraries)}>"


def patch(*libraries: str) -> Patch:
    """Put taylorexp's functions in place of other libraries' own, in every thread.

    The patch lasts until `unpatch`, or to the end of the block in ``with tx.patch():``. Patches
    nest. A library that is not imported yet is patched when it is. Calls that taylorexp does not
    support go to the original function.

    Args:
        libraries: Any of ``"torch"``, ``"scipy"`` and ``"jax"``. None means all that are installed.
    """
    for name in libraries:
        if not isinstance(name, str) or name not in LIBRARIES:
            raise ValueError(f"each library must be one of {LIBRARIES}, got {name!r}")
        if sys.modules.get(name) is None and find_spec(name) is None:
            raise ModuleNotFoundError(f"cannot patch {name}, which is not installed", name=name)
    made = Patch(libraries or LIBRARIES)
    _start([made])
    return made


def unpatch() -> None:
    """Undo the latest `patch` that is still in force. If there is none, do nothing."""
    with _LOCK:
        del _patches[-1:]
        _undo_unwanted()


@contextmanager
def unpatched() -> Iterator[None]:
    """Lift every patch for the length of the block."""
    with _LOCK:
        lifted, _patches[:] = [*_patches], []
        _undo_unwanted()
    try:
        yield
    finally:
        if lifted:
            _start(lifted)


def _start(patches: list[Patch]) -> None:
    with _LOCK:
        _patches.extend(patches)
        if _WATCHER not in sys.meta_path:
            sys.meta_path.insert(0, _WATCHER)
    for module in _MODULES:
        if _is_wanted(module) and sys.modules.get(module) is not None:
            import_module(module)  # waits, if another thread is still importing it
            _change(module)


def _is_wanted(module: str) -> bool:
    return any(module.partition(".")[0] in x.libraries for x in [*_patches])


def _change(module: str) -> None:
    if not _is_wanted(module) or module in _swaps:
        return
    try:
        swaps = _swaps_for(module)
    except ImportError:  # taylorexp does not support this version of the library
        return
    with _LOCK:
        if _is_wanted(module) and _swaps.setdefault(module, swaps) is swaps:
            for swap in swaps:
                swap.apply()


def _swaps_for(module: str) -> list[Swap]:
    # Plain import statements, which tools that freeze a program can follow.
    if module.startswith("torch"):
        from .torch import SWAPS
    elif module.startswith("scipy"):
        from .scipy import SWAPS
    else:
        from .jax import SWAPS
    return SWAPS[module](sys.modules[module])


def _undo_unwanted() -> None:
    for module in [x for x in _swaps if not _is_wanted(x)]:
        for swap in reversed(_swaps.pop(module)):
            swap.undo()
    if not _patches and _WATCHER in sys.meta_path:
        # A new list, since another thread's import may be walking through the old one.
        sys.meta_path = [x for x in sys.meta_path if x is not _WATCHER]


_WATCHER = ImportWatcher(_MODULES, _change)
