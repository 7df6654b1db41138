"""The eager xp defines what a program means, and both engines must agree with it."""

import array_api_strict
import numpy as np
import pytest
import scipy.linalg

import taylorexp as tx
from taylorexp._engines.call import Call
from taylorexp._engines.kernels.cpu.launch import CpuLaunch
from taylorexp._engines.kernels.launch import Task
from taylorexp._engines.memory import NUMPY_MEMORY
from taylorexp._engines.portable import driver
from taylorexp._engines.portable.numpy import NUMPY_OPERATIONS
from taylorexp._engines.request import WORKING_KINDS, Request
from taylorexp._language.eager import Eager
from taylorexp._language.program import PROGRAMS
from taylorexp._language.protocol import leaves
from taylorexp._language.status import Status
from taylorexp._language.trace import COLUMN, MATRIX, NUMBER, WIDE
from taylorexp._programs.exponential import exponential
from taylorexp._programs.logarithm import logarithm
from taylorexp._programs.product import CHAIN
from taylorexp._schemes.ladder import DOUBLE
from tests.cases import DTYPES, gaussian, rate_matrix
from tests.marks import exhaustive

N, STEPS = 4, 3
# The matrix whose squarings cancel. It is so ill-conditioned that only its status is compared.
NONNORMAL = 0
# For each program, the options of each call and the operands that it leaves out.
CALLS = {
    "exponential": [({}, ()), ({"minus_identity": True}, ()), ({"method": "pade"}, ())],
    "phim": [({"k": 2}, ())],
    "powm": [({}, ()), ({"order": 1}, ())],
    "powm by the fall-back": [({"p": 1.5}, ())],
    "discretization": [({}, ()), ({}, (2,)), ({}, (3,))],
    "gradients of a discretization": [({"with_dt": True}, x) for x in [(), (2, 6), (3, 7)]],
    "product of a run": [({}, ()), ({"whole": True, "check": ""}, ())],
    "partial products of a run": [
        ({"inclusive": True, "whole": True}, ()),
        ({"inclusive": False, "whole": False}, (2, 3)),
    ],
    "gradient of a run": [
        ({"adjoints": True, "each": True}, ()),
        ({"adjoints": False, "each": True}, (3, 4)),
        ({"adjoints": False, "each": False}, (2, 4)),
    ],
}
# Other tests add programs of their own, and a retired name is an alias.
OURS = [k for k, x in PROGRAMS.items() if k == x.name and "Schulz" not in k]
KERNELS_IN_CI = {
    ("exponential", "float32"),
    ("sqrtm", "complex128"),
    ("discretization", "float64"),
    ("partial products of a run", "complex64"),
}


def matrices(dtype):
    """One for each main branch, and one for each status."""
    g, eye, units = gaussian((N, N), 1, dtype), np.eye(N), 2.0 ** (6 * np.arange(N))
    q = np.linalg.qr(g)[0]
    found = [q @ (1e4 * np.triu(g, 1) + eye) @ q.conj().T]
    found += [norm * g for norm in (0, 1e-9, 1e-4, 0.03, 0.4, 1.5, 9)]
    found += [eye + 0.1 * g, 3 * eye + g + g.conj().T, 20 * eye + g, np.tril(g) + 2 * eye]
    found += [np.triu(g) - 70 * eye, 40 * (g - g.conj().T), (eye + g) * units / units[:, None]]
    found += [rate_matrix(np.eye(N, k=1)), 1e3 * np.eye(N, k=N - 1), 1e15 * (np.triu(g, 1) - eye)]
    found += [np.diag([0.0, 1, 2, 3]), 1e3 * eye + g, np.where(eye, np.nan, g)]
    return np.array(found, dtype)


def operands_for(call, dtype):
    """Arrays with axes (steps or 1, matrices, rows, columns)."""
    first = matrices(dtype)
    for k, port in enumerate(call.ports):
        shape = STEPS if port.is_sequence else 1, len(first), N, N
        x = gaussian(shape, 1, dtype, seed=k + 1)
        if port.shape == NUMBER:
            numbers = [1, 0.5, -1.25, 2, 0.75] if call.program.name == "powm" else [1, 0.5]
            x = np.resize(numbers, (*shape[:2], 1, 1)).astype(dtype)
        elif port.shape == COLUMN:
            x = (x.real[..., :1] > -0.1).astype(dtype)
        elif port.shape == WIDE:
            x = x[..., :2]
        elif all(earlier.shape != MATRIX for earlier in call.ports[:k]):
            x[:] = first * np.eye(N) if "diagonal" in call.program.name else first
        yield np.ascontiguousarray(x)


def calls_of(program):
    for options, absent in CALLS.get(program.name, [({}, ())]):
        given = tuple(k not in absent for k in range(len(program.ports)))
        length = STEPS if program.ports[0].is_sequence else 1
        call = Call(program, Request().with_options(**options), given, length)
        if program is CHAIN:  # it has exponentials in a loop, where no check may flag
            yield from (call._replace(is_last_resort=True, spare_bits=k) for k in (0, 1))
        else:
            yield call
        if program.takes_singular:
            yield call._replace(is_last_resort=True)


