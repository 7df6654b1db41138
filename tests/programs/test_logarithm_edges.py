"""Low rank, the cut, graded blocks and half turns: values and gradients against high precision."""

import mpmath
import numpy as np
import pytest

import taylorexp as tx
from tests.reference import error

torch = pytest.importorskip("torch")


def exactly(f, a, e=None):
    """f(A), or L(A, E) by a central difference, in 120 digits."""
    with mpmath.workdps(120):

        def at(x):
            values, vectors = mpmath.eig(x)
            return vectors * mpmath.diag([*map(f, values)]) * vectors**-1

        x, h = mpmath.matrix(np.asarray(a).tolist()), mpmath.mpf(10) ** -50
        step = None if e is None else h * mpmath.matrix(np.asarray(e).tolist())
        found = at(x) if e is None else (at(x + step) - at(x - step)) / (2 * h)
        return np.array(found.tolist(), complex)


def gradient(function, a, upstream):
    a = torch.tensor(a, requires_grad=True)
    return torch.autograd.grad(function(a), a, torch.tensor(upstream))[0].numpy()


def rotation(axis, angle):
    k = np.cross(np.eye(3), axis / np.linalg.norm(axis))
    return np.eye(3) + np.sin(angle) * k + (1 - np.cos(angle)) * k @ k


def test_the_gradient_of_a_fidelity():
    v = torch.ones(2, dtype=float, requires_grad=True)
    tx.sqrtm(torch.tensor([[1.0], [4]]) * torch.outer(v, v)).trace().backward()
    np.testing.assert_allclose(v.grad, np.array([1, 4]) / 5**0.5, 1e-12)


@pytest.mark.parametrize("x", [[[0.1], [0.7]], np.cos(np.arange(10.0) ** 2).reshape(5, 2)])
@pytest.mark.parametrize("engine", ["auto", pytest.param("portable", marks=pytest.mark.exhaustive)])
def test_the_gradient_of_a_nuclear_norm_in_jax(x, engine):
    jax = pytest.importorskip("jax")
    with jax.enable_x64():
        found = jax.grad(lambda x: tx.sqrtm(x @ x.T, engine=engine).trace())(jax.numpy.array(x))
    u, _, vh = np.linalg.svd(x, full_matrices=False)
    assert error(np.asarray(found), u @ vh) < 1e-12


def test_the_fidelity_of_pure_states_at_every_small_overlap():
    pairs = [((2, 3), (3, -2)), ((3, 4), (4, -3.02))]
    pairs += [((3, k), (k, -3 - 10.0**-j)) for k in range(1, 8) for j in range(1, 18)]
    for u, v in np.array(pairs):
        u, v = u / np.linalg.norm(u), v / np.linalg.norm(v)
        fidelity = np.trace(tx.sqrtm(np.outer(u, u) @ np.outer(v, v))) ** 2
        assert abs(fidelity - (u @ v) ** 2) < 1e-7 * abs(u @ v) ** 0.5 + 1e-15


@pytest.mark.parametrize(
    ("function", "a", "more", "expected"),
    [
        (tx.powm, [[1.0, 2], [1, 2]], [1.5], 3**0.5 * np.array([[1, 2], [1, 2]])),
        (tx.powm, np.diag([1, -0.01 + 0j]), [4.5], np.diag([1, 1e-9j])),
        (tx.sqrtm, np.diag([1, -1e-18 + 0j]), [], np.diag([1, 1e-9j])),
        (tx.sqrtm, np.diag(np.float32([1, 1e-13])), [], np.diag([1, 1e-13**0.5])),
        (tx.powm, -np.eye(2), [2**53 + 1], -np.eye(2)),
        (tx.powm, -np.eye(2), [np.array([2**53 + 1, 2])], [-np.eye(2), np.eye(2)]),
        (tx.powm, [[2.0**800]], [0.375], [[2.0**300]]),
        (tx.powm, -np.eye(2, dtype="f"), [-(2**24) - 1], -np.eye(2)),
    ],
)
def test_every_entry(function, a, more, expected):
    np.testing.assert_allclose(function(a, *more), expected, 1e-6, 1e-22)


