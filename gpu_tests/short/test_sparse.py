"""`expm_multiply` of sparse matrices, on the chain of a Poisson process."""

import numpy as np
import pytest
import scipy.sparse
from scipy.special import factorial

import taylorexp as tx

from .libraries import on

N, TIMES = 60, np.array([0.5, 7.0])
BIRTHS, START = np.eye(N, k=-1) - np.eye(N), np.eye(N)[0]


def poisson(t):
    """Return exp(t BIRTHS) START."""
    return np.exp(-t) * t ** np.arange(N) / factorial(np.arange(N))


def check(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
@on("torch", "cupy")
def test_value(arrays, layout):
    if hasattr(arrays, "torch"):
        a = arrays.array(BIRTHS).to_sparse(layout=getattr(arrays.torch, f"sparse_{layout}"))
    else:
        import cupyx.scipy.sparse

        name = f"{layout}_matrix"
        a = getattr(cupyx.scipy.sparse, name)(getattr(scipy.sparse, name)(BIRTHS))
    found = arrays.run(lambda b: tx.expm_multiply(a, b, t=TIMES), START)
    check(found, poisson(TIMES[:, None]))


@on("torch")
def test_gradients(arrays):
    """Of the probability of three births, in the rate, the start and the time."""
    pattern, t = arrays.array(BIRTHS).to_sparse(), 2.5

    def function(rate, b, t):
        a = arrays.torch.sparse_coo_tensor(pattern.indices(), rate * pattern.values(), (N, N))
        return tx.expm_multiply(a, b, t=t)

    p, arguments = poisson(t), (np.array(1.0), START, np.array(t))
    _, (of_rate, of_b, of_t) = arrays.run_with_gradients(function, np.eye(N)[3], *arguments)
    check(of_b, np.pad(p[3::-1], (0, N - 4)))
    check([of_rate / t, of_t], p[2] - p[3])
