"""Dask arrays and memory maps."""

import dask
import dask.array as da
import numpy as np
import pytest

import taylorexp as tx
from tests import reference
from tests.cases import gaussian
from tests.every_function import OF_ONE_STACK, in_domain
from tests.processes import run_python

STACK = gaussian((6, 5, 4, 4), 1.5, "float32")
TAKE_DASK = [x for x in OF_ONE_STACK if x not in ("discretize", "expm_product", "powm")]


def never(*_, **__):
    raise AssertionError("something was computed")


@pytest.mark.parametrize("name", TAKE_DASK)
@pytest.mark.parametrize("chunks", [(2, 3, 4, 4), (6, 5, 3, 2)])
def test_lazy_in_and_out(name, chunks):
    a = in_domain(OF_ONE_STACK[name], STACK)
    with dask.config.set(scheduler=never):
        result = OF_ONE_STACK[name](da.from_array(a, chunks))
    expected = OF_ONE_STACK[name](a)
    assert (result.shape, result.dtype) == (expected.shape, expected.dtype)
    assert result.npartitions > 1
    np.testing.assert_allclose(
        result.compute(), expected, atol=1e-5 * np.abs(expected).max(), strict=True
    )


def test_several_arguments_and_results():
    a, lone, b = (
        da.from_array(STACK, (2, 2, 2, 2)),
        da.from_array(STACK[0, 0], 2),
        da.arange(4, chunks=2),
    )
    assert np.array_equal(tx.plan(a).products.compute(), tx.plan(STACK).products)
    np.testing.assert_allclose(
        dask.compute(*tx.expm_frechet(lone, a)), tx.expm_frechet(STACK[0, 0], STACK), atol=1e-5
    )
    for stack in a, lone:
        expected = tx.expm_multiply(stack.compute(), np.arange(4), t=[1, 2j])
        np.testing.assert_allclose(
            tx.expm_multiply(stack, b, t=[1, 2j]).compute(), expected, atol=1e-12, strict=True
        )
    assert tx.expm(da.ones((0, 2, 2), dtype=int)).compute().shape == (0, 2, 2)


def test_errors_come_at_once():
    a = da.from_array(STACK)
    with pytest.raises(ValueError, match=r"\(6, 5, 4, 3\)"):
        tx.expm(a[..., :3])
    with pytest.raises(ValueError, match="method"):
        tx.expm(a, method="none")
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        tx.expm(a[a[:, 0, 0, 0] > 0])
    with pytest.raises(TypeError, match="dask and numpy"):
        tx.expm_frechet(a, STACK)
    with pytest.raises(TypeError, match="numpy and dask"):
        tx.expm_frechet(STACK, a)


def test_tasks_start_no_threads_of_their_own(monkeypatch, engine):
    monkeypatch.setattr("taylorexp._engines.threads._pool", never)
    a = da.from_array(gaussian((20_000, 8, 8), 4), (10_000, 8, 8))
    assert np.isfinite(tx.expm(a, engine=engine).compute(scheduler="threads")).all()


@pytest.mark.exhaustive
def test_from_disk_to_disk_on_a_cluster_of_processes(tmp_path):
    import zarr
    from dask.distributed import Client

    a = gaussian((4000, 6, 6), 4)
    zarr.create_array(tmp_path / "in", data=a, chunks=(1000, 3, 6))
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        tx.expm(da.from_zarr(tmp_path / "in")).to_zarr(tmp_path / "out")
    result = zarr.open_array(tmp_path / "out")[...]
    assert reference.error(result, tx.expm(a)) < 1e-14
    assert reference.error(result[-1], reference.exp(a[-1])) < 1e-15


def test_a_memory_map(tmp_path, engine):
    np.save(tmp_path / "a.npy", STACK)
    result = tx.expm(np.load(tmp_path / "a.npy", mmap_mode="r"), engine=engine)
    assert type(result) is np.ndarray
    np.testing.assert_array_equal(result, tx.expm(STACK, engine=engine))


@pytest.mark.parametrize("name", TAKE_DASK)
def test_empty_matrices(name):
    result = OF_ONE_STACK[name](da.ones((3, 0, 0))).compute()
    np.testing.assert_array_equal(result, OF_ONE_STACK[name](np.ones((3, 0, 0))), strict=True)


def test_only_the_matrices_can_be_lazy():
    with pytest.raises(TypeError, match=r"\.compute\(\)"):
        tx.polyvalm(da.ones(3), da.ones((2, 2)))


def test_arrays_with_query_planning():
    run_python("""
        import dask
        dask.config.set({"array.query-planning": True})
        import dask.array as da, numpy as np, taylorexp as tx
        a = da.ones((6, 2, 2), chunks=(2, 1, 2))
        assert "expr" in type(a).__module__
        np.testing.assert_allclose(tx.expm(a, t=[1, 2]).compute()[1, 5, 0, 1], np.expm1(4) / 2)
        np.testing.assert_allclose(tx.expm_frechet(a, a)[1].compute(), np.exp(2))
        assert tx.plan(a).order.compute().shape == (6,)
        assert tx.expm(a[:, :0, :0]).compute().shape == (6, 0, 0)
    """)
