"""`expm` inside `numba.njit`, which calls the CPU kernel with no Python in between.

The compiled code looks up a record for its dtype, size and length of stack, and Python makes one
that is missing. Numba may cache that code past an upgrade, so the symbols, the table and the
head of a record must stay as they are. All that may change is in the record.
"""

from __future__ import annotations

import ctypes
import importlib
import re
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import carray, types
from numba.core.errors import TypingError
from numba.extending import intrinsic, overload

from .._machine.cpu.launch import CpuLaunch
from .._machine.cpu.layout import JOB
from .._machine.launch import OPERAND, Task
from .._machine.request import WORKING_KINDS, NoKernelError, Request
from .._machine.warning import warn
from .._programs.exponential import EXPONENTIAL
from .numpy import NumPyMemory

_DTYPES = "float32", "float64", "complex64", "complex128"
# Stacks are told apart by the bits of their length, and sizes past these are looked up in Python.
_LENGTHS, _SIZES = 15, 128
# The head of a record. The job follows, and the last three say which of its words to fill in.
_KERNEL, _WORKSPACE_BYTES, _JOB_WORDS, _COUNT, _INPUT, _OUTPUT, _HEAD = range(7)

_table = np.zeros((len(_DTYPES), _LENGTHS, _SIZES), np.int64)
_records: dict[tuple[int, int, int], tuple[np.ndarray, CpuLaunch]] = {}


def _make_record(kind: int, bits: int, n: int) -> int:
    """Its address, or zero if there is no kernel."""
    if (key := (kind, bits, n)) not in _records:
        task = Task(
            EXPONENTIAL, Request(), *WORKING_KINDS[_DTYPES[kind]], (True,), 2 ** (bits - 1), n
        )
        try:
            launch = CpuLaunch(task, NumPyMemory())
        except NoKernelError as error:
            warn(str(error))
            return 0
        kernel, workspace_bytes, job = launch.template()
        size, places = np.dtype(_DTYPES[kind]).itemsize, (*JOB, *OPERAND, "output").index
        job += [0, n * n * size, n * size, size, 0]
        head = kernel, workspace_bytes, len(job), *map(places, ("count", "address", "output"))
        _records.setdefault(key, (np.array([*head, *job], np.int64), launch))
    address = _records[key][0].ctypes.data
    if n < _SIZES:
        _table[key] = address
    return address


# A ctypes callback cannot serve: Python raises a pending Ctrl-C as it enters one, before any `try`,
# and the result is then undefined. `find_record` gives -1 for that, and 0 for any other failure.
# Code that an earlier release left in Numba's cache calls `make_record`, and knows no -1.
_INTERRUPTED = -1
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
  %answer = phi i64 [%address, %made], [{_INTERRUPTED}, %interrupted], [0, %other]
  call void @PyGILState_Release(i32 %lock)
  ret i64 %answer
}}

define i64 @make_record(i64 %kind, i64 %bits, i64 %n) {{
  %answer = call i64 @find_record(i64 %kind, i64 %bits, i64 %n)
  %interrupted = icmp eq i64 %answer, {_INTERRUPTED}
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
    binding.add_symbol("taylorexp_records", _table.ctypes.data)
    return owner


_owner = _bind_symbols()
_ask_python = types.ExternalFunction("taylorexp_find_record", types.int64(*[types.int64] * 3))


@intrinsic
def _records_table(typing: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        module, name = builder.module, "taylorexp_records"
        return module.globals.get(name) or ir.GlobalVariable(module, ir.IntType(64), name)

    return types.CPointer(types.int64)(), write


@intrinsic
def _words_at(typing: Any, address: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], ir.IntType(64).as_pointer())

    return types.CPointer(types.int64)(types.int64), write


@intrinsic
def _call_kernel(typing: Any, kernel: Any, job: Any, workspace: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(32), [ir.IntType(64)] * 2)
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return types.int32(types.int64, types.int64, types.int64), write


@intrinsic
def _interrupt(typing: Any) -> Any:
    """Numba's own `raise` takes only an `Exception`."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        context.call_conv.return_user_exc(builder, KeyboardInterrupt, ())
        builder.position_at_end(builder.append_basic_block())
        return context.get_dummy_value()

    return types.none(), write


def _expm(a: Any) -> Any:
    """Numba calls this with the type of the argument, and compiles what it returns."""
    is_number = isinstance(getattr(a, "dtype", None), types.Number | types.Boolean)
    if not (isinstance(a, types.Array) and is_number and a.ndim >= 2):
        raise TypingError(f"expm needs an array of numbers of shape (..., n, n), got {a}")
    kind = _DTYPES.index(str(a.dtype)) if str(a.dtype) in _DTYPES else _DTYPES.index("float64")
    dtype = getattr(np, _DTYPES[kind])

    def compiled(a: Any) -> Any:
        n = a.shape[-1]
        if a.shape[-2] != n:
            raise ValueError("expected square matrices (..., n, n)")
        result = np.empty(a.shape, dtype)
        if result.size == 0:
            return result
        stack, count, bits = np.ascontiguousarray(np.asarray(a, dtype)), a.size // (n * n), 1
        while count >> bits and bits < _LENGTHS - 1:
            bits += 1
        table = carray(_records_table(), (len(_DTYPES), _LENGTHS, _SIZES))
        address = table[kind, bits, n] if n < _SIZES else 0
        address = address or _ask_python(kind, bits, n)
        if address == _INTERRUPTED:
            _interrupt()
        if not address:
            raise RuntimeError("expm in compiled code needs the fused CPU kernel")

        record = _words_at(address)
        words = record[_JOB_WORDS]
        memory = np.zeros(words + record[_WORKSPACE_BYTES] // 8 + 9, np.int64)
        for k in range(words):
            memory[k] = record[_HEAD + k]
        memory[record[_COUNT]] = count
        memory[record[_INPUT]], memory[record[_OUTPUT]] = stack.ctypes.data, result.ctypes.data
        job = np.int64(memory.ctypes.data)
        while _call_kernel(record[_KERNEL], job, (job + 8 * words + 63) // 64 * 64):
            pass
        _keep_until_here(stack, memory)
        return result

    return compiled


@intrinsic
def _keep_until_here(typing: Any, first: Any, second: Any) -> Any:
    """Numba frees an array after its last use, and taking its address is one."""
    return types.none(first, second), lambda context, *_: context.get_dummy_value()


overload(importlib.import_module("taylorexp").expm)(_expm)


def register() -> None:
    """Numba calls this before it first compiles. Importing this module has done the work."""
