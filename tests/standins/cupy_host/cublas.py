"""The routines of cuBLAS that `matmul`, `solve` and transposition call, done on the host."""

import ctypes
import sys
from functools import partial
from types import ModuleType

import numpy as np
from scipy.linalg import get_lapack_funcs

from . import device

_DTYPES = {0: "float32", 1: "float64", 4: "complex64", 5: "complex128"}  # by cudaDataType
_PREFIXES = dict(zip("sdcz", _DTYPES.values(), strict=True))
_CONSTANTS = {"CUBLAS_OP_T": 1, "CUBLAS_OP_C": 2, "CUBLAS_COMPUTE_32F_FAST_TF32": 77}


def _constant(name):
    if not name.startswith("CUBLAS_"):
        raise AttributeError(name)
    return _CONSTANTS.get(name, 0)


def _enter(*_):
    import cupy

    if cupy.cuda.get_current_stream().is_capturing():
        raise NotImplementedError("CuPy allows no cuBLAS call during a capture")
    device.log.append("cublas")


def _stack(address, dtype, shape, leading, step=0, operation=0):
    """Of matrices that are stored by columns."""
    size = np.dtype(dtype).itemsize
    strides = (step, leading, 1) if operation else (step, 1, leading)
    length = 1 + sum((n - 1) * stride for n, stride in zip(shape, strides, strict=True))
    memory = (ctypes.c_char * (length * size)).from_address(address)
    stack = np.ndarray(shape, dtype, memory, strides=[size * stride for stride in strides])
    return stack.conj() if operation == _CONSTANTS["CUBLAS_OP_C"] else stack


def _as_tf32(x):
    """It keeps 10 of the 23 bits."""
    return (np.ascontiguousarray(x).view(np.int32) & -(2**13)).view(x.dtype)


def _gemm_strided(handle, op_a, op_b, m, n, k, alpha, *operands):
    """For alpha = 1 and beta = 0, which is all that `matmul` asks for."""
    a, kind, lda, step_a, b, _, ldb, step_b, _, c, _, ldc, step_c, count, compute, _ = operands
    _enter()
    left = _stack(a, _DTYPES[kind], (count, m, k), lda, step_a, op_a)
    right = _stack(b, _DTYPES[kind], (count, k, n), ldb, step_b, op_b)
    if compute == _CONSTANTS["CUBLAS_COMPUTE_32F_FAST_TF32"]:
        left, right = _as_tf32(left), _as_tf32(right)
    with np.errstate(all="ignore"):
        _stack(c, _DTYPES[kind], (count, m, n), ldc, step_c)[...] = left @ right


def _gemm(*arguments):
    *head, a, kind, lda, b, _, ldb, beta, c, _, ldc, compute, algorithm = arguments
    operands = a, kind, lda, 0, b, kind, ldb, 0, beta, c, kind, ldc, 0
    _gemm_strided(*head, *operands, 1, compute, algorithm)


def _transpose(dtype, handle, operation, _, m, n, alpha, a, lda, *others):
    """geam, for alpha = 1 and beta = 0."""
    _enter()
    c, ldc = others[-2:]
    _stack(c, dtype, (1, m, n), ldc)[...] = _stack(a, dtype, (1, m, n), lda, 0, operation)


def _addresses(count, *tables):
    return zip(*((ctypes.c_size_t * count).from_address(x) for x in tables), strict=True)


def _gemm_batched(kind, *arguments):
    *head, lefts, lda, rights, ldb, beta, results, ldc, count = arguments
    for a, b, c in _addresses(count, lefts, rights, results):
        _gemm(*head, a, kind, lda, b, kind, ldb, beta, c, kind, ldc, 0, 0)


def _solve_batched(dtype, handle, operation, n, columns, lefts, lda, pivots, *others):
    """The matrices are whole, because the factorisation before this does nothing."""
    rights, ldb, info, count = others
    _enter()
    ctypes.memset(info, 0, 4)
    # Like cuBLAS's, these divide by a zero pivot and do not raise.
    getrf, getrs = get_lapack_funcs(["getrf", "getrs"], dtype=dtype)
    for a, b in _addresses(count, lefts, rights):
        (right,) = _stack(b, dtype, (1, n, columns), ldb)
        lu, order, _ = getrf(_stack(a, dtype, (1, n, n), lda, 0, operation)[0])
        right[...] = getrs(lu, order, right)[0]


def install():
    from cupy_backends.cuda import libs

    for name in "cublas", "cusolver":
        sys.modules[f"{libs.__name__}.{name}"] = vars(libs)[name] = ModuleType(name)
    routines = vars(libs.cublas)
    routines.update(__getattr__=_constant, create=device.new_handle, destroy=device.nothing)
    routines.update(gemmEx=_gemm, gemmStridedBatchedEx=_gemm_strided)
    for kind, (prefix, dtype) in zip(_DTYPES, _PREFIXES.items(), strict=True):
        routines[f"{prefix}gemmBatched"] = partial(_gemm_batched, kind)
        routines[f"{prefix}geam"] = partial(_transpose, dtype)
        routines[f"{prefix}getrfBatched"] = _enter
        routines[f"{prefix}getrsBatched"] = partial(_solve_batched, dtype)

    import cupyx

    # `solve` imports this, which would load the real cuSOLVER, and for a stack does not use it.
    sys.modules["cupyx.lapack"] = cupyx.lapack = ModuleType("lapack")
