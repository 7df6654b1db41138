"""Replacing functions of a Cython module, for the other Cython modules too.

Those take each function from a capsule, whose name is its C signature, when they are imported.
"""

import ctypes
import re

_python = ctypes.pythonapi
_python.PyCapsule_GetName.restype = ctypes.c_char_p
_C_TYPES = {
    "int": ctypes.c_int,
    "unsigned int": ctypes.c_uint,
    "intptr_t": ctypes.c_ssize_t,
    "size_t": ctypes.c_size_t,
    "PyObject *": ctypes.py_object,
}
_CYTHONS_OWN = re.compile("^void$|skip_dispatch|optional")


def replace(module, **functions):
    for name, function in functions.items():
        capsule = ctypes.py_object(module.__pyx_capi__[name])
        signature = _python.PyCapsule_GetName(capsule).decode()
        result, parameters = re.fullmatch(r"(.*?) ?\((.*)\)", signature).groups()
        types = [_C_TYPES[x] for x in parameters.split(", ") if not _CYTHONS_OWN.search(x)]
        types += getattr(function, "further_types", [])
        callback = ctypes.PYFUNCTYPE(_C_TYPES[result], *types)(function)
        _python.Py_IncRef(ctypes.py_object(callback))  # CuPy calls it even while Python exits
        _python.PyCapsule_SetPointer(capsule, ctypes.cast(callback, ctypes.c_void_p))
        setattr(module, name, function)