def test_a_derivative_on_the_cut_takes_the_side_of_the_value():
    one = np.ones((1, 1), complex)
    np.testing.assert_allclose(gradient(tx.sqrtm, -4 * one, one), 0.25j, 1e-13)
    jax, e = pytest.importorskip("jax"), np.array([[1, 2j], [3, 4]])
    for a in np.array([[[-4, 1], [0, 2 + 1j]], [[1, 2], [3, -1 + 0j]]]):
        for ours, f in (tx.sqrtm, mpmath.sqrt), (tx.logm, mpmath.log):
            with jax.enable_x64():
                found = np.asarray(jax.jvp(ours, (a,), (e,))[1])
            assert error(found, exactly(f, a + 1e-30j * np.eye(2), e)) < 1e-10


def test_a_whole_power_whose_squarings_cancel():
    a = np.eye(3) + 0.3 * np.array([[1, 1, 0], [-1, 0, 1], [1, 0, -1]])
    assert error(tx.powm(a, 10000), exactly(lambda x: x**10000, a).real) < 1e-9


@pytest.mark.parametrize("s", [1e-8, 1e-12, 1e-15])
@pytest.mark.parametrize("order", [[0, 1, 2], [0, 2, 1], [2, 1, 0]])
def test_a_tiny_block_beside_a_large_one(s, order):
    a = np.array([[2 * s, s, 0], [-s, 3 * s, 0], [1, 1, 1]])[np.ix_(order, order)]
    e = np.cos(np.arange(9.0)).reshape(3, 3)
    for x in a, a.T:
        assert error(tx.logm(x), exactly(mpmath.log, x).real) < 1e-13
        assert error(gradient(tx.logm, x, e), exactly(mpmath.log, x.T, e).real) < 1e-12


@pytest.mark.parametrize(
    ("a", "p"),
    [
        ([[np.cos(1e-3), -np.sin(1e-3), 200], [np.sin(1e-3), np.cos(1e-3), 100], [0, 0, 1]], 0.25),
        ([[1, 1], [0, 1e-13]], 2.5),
        ([[1, 1], [0, 1e-13]], 0.9),
        ([[1, 1], [1, 1 + 1e-9]], 1.7),
    ],
)
@pytest.mark.parametrize(("dtype", "bound"), [("float64", 1e-9), ("float32", 1e-4)])
def test_the_gradient_of_a_power(a, p, dtype, bound):
    a = np.array(a, dtype)
    e = np.cos(np.arange(a.size, dtype=dtype)).reshape(a.shape)
    found = gradient(lambda x: tx.powm(x, p), a, e)
    assert error(found, exactly(lambda x: x**p, a.T, e).real) < bound


def test_the_gradients_of_random_rotations_are_those_of_double_precision():
    spatial = pytest.importorskip("scipy.spatial.transform")
    r = spatial.Rotation.random(20000, 0).as_matrix()
    single, double = (gradient(tx.logm, r.astype(x), r.astype(x)) for x in "fd")
    assert (abs(single - double).max((1, 2)) < 0.05 * abs(double).max((1, 2))).all()


@pytest.mark.parametrize("angle", [3.0, 3.1, 3.14, 3.1415, 3.14159])
def test_a_screw_stays_rigid_near_a_half_turn(angle):
    start, end = np.eye(4), np.eye(4)
    start[:3, :3], end[:3, 3] = rotation(np.array([3.0, -1, 1]), 0.4), (1, 2, 3)
    end[:3, :3] = start[:3, :3] @ rotation(np.array([1.0, 2, 3]), angle)
    start, end = start.astype("f"), end.astype("f")
    for share in 0.5, [0.3, 0.5]:
        r = (start @ tx.powm(tx.powm(start, -1) @ end, share))[..., :3, :3]
        assert abs(r @ r.swapaxes(-1, -2) - np.eye(3)).max() < 4e-6


