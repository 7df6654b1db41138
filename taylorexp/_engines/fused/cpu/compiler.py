"""Compiling the kernel with Numba, to machine code that needs nothing of Numba to run."""

from __future__ import annotations

from typing import Any, cast

import numba
from llvmlite import binding, ir
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from ..machine import Variant
from ..symbols import Symbol
from .layout import JOB
from .llvm import ADDRESS, WORD, Writer
from .products import define_combination, read_plan
from .simd import Planes, SimdMachine
from .transfer import read_input, write_output

_NEXT, _COUNT, _CHUNK = (JOB.index(name) for name in ("next", "count", "chunk"))


def compile_kernel(variant: Variant, vector_bytes: int | None = None) -> bytes:
    """kernel(job, workspace, limit) takes chunks of the job for some milliseconds, then returns."""
    triple, cpu, features = cpu_target.target_context.codegen().magic_tuple()
    widest = vector_bytes or _widest_vector(features)

    @intrinsic
    def take_chunk(_: Any, job: Any) -> Any:
        def write(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
            w = Writer(builder, variant.precision, widest)
            job = Symbol(w, builder.bitcast(arguments[0], ADDRESS))
            return w.add_atomically(job + 8 * _NEXT, w.load(job + 8 * _CHUNK, WORD)).code

        return numba.int64(job), write

    @intrinsic
    def exponentiate(_: Any, job: Any, workspace: Any, limit: Any, start: Any, stop: Any) -> Any:
        def write(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
            w = Writer(builder, variant.precision, widest)
            job = builder.bitcast(arguments[0], ADDRESS)
            return _write_chunk(w, variant, *(Symbol(w, x) for x in (job, *arguments[1:]))).code

        return numba.float64(job, workspace, limit, start, stop), write

    def kernel(job: Any, workspace: Any, limit: float) -> None:
        spent = 0.0
        while spent < 1:
            start = take_chunk(job)
            if start >= job[_COUNT]:
                return
            stop = start + job[_CHUNK] if start + job[_CHUNK] < job[_COUNT] else job[_COUNT]
            spent += exponentiate(job, workspace, limit, start, stop)

    signature = numba.void(numba.types.CPointer(numba.int64), numba.types.voidptr, numba.float64)
    compiled = numba.cfunc(signature, error_model="numpy")(kernel)

    # The C wrapper would call on Numba's runtime to report an exception. The kernel raises none,
    # so the wrapper is left out and the loader calls what it wraps.
    module = binding.parse_assembly(compiled.inspect_llvm())
    module.get_function(compiled.native_name).linkage = "available_externally"
    symbol = module.get_function(compiled.native_name.removeprefix("cfunc.")).name
    machine = binding.Target.from_triple(triple).create_target_machine(
        cpu=cpu, features=features, opt=3, codemodel="jitdefault", jit=True
    )
    return f"{symbol}\n{widest}\n".encode() + machine.emit_object(module)


def _widest_vector(features: str) -> int:
    offered = features.split(",")
    return 64 if "+avx512f" in offered else 32 if "+avx" in offered else 16


def _write_chunk(w: Writer, variant: Variant, job: Symbol, *arguments: Symbol) -> Symbol:
    """Does a range of matrices in the plan's layout. Gives the share of the budget spent."""
    plan = w.load(job + 8 * JOB.index("plan"), ADDRESS)
    combination = define_combination(w)
    products = w.variable(0)
    for lanes in (False, True):
        with w.when(read_plan(w, plan, "lanes").equals(int(lanes))):
            function = _define_layout(w, variant, lanes, combination)
            products.value = w.invoke(function, job, plan, *arguments)
    w.add_atomically(job + 8 * JOB.index("products"), products.value)
    spent, budget = (
        w.convert("sitofp", count, ir.DoubleType())
        for count in (products.value, read_plan(w, plan, "budget"))
    )
    # A chunk of zeros needs no product, yet takes time.
    return spent / budget + 2.0**-8


def _define_layout(outer: Writer, variant: Variant, lanes: bool, combination: Any) -> Any:
    signature = [ADDRESS, ADDRESS, ADDRESS, ir.DoubleType(), WORD, WORD]
    function = outer.define(f"exponentiate_{lanes}", WORD, signature)
    w, (job, plan, workspace, limit, first, stop) = outer.inside(function)
    limit = w.splat(w.convert("fptrunc", limit, w.real_type))
    identity = w.as_real(w.load(job + 8 * JOB.index("identity"), WORD))
    m = SimdMachine(w, variant, lanes, combination, plan, workspace, limit, identity)
    for start in w.count(first, stop, w.width if lanes else 1):
        for member, matrix in enumerate(m.jet("input")):
            read_input(m, job, member, (start, stop), matrix)
        jet, validity = cast(Any, variant.function.body)(m)
        for member, valid in enumerate(validity):
            finite = write_output(m, job, member, (start, stop), cast(Planes, jet[member]))
            with w.when(valid & ~finite):
                w.store(job + 8 * JOB.index("overflowed"), 1)
    w.builder.ret(m.products.value.code)
    return function
