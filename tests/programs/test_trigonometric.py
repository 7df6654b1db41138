"""The cosine and the sine."""

import numpy as np
import pytest

import taylorexp as tx
from tests import reference
from tests.cases import DTYPES, family, gaussian, with_norm
from tests.reference import error, roundoff


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", ["gaussian", "negative", "triangular"])
@pytest.mark.exhaustive_with(library=["strict-device1"], kind=["negative", "triangular"])
def test_cosine_and_sine(library, monkeypatch, dtype, kind):
    monkeypatch.setenv("TAYLOREXP_ENGINE", library.engine)
    rng = np.random.default_rng(3)
    norms = [1e-9, 1e-3, 0.4, 1, 3, 7, 40] + [500] * (kind != "gaussian")
    stack = np.stack([with_norm(family(kind, 6, rng), norm) for norm in norms]).astype(dtype)
    if stack.dtype.kind == "c":
        stack += gaussian(stack.shape, np.minimum(norms, 2), dtype) / 2
    for k, function in enumerate([tx.cosm, tx.sinm]):
        together = library.call(function, stack)
        for a, norm, in_stack in zip(stack, norms, together, strict=True):
            for result in (
                in_stack,
                library.call(function, a),
                library.call(function, a, max_norm=2 * norm),
            ):
                assert error(result, reference.cos_and_sin(a)[k]) < 12 * max(1, norm) * roundoff(
                    dtype
                )


def test_degree_sixteen_of_the_cosine_takes_four_products(portable, products, monkeypatch):
    monkeypatch.setenv("TAYLOREXP_ENGINE", "portable")
    portable.call(tx.cosm, gaussian((5, 5), 0.9))
    assert sum(products) == 4


def test_a_long_stack_of_tiny_matrices():
    a = gaussian((8195, 3, 3), np.geomspace(1e-9, 20, 8195))
    cosines, sines = zip(*map(reference.cos_and_sin, a[::-400]), strict=True)
    assert error(tx.cosm(a)[::-400], np.stack(cosines)) < 1e-14
    assert error(tx.sinm(a)[::-400], np.stack(sines)) < 1e-14
