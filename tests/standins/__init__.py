"""CUDA's software on the CPU, for x86-64 Linux with g++. No result of these is a GPU's.

`cupy_host` runs the real CuPy on host memory, `driver` stands under a CUDA build of PyTorch, and
`sanitized` runs a kernel under a sanitizer. All build kernels with `compiler`, as C++ in the words
of cuda_words.h, and run them with grid.cpp. None has a GPU's rounding, timing or memory model.
"""

import platform
import sys

SUPPORTED = sys.platform == "linux" and platform.machine() == "x86_64"
