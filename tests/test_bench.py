"""The benchmark runs, and checks what it times."""

import taylorexp as tx
from taylorexp.bench import _command, _speed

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
