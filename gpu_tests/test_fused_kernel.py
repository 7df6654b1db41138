"""The CUDA kernel: every size and dtype that it serves, and what "auto" does when it is broken."""

import warnings

import numpy as np
import pytest

import taylorexp as tx
from taylorexp._engines.request import BrokenKernelError
from tests import reference
from tests.cases import DTYPES, gaussian
from tests.cuda_tools import largest
from tests.reference import error, roundoff

from .rotations import rotations


@pytest.mark.parametrize(
    ("dtype", "n"), [(dtype, n + 1) for dtype in DTYPES for n in range(largest(dtype, 1))]
)
def test_every_size(fused, dtype, n):
    count = 131 if n <= 8 else 11  # more than a block, and no whole number of them
    norms = np.geomspace(1e-6, 8, count)
    a, e = gaussian((count, n, n), norms, dtype), gaussian((count, n, n), 1, dtype, seed=1)
    value, some = fused.call(tx.expm, a, engine="fused"), slice(None, None, count // 5)
    assert error(value[some], np.stack([*map(reference.exp, a[some])])) < 60 * roundoff(dtype)
    if n <= largest(dtype, 2):
        _, derivative = fused.call(tx.expm_frechet, a, e, engine="fused")
        assert error(derivative[-1], reference.frechet(a[-1], e[-1])) < 100 * roundoff(dtype)


def refuse(*_):
    raise OSError("out of order")


FAULTS = {
    "is not built": lambda build, *source: refuse(),
    "is wrong": lambda build, text, name: build(text.replace("][j] +=", "][j] += 1.01f *"), name),
    "is not launched": lambda *_: refuse,
}


@pytest.mark.parametrize("fault", FAULTS)
def test_auto_warns_once_and_falls_back_if_the_kernel(fused, unused_device, monkeypatch, fault):
    a, expected = rotations(100, 3)
    memory = unused_device(fused.array(a))
    build = memory.build
    monkeypatch.setattr(memory, "build", lambda *source: FAULTS[fault](build, *source))
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            assert error(fused.call(tx.expm, a), expected) < 3e-6
    assert [x.category for x in caught] == [RuntimeWarning]
    assert "using the portable engine" in str(caught[0].message)
    with pytest.raises(BrokenKernelError, match="differs" if fault == "is wrong" else "of order"):
        fused.call(tx.expm, a, engine="fused")


@pytest.mark.parametrize("n", [3, 16])
def test_powers(fused, n):
    x, p = gaussian((n, n), 2, "float32"), [0, 0.3, 2, -1.5]
    found = fused.call(tx.powm, reference.exp(x).astype("float32"), p)
    assert error(found, np.stack([reference.exp(k * x) for k in p])) < 100 * roundoff("float32")
