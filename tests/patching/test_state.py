"""Patching, nesting and undoing."""

import copy
import inspect
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import jax.scipy.linalg
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
import torch

import taylorexp as tx
import taylorexp.jax
import taylorexp.scipy
from taylorexp._patching.replacement import Replacement
from taylorexp.bench import _command
from tests.processes import run_python

A = np.array([[0.0, 1.0], [-2.0, 0.5]])
OWNERS = torch, torch.linalg, torch.Tensor, scipy.linalg, scipy.sparse.linalg, jax.scipy.linalg
INNER = scipy.linalg._matfuncs, scipy.linalg.matfuncs, scipy.sparse.linalg.matfuncs


def replaced(owner):
    return {name for name, x in vars(owner).items() if issubclass(type(x), Replacement)}


def functions():
    return [getattr(owner, name) for owner in OWNERS for name in sorted(replaced(owner))]


def snapshot():
    names = {*taylorexp.scipy.__all__, "matrix_exp"}
    owned = [(type(x), {k: id(vars(x)[k]) for k in names & {*vars(x)}}) for x in OWNERS + INNER]
    return owned, [*sys.meta_path]


def test_all_is_replaced_and_then_restored():
    before = snapshot()
    with tx.patch():
        assert all(replaced(owner) == {"matrix_exp"} for owner in OWNERS[:3])
        assert replaced(scipy.sparse.linalg) == {"expm", "expm_multiply"}
        assert replaced(scipy.linalg) == {*taylorexp.scipy.__all__} - {"expm_multiply"}
        assert replaced(jax.scipy.linalg) == {*taylorexp.jax.__all__}
        assert scipy.linalg.matfuncs.expm is scipy.linalg.expm
    assert snapshot() == before
    assert "matrix_exp" not in vars(torch.Tensor)


def test_patches_nest():
    before = snapshot()
    tx.patch("scipy")
    with pytest.raises(KeyError), tx.patch("torch", "scipy"):  # noqa: PT012
        assert replaced(torch)
        assert not replaced(jax.scipy.linalg)
        raise KeyError
    assert replaced(scipy.linalg)
    assert not replaced(torch)
    with tx.patch("jax"):
        tx.unpatch()
        assert not replaced(jax.scipy.linalg)
    assert replaced(scipy.linalg)
    tx.unpatch()
    tx.unpatch()
    assert snapshot() == before


@pytest.mark.parametrize("name", ["numpy", "Torch", ["torch"], torch, None])
def test_a_bad_name_changes_nothing(name):
    with pytest.raises(ValueError, match=r"one of \('torch', 'scipy', 'jax'\), got"):
        tx.patch("scipy", name)
    assert not replaced(scipy.linalg)


def test_a_library_that_is_not_installed(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(ModuleNotFoundError, match="cannot patch jax"):
        tx.patch("jax")


def test_a_name_imported_during_a_patch_follows_it(takers):
    with tx.patch():
        from scipy.linalg import expm
    np.testing.assert_array_equal(expm(A), scipy.linalg.expm(A))
    assert not takers
    with tx.patch():
        expm(A)
    assert takers == ["ours"]


def test_somebody_elses_replacement_is_kept(monkeypatch):
    monkeypatch.setattr(scipy.linalg, "expm", first := lambda a: "theirs")
    with tx.patch():
        assert scipy.linalg.expm("text") == "theirs"
    assert scipy.linalg.expm is first
    with tx.patch():
        scipy.linalg.expm = print
    assert scipy.linalg.expm is print


def test_replacements_and_originals_pickle():
    with tx.patch():
        for function in (found := functions()):
            assert pickle.loads(pickle.dumps(function)) is function is copy.deepcopy(function)
            if not function.path.startswith("jax"):  # whose jitted functions never pickle
                assert pickle.loads(pickle.dumps(function.original)) is function.original
            assert function.__doc__ == function.original.__doc__
        assert [*inspect.signature(scipy.linalg.expm).parameters] == ["A"]
    assert b"taylorexp" not in (saved := pickle.dumps(found))
    assert pickle.loads(saved) == [function.original for function in found]


def test_threads_call_and_patch_at_once(takers):
    before, expected = snapshot(), scipy.linalg.expm(A)

    def work(_):
        with tx.patch("scipy"):
            np.testing.assert_allclose(scipy.linalg.expm(A), expected, atol=1e-14)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(200)))
    assert takers == ["ours"] * 200
    assert snapshot() == before


def test_the_benchmark_times_the_originals(patched, monkeypatch):
    seen = []
    monkeypatch.setitem(_command._CPU, "speed", lambda _: seen.append(functions()))
    assert _command.main(["--quick", "--only", "speed"]) == 0
    assert seen == [[]]
    assert replaced(scipy.linalg)


def test_libraries_are_patched_when_they_are_imported():
    run_python("""
        import sys
        import taylorexp as tx
        tx.patch()
        assert not {"torch", "scipy", "jax"} & set(sys.modules)
        import taylorexp.torch, torch
        from scipy.linalg import expm
        from scipy.sparse.linalg import expm_multiply
        from jax.scipy.linalg import sqrtm
        assert all("taylorexp" in repr(f) for f in (expm, expm_multiply, sqrtm, torch.matrix_exp))
        assert type(torch.__loader__).__name__ == "SourceFileLoader"
        assert not sys.modules["jax._src.xla_bridge"].backends_are_initialized()

        # The compiler makes its tables of PyTorch's functions while they are replaced.
        a, graphs = torch.rand(3, 3), []
        def compiled():
            backend = lambda graph, _: graphs.append(graph.code) or graph
            f = lambda x: torch.matrix_exp(x) + torch.linalg.matrix_exp(x) + x.matrix_exp()
            return torch.compile(f, fullgraph=True, backend=backend)(a)
        ours = compiled()
        tx.unpatch()
        torch.testing.assert_close(compiled(), ours)
        assert ["taylorexp" in code for code in graphs] == [True, False], graphs
    """)
