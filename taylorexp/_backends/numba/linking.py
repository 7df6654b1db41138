"""How compiled code finds the record of a call, and has Python make one that is missing.

Numba may cache that code past an upgrade. So the symbols must stay, and so must the meaning of a
key's parts: the function's place in `FUNCTIONS`, the dtype, the bits of the stack's length, n, and
one more number.
"""

from __future__ import annotations

import ctypes
import re
from contextlib import suppress
from typing import Any

import numpy as np
from llvmlite import binding

from ..._engines.call import Batch, Call
from ..._engines.choice import Choice
from ..._engines.kernels.cpu.launch import CpuLaunch
from ..._engines.kernels.cpu.layout import HEADER, RECORD
from ..._engines.kernels.cpu.loader import Kernel
from ..._engines.kernels.launch import OPERAND, Task
from ..._engines.log import DEBUG, LOG
from ..._engines.memory import NUMPY_MEMORY
from ..._engines.request import WORKING_KINDS, NoKernelError, Request
from ..._programs import product
from ..._programs.discretization import DISCRETIZATION
from ..._programs.exponential import EXPONENTIAL
from ..._programs.logarithm import INVERSE, LOGARITHM
from ..._programs.phi import PHI
from ..._programs.power import POWER
from ..._programs.root import SQUARE_ROOT
from ..._programs.trigonometric import COSINE, SINE
from ..._warning import warn
from .. import records

DTYPES = "float32", "float64", "complex64", "complex128"
# Stacks are told apart by the bits of their length, up to this many; and runs have this length.
LENGTHS, RUN = 15, 32
_ONE, _TWO = (True,), (True, True)
_ON_A_BATCH = DISCRETIZATION, product.FACTOR, product.PRODUCT, POWER
# The program, the operands that are given, and the options. The key's last number is the k of
# `phim`, the columns of `b`, or the matrices in a step of a product. Add only at the end.
FUNCTIONS: dict[str, tuple[Any, tuple[bool, ...], dict[str, Any]]] = {
    "expm": (EXPONENTIAL, _ONE, {}),
    "expm1m": (EXPONENTIAL, _ONE, {"minus_identity": True}),
    "expm_frechet": (EXPONENTIAL, _TWO, {}),
    "cosm": (COSINE, _ONE, {}),
    "sinm": (SINE, _ONE, {}),
    "phim": (PHI, _ONE, {}),
    "held": (DISCRETIZATION, (True, True, True, False), {}),
    "noise": (DISCRETIZATION, (True, True, False, True), {}),
    "held and noise": (DISCRETIZATION, (True,) * 4, {}),
    "factor": (product.FACTOR, _ONE, {}),
    "runs": (product.PRODUCT, _TWO, {}),
    "logm": (LOGARITHM, _ONE, {}),
    "sqrtm": (SQUARE_ROOT, _ONE, {}),
    "inverse": (INVERSE, _ONE, {}),  # code that version 0.3 compiled calls this
    "powm": (POWER, _TWO, {}),
}


def key_of(kind: int, bits: int, n: int) -> int:
    """`kind` is 4 × (1 + the function's place) + the dtype's, + 256 × the last number."""
    return (kind << 4 | bits) << 20 | n


def _record(kind: int, bits: int, n: int, has_remedies: bool = True) -> np.ndarray:
    number, place, dtype = kind // 256, kind % 256 // 4 - 1, DTYPES[kind % 4]
    program, given, options = [*FUNCTIONS.values()][place]
    request = Request().with_options(**{"k": number} if program is PHI else options)
    key = key_of(kind if has_remedies else kind % 4, bits, n)
    # The caller gives the count and the steps. No array broadcasts, and two stands for many.
    is_fold, is_plain = program is product.PRODUCT, program not in _ON_A_BATCH
    batch = Batch(2, number, n, 0, RUN, 2) if is_fold else Batch(2, 1, n, number)
    call = Call(program, request, given, 0 if is_plain else batch.length, not has_remedies)
    task = Task(call, *WORKING_KINDS[dtype], 2 ** (bits - 1), n, None if is_plain else batch)
    launch = CpuLaunch(task, NUMPY_MEMORY)
    if not has_remedies:  # that code counts no work
        launch.kernel.optimise()
    if LOG.isEnabledFor(DEBUG):
        Choice(launch, "as always under Numba").log(call, (task.matrices, n, n), dtype)
    fields, _ = launch.contiguous_fields([*map(batch.shape_of, call.ports)])
    return records.publish(key, launch, fields)


