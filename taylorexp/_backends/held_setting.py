"""Changing a process-wide setting for as long as any thread needs it changed."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable

Undo = Callable[[], None]
Change = Callable[[], Undo | None]


class HeldSetting:
    """`change` makes the change if one is needed, and returns how to undo it."""

    def __init__(self, change: Change) -> None:
        self._change = change
        self._undos: dict[Change, Undo] = {}
        self._users, self._lock = 0, threading.Lock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_other_threads)

    def __enter__(self) -> None:
        with self._lock:
            self._make(self._change)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore()

    def add(self, change: Change) -> None:
        """A further change, by a thread that holds the setting. It lasts until none does."""
        with self._lock:
            self._make(change)

    def _make(self, change: Change) -> None:
        if undo := change():
            self._undos[change] = undo

    def _restore(self) -> None:
        while self._undos:
            self._undos.popitem()[1]()

    def _forget_other_threads(self) -> None:
        self._users, self._lock = 0, threading.Lock()
        self._restore()
