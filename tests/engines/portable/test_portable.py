"""The portable engine as a GPU would run it: its launches, its reads, its devices and dtypes."""

import re
import sys
from collections import Counter

import array_api_strict
import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import taylorexp as tx
from taylorexp._backends.torch import autograd, operations
from taylorexp._engines.call import Call
from taylorexp._engines.portable import driver
from taylorexp._engines.portable.operations import Operations
from taylorexp._engines.request import Request
from taylorexp._programs.exponential import EXPONENTIAL
from tests import libraries, reference
from tests.cases import birth_chain, gaussian, hard_cases
from tests.every_function import OF_ONE_STACK, in_domain
from tests.processes import ROOT
from tests.reference import error


class Work(TorchDispatchMode):
    """Counts every operation that is not a view or an allocation, and the bytes that they touch."""

    def __init__(self):
        super().__init__()
        self.calls, self.dtypes, self.bytes, self.reads = Counter(), set(), 0, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **kwargs or {}), function.__name__.partition(".")[0]
        if name == "_local_scalar_dense":
            self.reads += 1
        elif not function.is_view and not re.search("empty|_unsafe_view", name):
            self.calls[name] += 1
            if name == "index_put_":  # it touches only the rows that it is given
                args, touched = args[2:], args[2]
            else:
                args, touched = args[name == "copy_" :], result
            self.bytes += sum(x.nbytes for x in tree_leaves([args, touched]) if torch.is_tensor(x))
        self.dtypes.add(getattr(result, "dtype", None))
        return result


class Device(operations.DeviceOperations):
    def read_all(self, x):
        float(x[0])  # so that it counts as a read
        return super().read_all(x)


def on_device(a, e=None, **options):
    """What the operator runs for a tensor that is not on the CPU."""
    tensors = [torch.tensor(x) for x in (a, e) if x is not None]
    with Work() as work:
        call, _ = Call.of(EXPONENTIAL, Request(**options), tensors)
        jet = driver.run(Device(operations.xp), call, tensors).outputs
    assert not {"nonzero", "index", "equal"} & set(work.calls)
    return jet[-1].numpy(), work


def counts(n, norm):
    """Launches and passes, by default and with max_norm, once the tables are on the device."""
    a = gaussian((50, n, n), norm, "float32")
    works = [on_device(a, **options)[1] for options in ({}, {}, {"max_norm": norm})][1:]
    return " | ".join(f"{work.calls.total()}, {work.bytes / a.nbytes:.0f}" for work in works)


@pytest.mark.parametrize("n", [3, 128])
@pytest.mark.parametrize("norm", [4, 30, 1000])
def test_the_launch_counts_are_the_documented_ones(n, norm):
    assert f"| {n}² | {norm} | {counts(n, norm)} |" in (ROOT / "docs" / "gpu.md").read_text()


def test_one_large_matrix_squares_alone(products):
    a = gaussian((40, 8, 8), 1, "float32")
    a[7] = 1000 * (np.eye(8, k=1) - np.eye(8, k=-1)) / 2
    result, _ = on_device(a)
    assert sum(products) == 40 * 4 + 9
    assert error(result[6:8], np.stack([*map(reference.exp, a[6:8])])) < 1e-4


def test_launches_do_not_grow_with_the_stack():
    a = gaussian((10, 8, 8), 30, "float32")
    on_device(a)
    assert on_device(a)[1].calls == on_device(np.tile(a, (3000, 1, 1)))[1].calls


@pytest.mark.parametrize("case", hard_cases(), ids=lambda case: case.name)
def test_hard_cases_read_at_most_thrice_and_never_with_max_norm(case):
    a = np.stack([case.a, np.nan * case.a])
    bound = min(2 * float(reference.norm(case.a / 2)), sys.float_info.max)
    for max_norm, reads in (None, 3), (bound, 0):
        result, work = on_device(a, max_norm=max_norm)
        # The engine alone leaves a flagged matrix NaN.
        is_flagged = "nilpotent" in case.name and np.isnan(result[0]).all()
        assert is_flagged or error(result[0], case.expected) <= case.bound
        assert work.reads <= reads
        if a.real.dtype == "float32":
            assert not work.dtypes & {torch.float64, torch.complex128}
    assert on_device(a[:1], a[:1])[1].reads <= 3


def test_a_stack_that_must_be_split_reads_twice_for_each_block(monkeypatch):
    a = gaussian((50, 3, 3), np.geomspace(1e-3, 50, 50))
    a[7] = np.inf
    whole, _ = on_device(a)
    monkeypatch.setattr(Operations, "chunk_bytes", 1000)
    split, work = on_device(a)
    assert 4 <= work.reads <= 2 * 4
    assert np.isnan(split[7]).all()
    assert error(np.delete(split, 7, 0), np.delete(whole, 7, 0)) < 1e-14


