"""A backend for the small dense problems that are worked out on the host."""

from .._drivers.backend import Backend
from .._engines.memory import NUMPY_MEMORY
from .._engines.portable.numpy import NUMPY_OPERATIONS

NUMPY = Backend("numpy", NUMPY_OPERATIONS, NUMPY_MEMORY)
