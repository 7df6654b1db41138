"""The products and conversions that CuPy's sparse matrices ask of cuSPARSE, done by SciPy."""

import sys
from types import ModuleType, SimpleNamespace


def _product(a, x, transa=False):
    import cupy

    assert a.dtype == x.dtype, "cuSPARSE would be handed a converted copy of the matrix"
    return cupy.asfortranarray(cupy.asarray((a.get().T if transa else a.get()) @ x.get()))


def _to_rows(a):
    import cupyx.scipy.sparse

    return cupyx.scipy.sparse.csr_matrix(a.get().tocsr())


def install():
    import cupyx

    module = sys.modules["cupyx.cusparse"] = cupyx.cusparse = ModuleType("cusparse")
    routines = {"spmv": _product, "spmm": _product, "csc2csrEx2": _to_rows, "coo2csr": _to_rows}
    vars(module).update(routines, check_availability=routines.__contains__)
    vars(module).update(coosort=lambda *_: None, MatDescriptor=SimpleNamespace(create=object))