# What the code that version 0.2 compiled reads: by dtype, bits and n, a record of `expm`. Its head
# is the kernel, the workspace's bytes, the number of fields, and where the count and addresses go.
_old_table = np.zeros((len(DTYPES), LENGTHS, 128), np.int64)
_old_records: dict[tuple[int, int, int], np.ndarray] = {}


def _old_record(dtype: int, bits: int, n: int) -> np.ndarray:
    record = _record(4 + dtype, bits, n, has_remedies=False)
    kernel = Kernel.from_address(int(record[RECORD.index("kernel")]))
    head = [kernel.address, 0, record[RECORD.index("fields")]]
    places = map((*HEADER, *OPERAND, "output").index, ("count", "address", "output"))
    old = _old_records.setdefault((dtype, bits, n), np.array([*head, *places, *record[-head[2] :]]))
    _old_table[dtype, bits, n : n + 1] = old.ctypes.data
    return old


def _make_record(kind: int, bits: int, n: int) -> int:
    """Its address, or zero if there is no kernel."""
    try:
        return (_old_record if kind < 4 else _record)(kind, bits, n).ctypes.data
    except NoKernelError as error:
        warn(str(error))
        return 0


# A ctypes callback cannot serve: Python raises a pending Ctrl-C as it enters one, before any `try`,
# and the result is then undefined. `find_record` gives -1 for that, and 0 for any other failure.
# Code that an earlier release left in Numba's cache calls `make_record`, and knows no -1.
INTERRUPTED = -1
_CALLBACK = f"""
@format = private constant [4 x i8] c"LLL\\00"
declare i32 @PyGILState_Ensure()
declare void @PyGILState_Release(i32)
declare ptr @PyObject_CallFunction(i64, ptr, ...)
declare i64 @PyLong_AsLongLong(ptr)
declare void @Py_DecRef(ptr)
declare i32 @PyErr_ExceptionMatches(i64)
declare void @PyErr_Clear()
declare void @PyErr_WriteUnraisable(i64)

define i64 @find_record(i64 %kind, i64 %bits, i64 %n) {{
  %lock = call i32 @PyGILState_Ensure()
  %result = call ptr (i64, ptr, ...) @PyObject_CallFunction(
      i64 {id(_make_record)}, ptr @format, i64 %kind, i64 %bits, i64 %n)
  %raised = icmp eq ptr %result, null
  br i1 %raised, label %failed, label %made
made:
  %address = call i64 @PyLong_AsLongLong(ptr %result)
  call void @Py_DecRef(ptr %result)
  br label %done
failed:
  %matches = call i32 @PyErr_ExceptionMatches(i64 {id(KeyboardInterrupt)})
  %is_interrupt = icmp ne i32 %matches, 0
  br i1 %is_interrupt, label %interrupted, label %other
interrupted:
  call void @PyErr_Clear()
  br label %done
other:
  call void @PyErr_WriteUnraisable(i64 {id(_make_record)})
  br label %done
done:
  %answer = phi i64 [%address, %made], [{INTERRUPTED}, %interrupted], [0, %other]
  call void @PyGILState_Release(i32 %lock)
  ret i64 %answer
}}

define i64 @nothing() {{
  ret i64 0
}}

define i64 @make_record(i64 %kind, i64 %bits, i64 %n) {{
  %answer = call i64 @find_record(i64 %kind, i64 %bits, i64 %n)
  %interrupted = icmp eq i64 %answer, {INTERRUPTED}
  %address = select i1 %interrupted, i64 0, i64 %answer
  ret i64 %address
}}
"""


def _bind_symbols() -> Any:
    """Gives what keeps the callback's code alive."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    for name in re.findall(r"declare \w+ @(\w+)", _CALLBACK):
        function = getattr(ctypes.pythonapi, name)
        binding.add_symbol(name, ctypes.cast(function, ctypes.c_void_p).value)
    machine = binding.Target.from_default_triple().create_target_machine(jit=True)
    owner = binding.create_mcjit_compiler(binding.parse_assembly(_CALLBACK), machine)
    owner.finalize_object()
    for name in "find_record", "make_record":
        binding.add_symbol(f"taylorexp_{name}", owner.get_function_address(name))
    binding.add_symbol("taylorexp_records", _old_table.ctypes.data)
    for name in "find", "call":
        address = owner.get_function_address("nothing")  # Python then finds that there is no kernel
        with suppress(NoKernelError):
            address = records.address_of_function(name)
        binding.add_symbol(f"taylorexp_{name}", address)
    return owner


_owner = _bind_symbols()
