"""Runs a function just after certain modules are imported."""

from __future__ import annotations

import sys
from collections.abc import Callable, Container
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class ImportWatcher:
    """A finder for `sys.meta_path`. It calls `notify(name)` once a module in `names` has run."""

    def __init__(self, names: Container[str], notify: Callable[[str], None]) -> None:
        self._names, self._notify = names, notify

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in self._names:
            return None
        # Only the finders after this one: an earlier one may be asking the others, as this does.
        finders: list[Any] = [*sys.meta_path]
        for finder in finders[finders.index(self) + 1 if self in finders else 0 :]:
            if hasattr(finder, "find_spec") and (spec := finder.find_spec(name, path, target)):
                spec.loader = spec.loader and _Loader(spec.loader, self._notify)
                return spec
        return None


class _Loader:
    def __init__(self, loader: Any, notify: Callable[[str], None]) -> None:
        self._loader, self._notify = loader, notify

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        spec: Any = module.__spec__
        spec.loader = module.__loader__ = self._loader
        self._loader.exec_module(module)
        self._notify(spec.name)
