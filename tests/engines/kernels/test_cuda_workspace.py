"""The workspace kernel without a GPU: on one block and on several that wait for each other."""

import numpy as np
import pytest

from taylorexp._engines.kernels.cuda.launch import CudaLaunch
from taylorexp._engines.kernels.cuda.stages import Grid, stages_for
from taylorexp._engines.request import NoKernelError
from tests import reference, standins
from tests.cases import DTYPES, gaussian, gradient_cases, hard_cases, networks
from tests.cuda_tools import (
    FUNCTIONS,
    PretendDevice,
    SanitizedDevice,
    compiled,
    sanitized_device,
    task_for,
)
from tests.engines.kernels.test_cuda import exact, layouts_in_memory, padded, spread
from tests.marks import exhaustive
from tests.reference import entrywise_error, error, roundoff

pytestmark = pytest.mark.skipif(not standins.SUPPORTED, reason="this needs x86-64 Linux")
DEVICE = PretendDevice(compiled)


def run(device, *inputs, team=(3, 2), **options):
    """With one `team`, of so many blocks and such a tile."""
    a, (blocks, tile) = inputs[0], team
    task = task_for(a.dtype, len(inputs), len(a), a.shape[-1], **options)
    stages = stages_for(task)
    launch = CudaLaunch(task, device, [device.build(x.text, "taylorexp_kernel") for x in stages])
    arguments = stages[0].grid(1).arguments
    arguments[4:6] = blocks, tile
    launch._grids = [Grid(blocks, 256, blocks > 1, arguments), *(x.grid(1) for x in stages[1:])]
    return launch.run(inputs)[0]


@pytest.mark.parametrize("dtype", ["float32", *map(exhaustive, DTYPES[1:])])
def test_hard_cases(dtype):
    for case in (case for case in hard_cases() if case.a.dtype == dtype):
        stack = np.stack([spread(case.a, 72)] * 2)
        stack[1, -1, 0] = np.nan
        result, spoiled = run(DEVICE, stack)[0]
        assert error(result, spread(case.expected, 72)) <= case.bound, case.name
        assert np.isnan(spoiled).all()


def test_every_entry_of_networks():
    """The promise ends at n = 64, where single precision is still in registers."""
    cases = [case for case in networks("float64") if len(case.a) > 16]
    (results,) = run(DEVICE, np.stack([padded(case.a, 64) for case in cases]))
    for (name, a, expected, bound), result in zip(cases, results, strict=True):
        assert entrywise_error(result[: len(a), : len(a)], expected) <= bound, name
        assert result.min() >= 0, name


@pytest.mark.parametrize("dtype", ["complex64", *map(exhaustive, ("float32", "float64"))])
def test_gradient_cases(dtype):
    n, cases = 68 if dtype == "float32" else 36, [x for x in gradient_cases() if x.a.dtype == dtype]
    a = np.stack([spread(case.a.conj(), n) for case in cases]).mT
    gradients = run(DEVICE, a, np.stack([spread(case.expected[0], n) for case in cases]))[1]
    for case, gradient in zip(cases, gradients, strict=True):
        assert error(gradient, spread(case.expected[1], n)) <= case.bound, case.name


def test_no_bit_depends_on_the_team_or_the_layout():
    a = gaussian((2, 67, 67), [0.3, 40], "float32")
    (first,) = run(DEVICE, a, team=(1, 8))
    assert error(first, np.stack([*map(reference.exp, a)])) < 60 * roundoff("float32")
    for team, x in zip([(1, 2), (2, 4), (3, 2), (4, 8)], layouts_in_memory(a), strict=True):
        assert (run(DEVICE, x, team=team)[0] == first).all()


@pytest.mark.parametrize(("sanitizer", "team"), [("address", (2, 4)), exhaustive("thread", (1, 2))])
def test_under_the_sanitizers(sanitizer, team):
    (case,) = (x for x in hard_cases() if x.name == "mixed units, float32")
    (result,) = run(sanitized_device(sanitizer), spread(case.a, 68)[None], team=team)
    assert error(result[0], spread(case.expected, 68)) <= case.bound


@pytest.mark.exhaustive
def test_a_missing_barrier_among_blocks_is_noticed():
    a = gaussian((1, 67, 67), 4, "float32")
    device = SanitizedDevice("address", lambda x: x.replace("next != last || ", ""))
    assert not error(run(device, a)[0][0], reference.exp(a[0])) < 1e-3


def test_posts_of_an_earlier_launch_do_no_harm():
    """A graph's replay finds them."""
    device, a = PretendDevice(compiled), gaussian((1, 67, 67), 4, "float32")
    scratch = device.scratch(2**20)
    device.scratch = lambda _: scratch
    for x in a, -a:
        assert error(run(device, x)[0][0], reference.exp(x[0])) < 60 * roundoff("float32")


@pytest.mark.exhaustive
@pytest.mark.parametrize("function", ["cosm", "sinm", "phi2"])
def test_other_functions(function):
    a = gaussian((3, 35, 35), [1e-3, 2.5, 30])
    truth = np.stack([exact(function, x) for x in a])
    assert error(run(DEVICE, a, function=function)[0], truth) < 60 * roundoff("float64")


@pytest.mark.parametrize("function", [name for name in FUNCTIONS if name != "root"])
def test_one_kernel_serves_every_size(function):
    """The check, at n = 65, relies on that."""
    tasks = (task_for("float32", 1, 3, n, function) for n in (65, 200, 5000))
    assert len({tuple(x.text for x in stages_for(task)) for task in tasks}) == 1


@pytest.mark.parametrize(("count", "n"), [(1, 65), (3, 1000), (10**6, 128), (100, 300)])
@pytest.mark.parametrize("multiprocessors", [1, 40, 132, 400])
def test_a_grid_is_resident_and_fits_its_scratch_memory(count, n, multiprocessors):
    stage, _ = stages_for(task_for("float32", 1, count, n))
    grid, source = stage.grid(multiprocessors), stage.source
    teams = grid.blocks // grid.arguments[4]
    assert 0 < grid.blocks <= min(512, multiprocessors * source.resident)
    assert teams <= count
    assert teams * source.matrices * 4 * n * n < stage.scratch_bytes <= 129 * 2**20


def test_a_program_that_solves_is_refused():
    with pytest.raises(NoKernelError, match="no fused kernel"):
        stages_for(task_for("float32", 1, 1, 100, method="pade"))
