// What CuPy's own kernels include, to be compiled once.
#include "cuda_words.h"

#include <cupy/complex.cuh>
#include <cupy/carray.cuh>
#include <cupy/math_constants.h>