def test_mildly_mixed_units_keep_the_small_entries():
    a = np.array([[1.67, 3.8e-4, 1.53e-3], [-25.1, 1.35, 0.8], [20.7, 0.163, 1.91]], "float32")
    np.testing.assert_allclose(tx.logm(a), exactly(mpmath.log, a).real, 3e-6)


@pytest.mark.parametrize("condition", [1e2, 1e6, 1e10])
def test_scaling_the_steps_leaves_the_residual_of_a_root_at_rounding(condition):
    q = np.linalg.qr(np.random.default_rng(0).standard_normal((50, 8, 8)))[0]
    a = (q * np.geomspace(1, 1 / condition, 8)) @ q.swapaxes(1, 2)
    root = tx.sqrtm(a)
    assert np.abs(root @ root - a).max() < 2e-15


@pytest.mark.parametrize("p", [None, 0.3, 0.5, 1.7, 3.2])
@pytest.mark.parametrize(
    ("diagonal", "dtype"),
    [
        ([1e-12, 1e-6, 1], "float32"),
        ([1e-10, 2e-10, 1], "float32"),
        ([1e-12, 2e-12, 1], "float64"),
        (np.geomspace(1, 1e-16, 5), "float64"),
        ([0.07, 2e-13, 1e-18, 4e-8], "float64"),
    ],
)
def test_a_triangle_with_tiny_eigenvalues(diagonal, dtype, p):
    a = (np.diag(diagonal) + np.triu(np.ones((len(diagonal),) * 2), 1)).astype(dtype)
    found = tx.logm(a) if p is None else tx.powm(a, p)
    expected = exactly(mpmath.log if p is None else lambda x: x**p, a).real
    assert error(found, expected) < 500 * np.finfo(dtype).eps


@pytest.mark.parametrize("penalty", [1e6, 1e20])
@pytest.mark.parametrize("p", [None, 0.5, -0.5, -1])
def test_a_large_diagonal_entry_does_not_hide_the_units(engine, p, penalty):
    a = 2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)
    a[0, 0] = a[-1, -1] = penalty
    units = 2.0 ** np.random.default_rng(0).integers(-25, 25, (8, 6, 1))
    change = units / units.swapaxes(1, 2)
    found = tx.powm(a * change, p, engine=engine) if p else tx.logm(a * change, engine=engine)
    expected = exactly((lambda x: x**p) if p else mpmath.log, a).real
    sizes = np.sqrt(np.abs(np.diag(expected)))
    assert np.abs((found / change - expected) / sizes / sizes[:, None]).max() < 1e-13


@pytest.mark.parametrize(
    "container", [lambda x: [np.array(x)], lambda x: [*np.array(x)], np.array, torch.tensor]
)
@pytest.mark.parametrize("paired", [False, True])
def test_no_container_rounds_a_huge_whole_exponent(container, paired):
    swap = torch.tensor([[0.0, 1], [1, 0]])
    found = tx.powm(swap, container([2**24 + 1, 2]), paired=paired).reshape(2, 2, 2)
    assert torch.equal(found, torch.stack([swap, torch.eye(2)]))
    assert torch.equal(tx.powm(swap, torch.tensor(2**24 + 1), paired=paired), swap)
    assert tx.powm(np.zeros((0, 2, 2)), [2**30], paired=paired).size == 0


def test_a_compiled_power_takes_a_changing_number():
    power = torch.compile(lambda a, p: tx.powm(a, p), fullgraph=True, backend="aot_eager")
    shear = torch.tensor([[1.0, 1], [0, 1]])
    assert [power(shear, p)[0, 1].item() for p in (2, 3, 4)] == [2, 3, 4]


def test_refining_an_inverse_adds_no_error():
    """NumPy solves in double precision, so a residual in single is mere noise."""
    a = np.float32([[6268, -195.5, 1.719e5], [1458, 14.58, -11162], [-1.655e6, -16713, 1.2811e7]])
    expected = np.array((mpmath.matrix(a.tolist()) ** -1).tolist(), float)
    assert error(tx.powm(a, -1, engine="portable"), expected) < 2e-7
