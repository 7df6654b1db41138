"""The package's source files, and whether they are still those that this process began to load."""

import os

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


def loaded_source() -> list[bytes] | None:
    """The text of every module. None once a file has changed, and in a zip or a frozen program."""
    texts = []
    try:
        for path in sorted(_AT_IMPORT or ()):
            with open(path, "rb") as file:
                texts.append(file.read())
    except OSError:
        return None
    return texts if texts and _stamps_or_none() == _AT_IMPORT else None