@pytest.mark.parametrize("sign", [1, -1])
def test_a_nan_of_either_sign_leaves_its_neighbours_far_entries(monkeypatch, sign):
    """A GPU may give a NaN any sign, whatever it was made from."""
    read, read_all = Device.read, Device.read_all
    monkeypatch.setattr(Device, "read", lambda *x: float(with_nan_sign(read(*x), sign)))
    monkeypatch.setattr(Device, "read_all", lambda *x: with_nan_sign(read_all(*x), sign))
    a = birth_chain(24, 0.67, "float32")
    result, _ = on_device(np.stack([a, a * np.nan]))
    assert reference.entrywise_error(result[0], reference.exp(a)) < 30 * 26


def with_nan_sign(x, sign):
    return np.where(np.isnan(x), np.copysign(np.nan, sign), x)


def test_a_tight_max_norm_still_gives_the_top_scheme():
    a = birth_chain(6, 0.02, "float32")
    assert reference.entrywise_error(on_device(a, max_norm=0.04)[0], reference.exp(a)) < 180


@pytest.mark.parametrize("max_norm", [4, 100])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("n", [3, 8])
def test_forward_and_backward_on_fake_tensors_of_a_foreign_device(max_norm, dtype, n):
    with FakeTensorMode():
        a = torch.empty(7, n, n, device="lazy:0", dtype=dtype, requires_grad=True)
        (gradient,) = torch.autograd.grad(tx.expm(a, max_norm=max_norm), a, torch.ones_like(a))
        # The operator's own fake rule skips its inside, so that is run here too.
        inside = autograd.run_engine(EXPONENTIAL, Request(max_norm=max_norm), (a, gradient.mH))
    assert {(x.shape, x.dtype, x.device) for x in (gradient, *inside)} == {
        (a.shape, dtype, a.device)
    }


@pytest.mark.parametrize("name", OF_ONE_STACK)
@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_single_precision_needs_no_double(name, dtype):
    a = gaussian((2, 3, 3), [1, 2], dtype) - np.float32(name != "geometric_sum") * 9 * np.eye(
        3, dtype=dtype
    )
    a = in_domain(OF_ONE_STACK[name], a)
    result = libraries.load("strict-no_float64").call(OF_ONE_STACK[name], a)
    np.testing.assert_allclose(result, OF_ONE_STACK[name](a), atol=1e-5 * np.abs(result).max())


@pytest.fixture
def reads(monkeypatch):
    """A list that grows with each read of an array of the standard's reference library."""
    seen, kind = [], type(array_api_strict.asarray(0))

    def counting(read):
        return lambda *x, **y: seen.append(1) or read(*x, **y)

    for name in "__float__", "__int__", "__bool__", "__dlpack__":
        monkeypatch.setattr(kind, name, counting(getattr(kind, name)))
    return seen


@pytest.mark.parametrize(("norm", "count"), [(60, 2), (90, 3)])
def test_the_standard_namespace_is_read_twice_and_again_if_squarings_may_cancel(reads, norm, count):
    a = libraries.load("strict-device1").array(gaussian((9, 3, 3), norm))
    tx.expm(a, max_norm=norm)
    assert not reads
    tx.expm(a)
    assert len(reads) == count


@pytest.mark.parametrize("n", [3, 14])
def test_the_condition_number_reads_once_and_needs_no_svd(reads, monkeypatch, n):
    a = np.stack([gaussian((n, n), 5), np.zeros((n, n)), np.diag(np.linspace(2, 2 + 1e-7, n))])
    device, expected = libraries.load("strict-device1"), tx.expm_cond(a)
    monkeypatch.delattr(array_api_strict.linalg, "svdvals")
    result = tx.expm_cond(device.array(a))
    assert len(reads) == 1
    np.testing.assert_allclose(device.to_numpy(result), expected, rtol=1e-9)


def test_a_nonlinear_integrator_reads_once_for_each_exponential(reads):
    a = libraries.load("strict-device1").array(gaussian((3, 3), 2))
    tx.integrate.munthe_kaas(lambda t, x: a, a, range(6))
    assert len(reads) == 5 * 4


@pytest.mark.parametrize("cumulative", [False, True])
def test_an_ordered_products_launches_grow_with_the_logarithm(cumulative):
    def launches(steps):
        with Work() as work:
            a = torch.empty(steps, 3, 3, device="meta")
            tx.expm_product(a, cumulative=cumulative, max_norm=2)
        return work.calls.total()

    counts = [launches(2**k) for k in (4, 8, 12)]
    assert 0 < counts[2] - counts[1] == counts[1] - counts[0]


@pytest.mark.parametrize("flip", [np.array, np.transpose])
def test_large_block_triangular_matrices(flip):
    n, k = 500, np.arange(500)
    births = 3.0 * (np.eye(n, k=1) - np.eye(n))
    circulant = (np.exp(-3.0) * np.cumprod(np.append(1, 3.0 / k[1:])))[k - k[:, None]]
    result = flip(tx.expm(flip(births), engine="portable"))
    assert np.abs(result - np.triu(circulant)).max() < 1e-15
    assert not np.tril(result, -1).any()
    # With one entry in the corner, the blocks no longer stand apart.
    looped = births + 3.0 * np.eye(n, k=1 - n)
    assert np.abs(flip(tx.expm(flip(looped), engine="portable")) - circulant).max() < 1e-15
