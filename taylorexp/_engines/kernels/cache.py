"""Machine code on disk. Whatever is wrong with the cache costs a compilation, never a failure."""

from __future__ import annotations

import hashlib
import os
import sys
from contextlib import suppress
from pathlib import Path


def fingerprint(*particulars: object) -> str:
    return hashlib.sha256(repr(particulars).encode()).hexdigest()[:32]


def folder() -> Path:
    chosen = os.getenv("NUMBA_CACHE_DIR") or os.getenv("XDG_CACHE_HOME")
    usual = {"win32": "AppData/Local", "darwin": "Library/Caches"}.get(sys.platform, ".cache")
    return Path(chosen or Path.home() / usual) / "taylorexp"


def _path(key: str) -> Path:
    return folder() / f"{key}.kernel"


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).hexdigest().encode()


def load(key: str) -> bytes | None:
    with suppress(OSError, RuntimeError):
        checksum, _, content = _path(key).read_bytes().partition(b"\n")
        if checksum == _checksum(key, content):
            return content
    return None


def store(key: str, content: bytes) -> None:
    with suppress(OSError, RuntimeError):
        path = _path(key)
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.urandom(8).hex()}")
        try:
            draft.write_bytes(_checksum(key, content) + b"\n" + content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
