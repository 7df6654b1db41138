"""The package's source files, and whether they are still those that this process began to load."""

import os
from functools import cache

_PACKAGE = os.path.dirname(__file__)


def _stamps() -> dict[str, tuple[int, ...]]:
    found: dict[str, tuple[int, ...]] = {}
    for folder, subfolders, names in os.walk(_PACKAGE):
        subfolders[:] = [name for name in subfolders if name != "__pycache__"]
        for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
            status = os.stat(path)
            found[path] = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return found


def _stamps_or_none() -> dict[str, tuple[int, ...]] | None:
    try:
        return _stamps()
    except OSError:  # a file went away meanwhile
        return None


_AT_IMPORT = _stamps_or_none() if __file__.endswith(".py") else None


def source_fingerprint() -> str | None:
    """Of every module's text. None once a file has changed, and in a zip or a frozen program."""
    try:
        found = _fingerprint() if _AT_IMPORT else None
    except OSError:
        return None
    return found if _stamps_or_none() == _AT_IMPORT else None


@cache
def _fingerprint() -> str:
    import hashlib

    digest = hashlib.sha256()
    for path in sorted(_AT_IMPORT or ()):
        with open(path, "rb") as file:
            digest.update(file.read() + b"\0")
    return digest.hexdigest()
