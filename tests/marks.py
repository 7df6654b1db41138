"""Marks that several test files use."""

from functools import partial

import pytest

# A case that CI leaves to `nox -s cuda_sizes slow`.
exhaustive = partial(pytest.param, marks=pytest.mark.exhaustive)
# With no branch, each call does the thousand squarings that the largest double could need.
slow_on_a_device = pytest.mark.exhaustive_with(library=["strict-device1"], dtype=["float64"])
