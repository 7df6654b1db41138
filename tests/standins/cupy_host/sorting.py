"""Thrust's sort, which CuPy ships as machine code for a GPU, done by NumPy."""

import ctypes
import math

import numpy as np

from . import device


def _array(address, dtype, shape):
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.ndarray(shape, dtype, (ctypes.c_char * size).from_address(address))


def install():
    import cupy

    def argsort(dtype, indices, values, keys, shape):
        def work():
            _array(indices, np.int64, shape)[...] = _array(values, dtype, shape).argsort(
                stable=True
            )

        device.send(cupy.cuda.get_current_stream().ptr, "sort", work)

    cupy.cuda.thrust.argsort = argsort
