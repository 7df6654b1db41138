"""Writing a whole kernel as an LLVM module."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, cast

from llvmlite import binding

from ..machine import Machine
from ..request import Request
from ..symbols import Symbol
from .layout import JOB, Design
from .llvm import ADDRESS, DOUBLE, INT32, WORD, Writer
from .products import define_combination, read_plan
from .simd import Planes, SimdMachine
from .transfer import read_input, write_output
from .unrolled import UnrolledMachine


def write_module(design: Design, triple: str, vector_bytes: int) -> str:
    """kernel(job, workspace) works on the job for some milliseconds; true if more is left."""
    w, (job, workspace) = Writer.at_entry(triple, design.variant.precision, vector_bytes)
    count, chunk = (w.load(_field(job, name), WORD) for name in ("count", "chunk"))
    plan = w.load(_field(job, "plan"), ADDRESS)
    if design.n:
        layouts = [_define_chunk(w, "unrolled", design, _unrolled)]
    else:
        combination = define_combination(w)
        layouts = [
            _define_chunk(w, name, design, _in_workspace(name == "lanes", combination))
            for name in ("rows", "lanes")
        ]

    # An unrolled kernel takes only whole groups, so a shorter rest goes with the chunk before.
    fewest = w.width if design.n else 1
    budget = read_plan(w, plan, "budget")
    left = w.variable(256 * budget)
    with w.loop(lambda: (left.value > 0) & (w.load_atomically(_field(job, "next")) < count)):
        start = w.add_atomically(_field(job, "next"), chunk)
        for lanes, layout in enumerate(layouts):
            chosen = read_plan(w, plan, "lanes").equals(1 if design.n else lanes)
            with w.when(chosen & (start + fewest <= count)):
                stop = w.select(start + chunk + fewest <= count, start + chunk, count)
                products = w.invoke(layout, job, workspace, start, stop)
                w.add_atomically(_field(job, "products"), products)
                w.add_atomically(_field(job, "done"), stop - start)
                # A chunk of zeros needs no product, yet takes time.
                left.value = left.value - (256 * products + budget)
    w.add_atomically(_field(job, "done"), 0)
    more = w.load_atomically(_field(job, "next")) < count
    w.builder.ret(w.convert("zext", more, INT32).code)
    return str(w.builder.module)


def optimise(text: str, machine: Any) -> Any:
    module = binding.parse_assembly(text)
    module.data_layout = str(machine.target_data)
    module.verify()
    builder = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(3))
    builder.getModulePassManager().run(module, builder)
    return module


def _field(job: Symbol, name: str) -> Any:
    return job + 8 * JOB.index(name)


def _define_chunk(outer: Writer, name: str, design: Design, write: Callable[..., Symbol]) -> Any:
    """chunk(job, workspace, start, stop) does those matrices, and gives the products made."""
    function = outer.define(name, WORD, [ADDRESS, ADDRESS, WORD, WORD])
    w, (job, workspace, *span) = outer.inside(function)
    limit = w.load(_field(job, "limit"), DOUBLE)
    limit = w.splat(w.convert("fptrunc", limit, w.real_type))
    identity = w.as_real(w.load(_field(job, "identity"), WORD))
    w.builder.ret(write(w, design, job, workspace, (limit, identity), *span).code)
    return function


def _run_body(m: Machine) -> tuple[list[Any], list[Symbol]]:
    return cast(Any, m.variant.function.body)(m)


def _of_numbers(m: Machine) -> tuple[list[Any], list[Symbol]]:
    (matrix,), function = m.jet("input"), cast(Any, m.variant.function.of_numbers)
    x = matrix[0, 0]
    valid = (m.abs(x) < math.inf) & (m.abs(x) <= m.settings.limit)
    for less_one in False, True:
        with m.when(m.settings.identity.equals(float(less_one))):
            value = function(m, Request(minus_identity=less_one), m.where(valid, x, 0.0))
            matrix[0, 0] = m.where(valid, value, math.nan)
    return [matrix], [valid]


def _in_workspace(lanes: bool, combination: Any) -> Callable[..., Symbol]:
    def write(w: Writer, design: Design, job: Symbol, workspace: Symbol, *rest: Any) -> Symbol:
        given, first, stop = rest
        plan = w.load(_field(job, "plan"), ADDRESS)
        m = SimdMachine(w, design.variant, lanes, combination, plan, workspace, *given)
        for start in w.count(first, stop, w.width if lanes else 1):
            for overflowed in m.attempts():
                for member, matrix in enumerate(m.jet("input")):
                    read_input(m, job, member, (start, stop), matrix)
                jet, validity = _run_body(m)
                for member, valid in enumerate(validity):
                    finite = write_output(m, job, member, (start, stop), cast(Planes, jet[member]))
                    overflowed.value = overflowed.value | w.any(valid & ~finite)
            with w.when(overflowed.value):
                w.store(_field(job, "overflowed"), 1)
        return m.products.value

    return write


def _unrolled(w: Writer, design: Design, job: Symbol, _: Symbol, *rest: Any) -> Symbol:
    given, first, stop = rest
    m = UnrolledMachine(w, design, *given)
    for index in w.count(first, stop, w.width):
        start = w.least(index, stop - w.width)  # the last group overlaps the one before
        m.read(job, start)
        is_number = design.n == design.variant.parts == 1 and design.variant.function.of_numbers
        (result,), (valid,) = _of_numbers(m) if is_number else _run_body(m)
        with w.when(valid & ~m.write(job, start, result)):
            w.store(_field(job, "overflowed"), 1)
    return m.products.value
