"""The second CUDA kernel, which computes flagged matrices again, under the sanitizers."""

import numpy as np
import pytest

from taylorexp._backends.numpy import NUMPY
from taylorexp._drivers.backend import Backend
from taylorexp._engines.kernels.cuda.launch import CudaLaunch
from taylorexp._engines.request import Request
from taylorexp._programs.action import ACTION
from taylorexp._programs.discretization import DISCRETIZATION
from tests import reference, standins
from tests.cases import DTYPES, gaussian, stored_cases
from tests.cuda_tools import PretendDevice, compiled, sanitized_device, stack_bytes, task_for
from tests.marks import exhaustive
from tests.programs.test_discretization import exact
from tests.reference import error
from tests.remedies.test_cancellation import BOUND, A

pytestmark = pytest.mark.skipif(not standins.SUPPORTED, reason="this needs x86-64 Linux")
CASES = stored_cases("cancelling")


def launch_for(device, a, jet=1, **options):
    return CudaLaunch(task_for(a.dtype, jet, len(a), a.shape[-1], **options), device)


def check(device, case, copies=1):
    """Between ordinary matrices, which must stay as the first kernel left them."""
    a, expected = (np.kron(x, np.eye(copies, dtype=x.dtype)) for x in (case["a"], case["expected"]))
    stack = gaussian((5, *a.shape), 3, a.dtype)
    (plain,), _ = (launch := launch_for(device, stack)).run([stack])
    stack[[1, 4]] = a
    (found,), _ = launch.run([stack])
    assert error(found[[1, 4]], np.stack([expected] * 2)) <= case["bound"]
    assert (found[[0, 2, 3]] == plain[[0, 2, 3]]).all()


@pytest.mark.parametrize(
    ("case", "sanitizer"), [(-1, "thread"), (1, "address"), exhaustive(0, "thread")]
)
def test_flagged_matrices_under_the_sanitizers(case, sanitizer):
    check(sanitized_device(sanitizer), CASES[case])


@pytest.mark.exhaustive
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_every_case(case):
    check(PretendDevice(compiled), case)


@pytest.mark.parametrize(
    ("case", "copies"), [(-1, 11), exhaustive(-1, 32), exhaustive(-1, 65), exhaustive(0, 3)]
)
def test_past_sixteen_it_works_in_a_workspace(case, copies):
    check(PretendDevice(compiled), CASES[case], copies)


@pytest.mark.parametrize("n", [2, 16, 17])
def test_a_small_stack_is_spread_over_the_device(n):
    second = launch_for(PretendDevice(None), np.empty((128, n, n), "float32")).stages[1]
    assert second.grid(132).blocks >= (8 if n == 2 else 128)


@pytest.mark.parametrize("dtype", DTYPES)
def test_its_workspace_is_bounded(dtype):
    task = task_for(dtype, 2, 10**7, 17)
    assert CudaLaunch(task, PretendDevice(None)).scratch_bytes <= 33 * 2**20 + 10**7


@pytest.mark.exhaustive
def test_the_other_programs():
    device, e = PretendDevice(compiled), gaussian((8, 8), 1)
    pairs = [
        (launch_for(device, A[None], 2).run([A[None], e[None]])[0][1], reference.frechet(A, e))
    ]
    truths = {"cosm": reference.cos_and_sin(A)[0], "phi2": reference.phi(A, 2)}
    pairs += [
        (launch_for(device, A[None], function=name).run([A[None]])[0][0], truth)
        for name, truth in truths.items()
    ]
    backend, one, value = Backend("pretend", NUMPY.ops, device), np.ones((1, 1)), reference.exp(A)
    for program, operands, truths in [
        (ACTION, (A, one, e[:, :3]), [value @ e[:, :3]]),
        (DISCRETIZATION, (A, one, e, e @ e.T), [value, *exact(A, 1, e, e @ e.T)]),
    ]:
        found, _ = backend.run(program, Request(), *(x[None, None] for x in operands))
        pairs += zip(found, truths, strict=True)
    assert [k for k, pair in enumerate(pairs) if not error(*pair) < BOUND] == []


def test_it_leaves_at_once_unless_the_first_has_flagged_a_matrix():
    """So a NaN that the first kernel did not make stays."""
    launches, a = [], gaussian((3, 2, 2), 1, "float32")
    launch = launch_for(device := PretendDevice(compiled), a)
    first, second = (device.build(x.text, "taylorexp_kernel") for x in launch.stages)
    out = np.empty_like(a)

    def spoiling(*arguments):
        launches.append(first(*arguments))
        out[1] = np.nan

    fields = [a.ctypes.data, *a.strides, out.ctypes.data]
    CudaLaunch(launch.task, device, [spoiling, second]).start(fields)
    assert launches
    assert np.isnan(out[1]).all()


def test_a_matrix_at_max_norm_is_recomputed():
    """The caller's norm is rounded, here to below the exact one."""
    a = CASES[-1]["a"] * np.float32(1.0009)
    exact_norm = reference.norm(a.astype(float))
    launch = launch_for(PretendDevice(compiled), a[None], max_norm=exact_norm * (1 - 2.0**-24))
    assert error(launch.run([a[None]])[0][0][0], reference.exp(a)) < 1e-6


def test_tolerances_that_share_the_first_kernel_have_their_own_second():
    device, a = PretendDevice(compiled), np.kron(CASES[-1]["a"], np.eye(9, dtype="f"))[None]
    for tol in None, 1e-8:
        found = launch_for(device, a, tol=tol).run([a])[0][0]
        assert error(found[0], reference.exp(a[0])) <= CASES[-1]["bound"]


def test_a_low_bound_spares_the_second_kernel():
    a = gaussian((1, 2, 2), 1)
    counts = [len(launch_for(PretendDevice(None), a, max_norm=x).stages) for x in (60, 70, None)]
    assert counts == [1, 2, 2]


@pytest.mark.parametrize(
    ("dtype", "jet", "n"),
    [("float32", 1, 8), ("float32", 1, 17), exhaustive("float32", 2, 64)]
    + [exhaustive(dtype, jet, n) for dtype in DTYPES for jet in (1, 2) for n in (4, 16, 32)],
)
def test_the_driver_reserves_no_local_memory_for_it(dtype, jet, n):
    """Every context has a stack of 1 KiB for each thread already."""
    launch = launch_for(PretendDevice(None), np.empty((1, n, n), dtype), jet)
    assert stack_bytes(launch.stages[1].text, "sm_80") <= 1024
