"""The benchmark runs, and checks what it times."""

import re
import warnings

import pytest
import torch

import taylorexp as tx
from taylorexp.bench import _command, _gpu, _measure, _speed

from .processes import output_of, start_python


def test_every_table_of_the_benchmark():
    output = output_of(start_python("-m", "taylorexp.bench", "--quick"))
    assert output.count("\n|---") == len(_command._CPU) + 2  # structured and sparse have two
    assert "–" not in output  # the mark of a missing figure


def test_the_benchmark_refuses_a_wrong_result(monkeypatch, capsys):
    monkeypatch.setattr(_speed, "expm", lambda a, **options: tx.expm(a, **options) * 1.001)
    assert _command.main(["--quick", "--only", "norms"]) == 1
    assert "off by 1.0e-03" in capsys.readouterr().out


def test_the_benchmark_says_when_there_is_no_gpu():
    process = start_python("-m", "taylorexp.bench", "--device", "cuda", CUDA_VISIBLE_DEVICES="")
    assert "needs a GPU" in output_of(process, code=2)


@pytest.fixture
def gpu_table(monkeypatch, capsys):
    """Returns the cells of each row on CPU tensors, and the failures."""
    monkeypatch.setenv("TAYLOREXP_ENGINE", "portable")  # which compiles nothing

    def run():
        _gpu.beside_pytorch(session := _measure.Session("cpu", quick=True))
        rows = re.findall(r"^\| (`.*) \|$", capsys.readouterr().out, re.MULTILINE)
        return [row.split(" | ") for row in rows], session.failures

    return run


def test_the_gpu_table_has_every_figure(gpu_table):
    rows, failures = gpu_table()
    assert failures == []
    assert {row[0] for row in rows} == {name for name, _ in _gpu.CASES}
    for row in rows:
        assert re.fullmatch(r"([\d.]+ [µm]?s [\d.]+ [\d.e-]+ ?){2}", " ".join(row[2:])), row


FAULTS = {
    "value": lambda a: tx.expm(a) * 1.001,
    "gradient": lambda a: tx.expm(a) + 0.01 * (a - a.detach()),
    "fall-back": lambda a: warnings.warn("broken", RuntimeWarning, stacklevel=1) or tx.expm(a),
}


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("fault", FAULTS)
def test_the_gpu_table_reports_a_fault_and_goes_on(gpu_table, monkeypatch, fault):
    monkeypatch.setattr(_gpu, "expm", lambda a, **t: tx.expm(a, **t) if t else FAULTS[fault](a))
    rows, failures = gpu_table()
    assert len(failures) == 1
    assert ["FAILED" in row for row in rows] == [True, False, False, False, False]


def test_the_gpu_table_has_a_dash_where_pytorch_is_out_of_memory(gpu_table, monkeypatch):
    def matrix_exp(a):
        if a.requires_grad and a.dtype == torch.float32:
            raise torch.OutOfMemoryError
        return a.matrix_exp()

    monkeypatch.setattr(torch.linalg, "matrix_exp", matrix_exp)
    rows, failures = gpu_table()
    assert failures == []
    assert [k for k, cell in enumerate(rows[0]) if cell == "–"] == [6]
