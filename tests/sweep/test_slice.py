"""A quick slice of the sweep, and checks of its judge."""

import inspect
import warnings

import numpy as np
import pytest

import taylorexp as tx
from tests import every_function

from . import functions
from .families import FAMILIES
from .functions import FUNCTIONS
from .judge import Case, describe, verdict_on
from .routes import ROUTES, Route


@pytest.mark.parametrize("name", FUNCTIONS)
def test_no_silent_miss(name):
    """One matrix of each family, on the routes that compile nothing."""
    cases = [Case(name, 0, index) for index in range(len(FAMILIES))]
    misses = [
        describe(case, route, verdict)
        for route in ("numpy-portable", "torch-portable", "device", "device-max_norm")
        for case in filter(ROUTES[route].takes, cases)
        if (verdict := verdict_on(case, ROUTES[route])).outcome == "miss"
    ]
    assert not misses, "\n".join(misses)


def outcome(case, result, reaches_host=True, warns=False):
    def compute(*_):
        if warns:
            warnings.warn("planted", tx.AccuracyWarning, stacklevel=1)
        return result

    return verdict_on(case, Route(compute, "portable", reaches_host=reaches_host)).outcome


@pytest.mark.parametrize("name", ["expm", "sinm", "logm", "powm_-1.5"])
@pytest.mark.parametrize("seed", range(4))
def test_a_planted_wrong_result_is_a_miss(name, seed):
    case = Case(name, seed, [*FAMILIES].index("mixed_units"))
    wrong, nan = case.truth * (1 + 1e4 * case.roundoff), case.truth * np.nan
    assert outcome(case, case.truth) == "right"
    assert outcome(case, wrong) == outcome(case, wrong, reaches_host=False) == "miss"
    assert outcome(case, wrong, warns=True) == "warned"
    assert (outcome(case, nan), outcome(case, nan, reaches_host=False)) == ("miss", "NaN")


def test_numbers_for_the_logarithm_of_a_singular_matrix_are_a_miss():
    case = Case("logm", 0, [*FAMILIES].index("singular"))
    assert (outcome(case, case.a), outcome(case, case.a * np.nan)) == ("miss", "no result")


@pytest.mark.parametrize("module", [functions, every_function])
def test_every_dense_function_is_listed(module):
    names = set(tx.__all__) - {"AccuracyWarning", "integrate", "patch", "plan", "theta", "unpatch"}
    assert not [name for name in names if f"tx.{name}" not in inspect.getsource(module)]
