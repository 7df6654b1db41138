"""The backends, by name, for the code below them that must call one."""

from typing import Any

# Each adds itself. NumPy's is always there, and serves the machine's own work on the host.
BACKENDS: dict[str, Any] = {}


def numpy_operations() -> Any:
    return BACKENDS["numpy"].ops
