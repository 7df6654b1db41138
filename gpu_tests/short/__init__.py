"""`pytest gpu_tests --short`: the public API on a GPU, for a machine that is at hand for minutes.

Compiling takes most of the time, and each function, size and dtype has its own kernels. So the
tests keep to few of them: 4 × 4 float32 where the size does not matter, and 12 × 12 for the other
dtypes. PyTorch's tests come before JAX's, which then find the kernels on disk.
"""
