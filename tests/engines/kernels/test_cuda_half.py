"""Half precision, which the CUDA kernels convert as they load and store."""

import numpy as np
import pytest
import torch

from taylorexp._engines.kernels.cuda.launch import CudaLaunch
from tests import standins
from tests.cases import gaussian
from tests.cuda_tools import PretendDevice, compiled, task_for
from tests.marks import exhaustive

pytestmark = pytest.mark.skipif(not standins.SUPPORTED, reason="this needs x86-64 Linux")
DEVICE = PretendDevice(compiled)


def run(x, half=""):
    task = task_for("float32", 1, len(x), x.shape[-1])._replace(half=half)
    return CudaLaunch(task, DEVICE).run([x])[0][0]


@pytest.mark.parametrize(
    ("half", "n"),
    [("float16", 4), ("bfloat16", 6), exhaustive("float16", 66), exhaustive("bfloat16", 16)],
)
def test_it_is_the_single_precision_result_rounded_once(half, n):
    """With overflow, NaN, subnormal results, and a matrix for the second kernel."""
    a = gaussian((37, n, n), np.geomspace(1e-7, 30, 37), "float32")
    a[0, 0, 0], a[1] = np.nan, 80 * np.eye(n)
    a[2] = np.kron([[-4096, 4096], [-4128, 4096]], np.eye(n // 2))
    x = torch.tensor(a).to(getattr(torch, half))
    expected = torch.tensor(run(x.float().numpy())).to(x.dtype)
    assert expected[2].isfinite().all()
    bits = x.numpy() if half == "float16" else x.view(torch.int16).numpy()
    for layout in bits, bits.mT.copy().mT:
        found = torch.tensor(run(layout, half)).view(x.dtype)
        torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)
