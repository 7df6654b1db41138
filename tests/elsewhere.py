"""The values on another machine, which needs only NumPy: `write FILE` here, `check FILE` there."""

import pickle
import platform
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np


def write(file):
    from . import cases, reference

    def plain(*arrays):
        """One NumPy may not read another's pickles."""
        return [(x.tolist(), x.dtype.name) for x in arrays]

    entries = [("norm", c.name, c.bound, plain(c.a, c.expected)) for c in cases.hard_cases()]
    for c in cases.networks("float32") + cases.networks("float64"):
        entries.append(("entry", c.name, c.bound, plain(c.a, c.expected)))
    for c in cases.gradient_cases():
        entries.append(("gradient", c.name, c.bound, plain(c.a.conj().T, *c.expected)))
    c = cases.stored_cases("cancelling")[0]
    entries.append(("norm", c["name"], c["bound"], plain(c["a"], c["expected"])))
    a = cases.gaussian((3, 3), 9)
    entries.append(("cosine", "cosine", 1e-14, plain(a, reference.cos_and_sin(a)[0])))
    Path(file).write_bytes(pickle.dumps(entries))


def error_of(kind, arrays, count):
    import taylorexp as tx

    *inputs, expected = (np.array(*x) for x in arrays)
    inputs = [np.tile(x, (count, 1, 1)) for x in inputs]
    if kind == "gradient":
        result = tx.expm_frechet(*inputs, engine="fused")[1][-1]
    else:
        result = (tx.cosm(*inputs) if kind == "cosine" else tx.expm(*inputs, engine="fused"))[-1]
    if kind == "entry":
        info = np.finfo(result.dtype)
        counted = expected > 2 * info.tiny / info.eps
        return (np.abs(result - expected)[counted] / expected[counted]).max(initial=0) / (
            info.eps / 2
        )
    top = np.abs(expected).max() or 1
    return np.abs(result / top - expected / top).sum(0).max() / (
        np.abs(expected / top).sum(0).max() or 1
    )


def sparse_sum_is_right(dtype):
    """The kernels alone, since SciPy may be missing: births at rate 1 give Poisson's weights."""
    from taylorexp._backends.numpy import NUMPY
    from taylorexp._engines.request import Request
    from taylorexp._sparse.action import sparse_action
    from taylorexp._sparse.linear_maps import SparseMatrix

    n, times = 70, np.array([1.0, 2.0, 3.0])
    shift = SparseMatrix(NUMPY.ops, np.r_[0, :n], np.arange(n - 1), np.ones(n - 1, dtype))
    with np.errstate(all="ignore"):
        b, request = np.eye(n, 1, dtype=dtype), Request(engine="fused")
        result = sparse_action(NUMPY, shift, b, times, request)[0][:, 1:25, 0]
    truth = (times[:, None] / np.arange(1, 25)).cumprod(axis=1)
    return np.abs(result / truth - 1).max() < 20 * np.finfo(dtype).eps


def check(file):
    warnings.simplefilter("error")
    # Alone, a matrix to a lane, and long enough for the kernel of its own size.
    trials = [
        (*entry, count)
        for entry in pickle.loads(Path(file).read_bytes())
        for count in (1, 9, 8200)
        if count < 100 or (entry[0] == "norm" and len(entry[3][0][0]) in (2, 4))
    ]

    def passes(trial):
        kind, _, bound, arrays, count = trial
        return error_of(kind, arrays, count) <= bound

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(passes, trials))
    failed = [(x[1], x[-1]) for x, passed in zip(trials, results, strict=True) if not passed]
    failed += [("sparse", dtype) for dtype in ("f4", "f8", "c16") if not sparse_sum_is_right(dtype)]
    lock = getattr(sys, "_is_gil_enabled", lambda: True)()
    print(
        sys.platform, platform.machine(), platform.python_version(), "lock on" * lock or "no lock"
    )
    print(f"{len(failed)} failed, of {len(trials)} cases and three sparse sums", *failed)
    return bool(failed)


if __name__ == "__main__":
    sys.exit({"write": write, "check": check}[sys.argv[1]](sys.argv[2]))