def eagerly(call, arrays, k, library=np):
    """The outputs and the status of matrix k."""

    def operand(port, x):
        x = x[:, k] if port.is_sequence else x[0, k]
        x = x.real if port.shape == COLUMN else x[0, 0] if port.shape == NUMBER else x
        return library.asarray(x)

    given = map(operand, call.ports, arrays)
    operands = [next(given) if is_given else None for is_given in call.given]
    xp = Eager(
        library.asarray(np.eye(N, dtype=arrays[0].dtype)), is_last_resort=call.is_last_resort
    )
    with np.errstate(all="ignore"):
        outputs = call.program.body(xp, *operands, **dict(call.request.options))
    return [np.asarray(x) for x in leaves(outputs)], xp.status


def by_portable(call, arrays):
    return driver.run(NUMPY_OPERATIONS, call, arrays)


def by_kernel(call, arrays):
    batch, count = call.batch([x.shape for x in arrays]), arrays[0].shape[1]
    if call.trace(DOUBLE, False, N).is_plain:  # its kernel takes a stack, and no `Batch`
        call, batch = call._replace(length=0), None
    task = Task(call, *WORKING_KINDS[arrays[0].dtype.name], count, N, batch)
    return CpuLaunch(task, NUMPY_MEMORY).run(arrays)


def assert_close(found, expected, dtype, norm, label):
    """To 100 roundings of the largest entry, times a norm that stands for the condition number."""
    if not np.isfinite(expected).all():
        assert not np.isfinite(found).all(), label
        return
    info = np.finfo(dtype)
    tolerance = 100 * info.eps * np.clip(norm, 1, 100) * np.abs(expected).max() + info.tiny
    np.testing.assert_allclose(found.ravel(), expected.ravel(), 0, tolerance, err_msg=label)


def cases():
    for name in OURS:
        for dtype in DTYPES:
            yield name, dtype, by_portable
            case = name, dtype, by_kernel
            if not name.startswith("cost"):  # which only the portable engine runs
                yield case if (name, dtype) in KERNELS_IN_CI else exhaustive(*case)


@pytest.mark.parametrize(("name", "dtype", "engine"), [*cases()])
def test_an_engine_agrees_with_the_eager_xp(name, dtype, engine):
    for call in calls_of(PROGRAMS[name]):
        if engine is by_kernel and ("method", "pade") in call.request.options:
            continue  # it has no kernel
        outputs, statuses = engine(call, arrays := [*operands_for(call, dtype)])
        for k, a in enumerate(matrices(dtype)):
            (expected, status), label = eagerly(call, arrays, k), f"matrix {k} of {call}"
            found = Status(0 if statuses is None else int(statuses[k]))
            # Only an engine finds overflow. It reports no status if all results are finite.
            is_overflow = (found, status) == (Status.OVERFLOW, Status.OK)
            assert found == status or is_overflow or name.startswith("cost"), label
            if status < Status.CANCELLED and k != NONNORMAL:
                for x, y in zip(outputs, expected, strict=True):
                    assert_close(x[:, k], y, dtype, np.nanmax(np.abs(a)), label)


@pytest.mark.parametrize(
    ("name", "statuses"),
    [
        ("exponential", {Status.CANCELLED}),
        ("logm", {Status.NOT_CONVERGED, Status.NEAR_SINGULAR}),
    ],
)
def test_the_matrices_reach_every_status(name, statuses):
    call = next(calls_of(PROGRAMS[name]))
    arrays = [*operands_for(call, "float64")]
    found = {eagerly(call, arrays, k)[1] for k in range(arrays[0].shape[1])}
    assert found == {Status.OK, Status.INVALID, *statuses}


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("name", OURS)
def test_the_eager_xp_needs_only_the_array_api(name, dtype):
    call = next(calls_of(PROGRAMS[name]))
    arrays = [*operands_for(call, dtype)]
    for k in 10, 14:
        (found, status), expected = (
            eagerly(call, arrays, k, array_api_strict),
            eagerly(call, arrays, k),
        )
        assert status == expected[1]
        for x, y in zip(found, expected[0], strict=True):
            assert_close(x, y, dtype, 1, name)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [1, 5])
def test_a_program_runs_on_a_plain_array(n, dtype):
    a = gaussian((n, n), 2, dtype)
    e = exponential(xp := Eager(a), a)
    assert (type(e), e.dtype, xp.status) == (np.ndarray, a.dtype, Status.OK)
    assert_close(e, scipy.linalg.expm(a), dtype, 1, "expm")
    assert_close(logarithm(Eager(e), e), tx.logm(e), dtype, 1, "logm")


def test_a_norm_over_the_limit_is_invalid():
    a = gaussian((N, N), 2)
    assert np.isnan(exponential(xp := Eager(a, limit=1.0), a)).all()
    assert xp.status == Status.INVALID
