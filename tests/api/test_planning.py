"""The branch taken and the products performed, beside what `plan` says."""

import numpy as np
import pytest

import taylorexp as tx
from tests.cases import birth_chain, gaussian, networks

SWAP = np.array([[0.0, 1], [1, 0]])  # its square saves no squaring


@pytest.mark.parametrize(
    ("method", "dtype", "expected"),
    [
        (
            "auto",
            "float64",
            {
                1e-16: (1, 0),
                1e-8: (2, 1),
                3e-4: (4, 2),
                0.049: (8, 3),
                0.67: (15, 4),
                0.68: (21, 5),
                1.68: (21, 5),
                3.36: (21, 6),
                3.37: (21, 7),
            },
        ),
        (
            "auto",
            "float32",
            {1e-7: (1, 0), 0.58: (8, 3), 2.34: (15, 4), 4.69: (15, 5), 4.7: (15, 6)},
        ),
        (
            "bader-blanes-casas",
            "float64",
            {0.049: (8, 3), 0.29: (12, 4), 1.09: (18, 5), 1.1: (18, 6)},
        ),
        ("bader-blanes-casas", "float32", {1.46: (12, 4), 3.0: (18, 5), 6.1: (18, 7)}),
        (
            "paterson-stockmeyer",
            "float64",
            {
                1e-8: (2, 1),
                3e-4: (4, 2),
                0.009: (6, 3),
                0.089: (9, 4),
                0.29: (12, 5),
                0.78: (16, 6),
                3: (16, 8),
            },
        ),
    ],
)
def test_orders_and_products(library, products, method, dtype, expected):
    for norm, (order, count) in expected.items():
        a = (norm * SWAP).astype(dtype)
        planned = library.call(tx.plan, a, method=method)
        assert (planned[0], planned[2]) == (order, count)
        products.clear()
        library.run(tx.expm, a, method=method)
        assert sum(products) == count
        products.clear()
        library.run(tx.expm_frechet, -a, a, method=method)  # of +a, each entry would be kept
        assert (
            sum(products) == (3 + ("mlx" in library.name)) * count
        )  # there exp(A) is its own call


def test_pade_counts_its_solve_as_four_thirds(portable, products):
    norms = [3e-8, 5e-4, 0.014, 0.25, 0.95, 2.0, 5.3, 5.4]
    orders, _, costs = portable.call(tx.plan, np.multiply.outer(norms, SWAP), method="pade")
    assert orders.tolist() == [2, 4, 6, 10, 14, 18, 26, 26]
    np.testing.assert_allclose(costs, np.arange(8) + 4 / 3)
    for count, norm in enumerate(norms):
        products.clear()
        portable.run(tx.expm, norm * SWAP, method="pade")
        assert sum(products) == count


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_plan_matches_the_products_of_random_matrices(library, products, tol):
    stack = gaussian((30, 5, 5), np.geomspace(1e-3, 200, 30))
    stack[::3] -= 3 * np.abs(stack[::3]).sum((1, 2), keepdims=True) * np.eye(5) / 50
    *_, planned = library.call(tx.plan, stack, tol=tol)
    for a, count in zip(stack, planned, strict=True):
        products.clear()
        library.run(tx.expm, a, tol=tol)
        # A device settles the order before the shift, to save a read.
        assert sum(products) == count or ("device" in library.name and sum(products) > count)


def test_plan_counts_what_far_entries_need(library, products):
    for name, a, *_ in networks("float32") + networks("float64"):
        *_, count = library.call(tx.plan, a)
        products.clear()
        library.run(tx.expm, a)
        assert sum(products) == count or ("device" in library.name and sum(products) > count), name


def test_far_entries_cost_at_most_five_squarings_at_a_small_norm():
    counts = [tx.plan(birth_chain(n, 0.01)).squarings for n in range(2, 66)]
    assert max(counts) == 5
    assert not any([*counts[:5], counts[-1]])


def test_the_square_saves_squarings_but_never_lowers_the_order():
    assert tuple(tx.plan([[1, 1e12], [0, -1]])) == (21, 0, 5)
    assert tuple(tx.plan([[0, 1.0], [0, 0]])) == (21, 0, 5)


def test_the_shift_is_taken_only_where_it_halves_the_norm():
    assert tuple(tx.plan(100 * np.eye(2) + SWAP)) == (21, 0, 5)
    assert tx.plan(np.diag([-100.0, -1])).squarings == 6


def test_plan_has_the_shape_of_the_stack(portable):
    whole = np.int32 if "mlx" in portable.name else np.arange(0).dtype
    for shape in (2, 3, 4, 4), (4, 4), (0, 4, 4), (2, 0, 0):
        for counts in portable.call(tx.plan, np.ones(shape)):
            assert (counts.shape, counts.dtype) == (shape[:-2], whole)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("outlier", [gaussian((4, 4), 1e200), np.diag([-1e200, 1, 2, 3])])
def test_one_huge_matrix_adds_only_its_own_products(engine, products, outlier):
    import torch

    stack = torch.tensor(gaussian((2000, 4, 4), 4))
    before = tx.expm(stack, engine=engine), sum(products)
    products.clear()
    stack[77] = torch.tensor(outlier)
    after = tx.expm(stack, engine=engine), sum(products)
    assert after[1] <= before[1] + 670
    others = np.arange(2000) != 77
    torch.testing.assert_close(after[0][others], before[0][others], rtol=0, atol=1e-14)
