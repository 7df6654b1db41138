"""`pytest gpu_tests --short`: the public API on a GPU, for a machine that is at hand for minutes.

Compiling takes most of the time, and each function, size and dtype has its own kernels. So the
tests keep to few of them: 4 × 4 float32 where the size does not matter, and 12 × 12 for the other
dtypes. PyTorch's tests come before JAX's, which then find the kernels on disk.
"""

import pytest

# So that a failure in one of their checks shows its figures.
pytest.register_assert_rewrite(*(f"{__name__}.{x}" for x in ("functions", "libraries", "normal")))
