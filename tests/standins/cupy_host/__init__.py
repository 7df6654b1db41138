"""The real CuPy on host memory, with two devices, streams, its memory pool and graph capture.

Its kernels are built by g++, and flush subnormal numbers in single precision as CuPy's do. cuBLAS,
cuSPARSE and sorting are NumPy and SciPy. Work is done at once unless it is captured, so none can
overtake. It has no float16 kernels, no CUB, no cuSOLVER and no dynamic shared memory.
"""

import os
import sys


def install():
    """For the rest of the process. Gives the `device` module, which records what is sent to it."""
    from . import cublas, cusparse, device, kernels, sorting

    assert "cupy" not in sys.modules, "CuPy keeps the functions that it finds when it is imported"
    os.environ["CUPY_ACCELERATORS"] = ""
    device.install()
    kernels.install_driver()
    cublas.install()
    kernels.install_compiler()
    sorting.install()
    cusparse.install()
    return device
