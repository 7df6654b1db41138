"""A pytest plugin that puts taylorexp.scipy in SciPy's place, for the tests that SciPy ships."""

from collections import Counter
from functools import wraps

import pytest
import scipy.linalg
from scipy.sparse.linalg import _expm_multiply, _matfuncs

import taylorexp.scipy as ours

calls = Counter()


def swap(name, *modules):
    @wraps(getattr(ours, name))
    def counted(*arguments, **options):
        calls[name] += 1
        return getattr(ours, name)(*arguments, **options)

    for module in modules:
        setattr(module, name, counted)


for name in "cosm", "expm_cond", "expm_frechet", "fractional_matrix_power", "logm", "sinm", "sqrtm":
    swap(name, scipy.linalg)
# The public sparse `expm` stays SciPy's, since the tests of `expm_multiply` compare with it.
swap("expm", scipy.linalg, _matfuncs)
swap("expm_multiply", scipy.sparse.linalg, _expm_multiply)


@pytest.fixture(scope="session", autouse=True)
def _every_function_is_reached():
    yield
    assert set(calls) == set(ours.__all__)
