"""The cosine and the sine."""

import numpy as np
import pytest

import taylorexp as tx
from tests import reference
from tests.cases import DTYPES, family, gaussian, with_norm
from tests.reference import error, roundoff


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", ["gaussian", "negative", "triangular"])
def test_cosine_and_sine(portable, dtype, kind):
    rng = np.random.default_rng(3)
    norms = [1e-9, 1e-3, 0.4, 1, 3, 7, 40] + [500] * (kind != "gaussian")
    stack = np.stack([with_norm(family(kind, 6, rng), norm) for norm in norms]).astype(dtype)
    if stack.dtype.kind == "c":
        stack += gaussian(stack.shape, np.minimum(norms, 2), dtype) / 2
    for k, function in enumerate([tx.cosm, tx.sinm]):
        together = portable.call(function, stack)
        for a, norm, in_stack in zip(stack, norms, together, strict=True):
            for result in (
                in_stack,
                portable.call(function, a),
                portable.call(function, a, max_norm=2 * norm),
            ):
                assert error(result, reference.cos_and_sin(a)[k]) < 12 * max(1, norm) * roundoff(
                    dtype
                )


def test_degree_sixteen_of_the_cosine_takes_four_products(portable, products):
    portable.call(tx.cosm, gaussian((5, 5), 0.9))
    assert sum(products) == 4
