"""NumPy's backend, for small dense matrices and for SciPy's. `import taylorexp` registers it."""

from .._backends.registry import BACKENDS

NUMPY = BACKENDS["numpy"]
