"""Marks that several test files use."""

from functools import partial

import pytest

# A case that CI leaves to `nox -s cuda_sizes compilers`.
exhaustive = partial(pytest.param, marks=pytest.mark.exhaustive)
