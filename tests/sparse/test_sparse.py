"""exp(tA) b for sparse matrices and operators. Tests that take `library` run on a GPU too."""

import math
import signal
import tracemalloc
import warnings
from functools import partial, partialmethod, reduce

import flint
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import aslinearoperator

import taylorexp as tx
from taylorexp._drivers.series import rays_of
from taylorexp._schemes.ladder import SINGLE
from taylorexp._sparse import time_stepping
from taylorexp._sparse.kernels import summation as fused
from taylorexp._sparse.linear_maps import SparseMatrix
from taylorexp._sparse.summation import Summation

from .. import libraries, reference
from ..processes import run_python


@pytest.fixture(params=[x for x in libraries.REQUESTED if not x.startswith(("strict", "mlx"))])
def library(request):
    return libraries.load(request.param)


def as_sparse(library, a):
    a = sp.csr_array(a)
    if library.name.startswith("cupy"):
        import cupyx.scipy.sparse

        return cupyx.scipy.sparse.csr_matrix(a)
    return library.array(a.toarray()).to_sparse() if library.name.startswith("torch") else a


def multiply(library, a, b, **options):
    return library.run(tx.expm_multiply, as_sparse(library, a), b, **options)


class Operator:
    def __init__(self, n, function, dtype=float):
        self.shape, self.dtype, self.function, self.given = (n, n), dtype, function, []

    def __matmul__(self, x):
        self.given.append((x.shape, x.dtype))
        return self.function(x)


def ring(n, below, on, above):
    offsets = [1 - n, -1, 0, 1, n - 1]
    return sp.diags_array([above, below, on, above, below], offsets=offsets, shape=(n, n)).tocsr()


def on_ring(below, on, above, b, t):
    """The closed form, by a Fourier sum in ball arithmetic."""
    n = len(b)
    with flint.ctx.workprec(300):
        turns = (flint.acb(2 * k) / n for k in range(n))
        modes = [
            (t * (below / z + flint.acb(on) + above * z)).exp()
            for z in map(flint.acb.exp_pi_i, turns)
        ]
        spectrum = flint.acb.dft([*map(complex, b)])
        result = flint.acb.dft([x * y for x, y in zip(modes, spectrum, strict=True)], inverse=True)
    return np.array([complex(x.mid()) for x in result])


def from_the_first_state(rates):
    """In extended precision, by a series with no negative term."""
    shift, identity = -rates.min(), np.eye(len(rates), dtype=np.longdouble)
    total = term = identity[0] * np.exp(-np.longdouble(shift))
    for k in range(1, 700):
        total = total + (term := (rates + shift * identity) @ term / k)
    return total.astype(float)


def error(x, truth):
    return np.abs(x - truth).sum() / np.abs(truth).sum()


def scattered(n, seed, dtype=float):
    rng = np.random.default_rng(seed)
    parts = rng.standard_normal((2, n, n)) * (rng.random((n, n)) < 0.2)
    return (parts[0] + 1j * parts[1] if np.dtype(dtype).kind == "c" else parts[0]).astype(dtype)


@pytest.fixture
def terms(monkeypatch):
    """A list that gains an item for each product that a series makes."""
    made = []

    def counted(advance, sums, scale, sign, weights, buffer):
        made.extend(weights)
        advance(sums, scale, sign, weights, buffer)

    for owner in Summation, fused.FusedSummation:
        monkeypatch.setattr(owner, "advance", partialmethod(partial(counted, owner.advance)))
    return made


# The three diagonals, the time, and the most products. Each has a norm of about 2,000.
RINGS = {
    "Schrödinger": ((1j, -2j, 1j), 500, 1150),
    "Schrödinger, by the time": ((1.0, -2.0, 1.0), -500j, 1150),
    "waves": ((1.0, 0.0, -1.0), 1000, 2200),
    "damped waves": ((1.0, -0.03125, -1.0), 1000, 2200),
    "heat": ((1.0, -2.0, 1.0), 500, 290),
    "heat, by the time": ((-1.0, 2.0, -1.0), -500, 290),
    "heat that leaks": ((1.0, -2.125, 1.0), 480, 290),
    "heat at a complex time": ((1.0, -2.0, 1.0), 300 + 400j, 1000),
    "a random walk": ((1.5, -2.0, 0.5), 500, 1400),
    "advection and diffusion": ((1.25, -0.5, -0.75), 800, 6000),
    "advection, nearly alone": ((1.0078125, -0.015625, -0.9921875), 300, 4500),
}


@pytest.mark.parametrize("name", RINGS)
def test_long_times_take_the_series_of_their_kind(library, name, terms):
    diagonals, t, most = RINGS[name]
    b = np.random.default_rng(0).random(101)
    result = multiply(library, ring(101, *diagonals), b, t=t)
    assert error(result, on_ring(*diagonals, b, t)) < 2e-12
    assert len(terms) <= most


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_every_kind_at_times_in_any_order_and_direction(library, dtype):
    g, b = scattered(12, 0, dtype), scattered(12, 1, dtype)[:, :1] + 1
    rates = np.abs(g) - np.diag(np.abs(g).sum(0))
    for a in g, g + g.conj().T, g - g.conj().T + 3 * np.eye(12, dtype=dtype), rates.astype(dtype):
        for times in [4, 0, -1, 2**-30, 0.5, 4], [2j, 1, 1 + 1j, 4j, -0.5j]:
            result = multiply(library, a, b, t=times)
            assert result.dtype == (np.result_type(dtype, 1j) if 2j in times else dtype)
            for t, x in zip(times, result, strict=True):
                whole = reference.exp(t * a.astype(complex))
                size = reference.norm(whole) * np.abs(b).sum()
                bound = 10 * (12 + abs(t) * reference.norm(a)) * reference.roundoff(dtype)
                assert np.abs(x - whole @ b).sum() < bound * size


@pytest.mark.parametrize("t", [25j, -40])
def test_a_rate_matrix_off_its_own_ray(library, t):
    b = np.random.default_rng(0).random(64)
    result = multiply(library, ring(64, 0.75, -1.0, 0.25), b, t=t)
    assert error(result, on_ring(0.75, -1.0, 0.25, b, t)) < 1e-12


@pytest.mark.parametrize("kind", ["Hermitian", "rates", "general", "operator"])
def test_a_spectrum_that_has_decayed_far_below_its_bounds(library, kind):
    g, b = scattered(30, 2), np.linspace(1, 2, 30)
    a = {"Hermitian": g + g.T, "rates": np.abs(g) * np.geomspace(0.01, 10, 30)}.get(kind, g)
    a = 8 * a - (60 + 8 * np.linalg.eigvals(a).real.max()) * np.eye(30)
    if kind == "operator":
        operator = Operator(30, library.array(a).__matmul__)
        result = library.run(tx.expm_multiply, operator, b, max_norm=reference.norm(a))
    else:
        result = multiply(library, a, b)
    assert error(result, reference.exp(a) @ b) < 2e-12


@pytest.mark.parametrize(("dtype", "time"), [("f8", 2**-20), ("f8", 3), ("f8", 900), ("f4", 40)])
def test_the_tail_of_a_poisson_process_keeps_its_digits(library, dtype, time):
    n, times = 2500, [time, time / 4]
    a, b = (sp.eye_array(n, k=-1) - sp.eye_array(n)).astype(dtype), np.eye(1, n, dtype=dtype)[0]
    for t, result in zip(times, multiply(library, a, b, t=times), strict=True):
        mean = flint.arb(t)
        with flint.ctx.workprec(100):
            truth = [float((-mean).exp() * mean**k / flint.arb.fac_ui(k)) for k in range(n)]
        assert result.min() >= 0
        assert reference.entrywise_error(result, np.array(truth)) < 30 * (64 + t)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("power", [-1.5, -0.9, 0, 0.9, 1.5])
@pytest.mark.parametrize("sign", [1, -1])
def test_one_short_step_keeps_its_tail_in_any_units(library, dtype, power, sign):
    unit, n = 2.0 ** int(power * np.finfo(dtype).maxexp / 8), 200
    a, b = unit * (sp.eye_array(n, k=-1) - sp.eye_array(n)), unit**sign * np.eye(n, 2)
    result = multiply(library, a.astype(dtype), b.astype(dtype), t=0.25 / unit)
    poisson = np.cumprod(np.append(math.exp(-0.25), 0.25 / np.arange(1, n)))
    truth = np.stack([poisson, np.append(0, poisson[:-1])], axis=1)
    promised = truth > (1e-30 if dtype == "f4" else 1e-290)
    assert reference.entrywise_error(result, truth * unit**sign, promised) < 200


def test_a_tail_in_single_precision_lasts_through_many_steps():
    n, times = 4000, np.arange(1, 201) * 12.5
    a, k = (sp.eye_array(n, k=-1) - sp.eye_array(n)).astype("f4"), np.arange(n)
    result = tx.expm_multiply(a, np.eye(1, n, dtype="f4")[0], t=times.tolist())
    logs = k * np.log(times[:, None]) - times[:, None] - [math.lgamma(x + 1) for x in k]
    counted = logs > math.log(1e-35)
    assert np.abs(result[counted] / np.exp(logs[counted]) - 1).max() < 2e-4


@pytest.mark.parametrize("order", ["grid", "reversed", "shuffled"])
@pytest.mark.parametrize(("dtype", "time"), [("f8", 2**-7), ("f8", 2), ("f8", 30), ("f4", 2)])
def test_the_tail_behind_a_front_keeps_its_digits(engine, dtype, time, order):
    """Two independent queues, so that the truth is a product. Their states are in any order."""
    sides = []
    for n, births, deaths in (61, 1.0, 0.5), (50, 0.25, 3.0):
        rates = np.eye(n, k=-1) * births + np.eye(n, k=1) * deaths
        sides.append(rates - np.diag(rates.sum(0)))
    a = sp.kronsum(*map(sp.csr_array, sides[::-1]), "csr").astype(dtype)
    n, times = a.shape[0], [time, time / 2]
    places = np.arange(n)[:: -1 if order == "reversed" else 1]
    places = np.random.default_rng(0).permutation(n) if order == "shuffled" else places
    a, b = a[places][:, places], (places == 0).astype(dtype)
    together = tx.expm_multiply(a, b, t=times, engine=engine)
    alone = tx.expm_multiply(a, b, t=time, engine=engine)
    for t, result in zip([*times, time], [*together, alone], strict=True):
        truth = np.kron(*(from_the_first_state(t * x) for x in sides))[places]
        assert result.min() >= 0
        assert reference.entrywise_error(result, truth) < 10 * (64 + 10 * t)


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("seed", range(12))
def test_stencils_beside_rows_of_any_length_from_a_few_components(dtype, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([1, 3, 17, 64, 301, 450]))
    offsets = np.unique(rng.integers(1 - n, n, [3, 3, 24, 160][seed % 4]))
    pattern = sum(np.eye(n, k=k) for k in offsets) + (rng.random((n, n)) < 0.1 / n)
    pattern[rng.integers(n)], pattern[rng.integers(n)] = 1, 0
    parts = rng.standard_normal((2, n, n)) * (pattern > 0)
    a = parts[0] + 1j * parts[1] if dtype[0] == "c" else parts[0]
    a, b = (2 * a / max(reference.norm(a), 1)).astype(dtype), np.zeros(n, dtype)
    b[rng.integers(n, size=2)] = 1, -2
    matrix = sp.csr_array(a)
    if seed % 3 == 0:
        matrix.indices = matrix.indices.astype(np.int64)
    for t in 1, 0.5j:
        truth = term = b.astype(np.clongdouble)
        for k in range(1, 40):
            truth = truth + (term := t * (matrix @ term) / k)
        result = tx.expm_multiply(matrix, b, t=t, engine="fused")
        assert error(result, truth) < 10 * np.finfo(dtype).eps


@pytest.mark.parametrize("n", [40, 600, 5000])
@pytest.mark.parametrize("last", [0, 2, -1])
def test_each_column_keeps_its_own_tail(library, n, last):
    """The last column is of both signs if `last` is negative, and is then owed no tail."""
    a, b, times = sp.eye_array(n, k=-1) - sp.eye_array(n), np.zeros((n, 3)), [2.0, 0.5]
    b[0, 0], b[5, 1], b[:2, 2] = 1, -3, (abs(last), last)
    for t, result in zip(times, multiply(library, a, b, t=times), strict=True):
        poisson = np.array([math.exp(-t) * t**k / math.factorial(k) for k in range(min(n, 120))])
        truth = np.stack([np.convolve(poisson, x)[: len(poisson)] for x in b.T], axis=1)
        found = result[: len(poisson)]
        np.testing.assert_allclose(found[:, :2], truth[:, :2], rtol=1e-13)
        np.testing.assert_allclose(found[:, 2], truth[:, 2], rtol=1e-13, atol=1e-15 * (last < 0))


def test_a_wave_reaches_every_thread_s_rows():
    n, start = 400_000, 199_990
    a = sp.eye_array(n, k=-20_000) + sp.eye_array(n, k=1) - 2 * sp.eye_array(n)
    result = tx.expm_multiply(a, np.eye(1, n, start)[0], t=3)
    for jumps, steps in (0, 0), (9, 0), (4, 70):
        truth = math.exp(-6) * 3 ** (jumps + steps) / math.factorial(jumps) / math.factorial(steps)
        assert result[start + 20_000 * jumps - steps] == pytest.approx(truth, rel=1e-13, abs=0)


@pytest.mark.parametrize("rate", [1e-3, 1e-10, 1e-40])
def test_a_tiny_one_way_rate_is_no_symmetry(library, rate):
    a = sp.block_diag([ring(8, 1.0, -2.0, 1.0)] * 2).toarray()
    a[8, 0], b = rate, np.eye(16)[3]
    result = multiply(library, a, b, t=8)
    assert reference.entrywise_error(result, reference.exp(8 * a, 600) @ b) < 300


def test_spectra_of_no_width_and_results_of_zero(library):
    b = np.array([[1.0, 0.0], [-2.0, 0.0]])
    for rate in 0.0, -50.0, 20j, -1e4:
        result = multiply(library, rate * np.eye(2), b, t=[1, 0.5])
        np.testing.assert_allclose(result, [np.exp(rate * t) * b for t in (1, 0.5)], rtol=1e-13)
    nilpotent = multiply(library, np.eye(2, k=1), np.array([-3.0, 1.0]), t=3)
    np.testing.assert_allclose(nilpotent, [0, 1], atol=1e-14)


@pytest.mark.parametrize("unit", [2.0**-1000, 1.0, 2.0**1000])
def test_units_of_time_and_of_each_column(library, unit):
    a, b = scattered(8, 3), np.ones((8, 1)) * [1e-290, 1, 1e290]
    result = multiply(library, a * unit, b, t=8 / unit)
    np.testing.assert_allclose(result, reference.exp(8 * a) @ b, rtol=1e-12)
    huge = multiply(library, -900 * np.eye(8), b[:, 2])
    np.testing.assert_allclose(huge, 1e290 * math.exp(-450) * math.exp(-450), rtol=1e-12)


def test_input_that_is_not_finite_or_over_the_bound(library):
    a, b = scattered(6, 4), np.ones((3, 6, 2))
    b[1, 0, 0] = np.inf
    result = multiply(library, a, b, t=[1, np.nan, 30], max_norm=2 * reference.norm(a))
    np.testing.assert_allclose(result[0, ::2], reference.exp(a) @ b[::2], rtol=1e-12)
    assert np.isnan(result[0, 1]).all()
    assert np.isnan(result[1:]).all()
    a[0, 5] = np.inf
    assert np.isnan(multiply(library, a, b[0])).all()
    assert multiply(library, a, b[:0], t=[1, 2]).shape == (2, 0, 6, 2)
    assert multiply(library, a, b[0], t=[]).shape == (0, 6, 2)


def test_complex_columns_in_any_memory_order(library):
    a, b = scattered(6, 4), scattered(6, 5, complex)[:3] + 1j
    x = library.array(b)
    for given, same in (
        (x.T, b.T),
        (x[..., None], b[..., None]),
        (x.T[:, 0], b[0]),
        (x[:, ::2].T.reshape(-1)[:6], b[:, ::2].T.ravel()[:6]),
    ):
        result = library.to_numpy(tx.expm_multiply(as_sparse(library, a), given, t=-1j))
        np.testing.assert_allclose(result, reference.exp(-1j * a) @ same, rtol=1e-13)


@pytest.mark.parametrize("size", [2.0**-30, 1, 2.0**30])
def test_strided_and_broadcast_complex_columns(engine, size):
    a, wide = scattered(6, 4), size * (np.hstack([scattered(6, k, complex) for k in (5, 6)]) + 1j)
    for b in wide[:, ::2], wide[:, 0], np.broadcast_to(wide[0, 0], (6, 6)):
        result = tx.expm_multiply(sp.csr_array(a), b, engine=engine)
        np.testing.assert_allclose(result, reference.exp(a) @ b, rtol=1e-13)


def test_a_result_that_has_underflowed_for_good_takes_no_more_work(terms):
    a = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(10, 10))
    result = tx.expm_multiply(a, np.ones(10), t=[1e6, 1, 1e5])
    np.testing.assert_allclose(result[1], reference.exp(a.toarray()).sum(1), rtol=1e-13)
    assert not result[::2].any()
    assert len(terms) < 40_000


def test_a_large_result_is_marked_and_checked_in_every_row():
    with pytest.warns(RuntimeWarning, match="overflow"):
        result = tx.expm_multiply(sp.eye_array(10**5), np.ones(10**5), t=[1, 800, np.nan, 0])
    np.testing.assert_allclose(result[:, -1], [math.e, np.inf, np.nan, 1], rtol=1e-15)


def test_an_overflow_warns():
    with pytest.warns(RuntimeWarning, match="overflow"):
        assert np.isinf(tx.expm_multiply(sp.eye_array(2), [1.0, 1.0], t=800)).all()


@pytest.mark.parametrize(
    "name", ["Schrödinger", "heat", "a random walk", "advection and diffusion"]
)
def test_many_times_cost_little_more_than_the_farthest(library, name, terms):
    (diagonals, t, _), rng = RINGS[name], np.random.default_rng(0)
    a, b, times = ring(32, *diagonals), rng.random(32), t * rng.permutation(np.linspace(0, 1, 100))
    multiply(library, a, b, t=t)
    alone = len(terms)
    result = multiply(library, a, b, t=times.tolist())
    assert len(terms) - alone < 1.35 * alone
    for k in range(0, 100, 9):
        assert error(result[k], on_ring(*diagonals, b, times[k])) < 2e-12


@pytest.mark.parametrize(("dtype", "bound"), [("f8", 1e-12), ("f4", 2e-4)])
def test_heat_at_many_times_on_a_long_ring(library, dtype, bound):
    b, times = np.random.default_rng(0).random(2048).astype(dtype), np.geomspace(2**-20, 500, 100)
    result = multiply(library, ring(2048, 1.0, -2.0, 1.0).astype(dtype), b, t=times.tolist())
    for k in 0, 50, 80, 98, 99:
        assert error(result[k], on_ring(1.0, -2.0, 1.0, b, times[k])) < bound


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize(("n", "columns"), [(1, 1), (3, 1), (13, 3), (389, 1), (50_021, 1)])
def test_many_times_on_vectors_of_any_length(engine, dtype, n, columns):
    """A ring's Fourier modes only grow and turn."""
    times, modes = np.linspace(0, 3, 38), np.arange(1, columns + 1) * (n // 3)
    waves = np.exp(2j * np.pi * (np.outer(np.arange(n), modes) % n) / n)
    rates = 0.75 * np.exp(2j * np.pi * modes / n) - 1
    a = 0.75 * (sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n)) - sp.eye_array(n)
    a = a.astype(np.finfo(dtype).dtype)
    for turn in (1, 1j, -0.6 + 0.8j) if "c" in dtype else (1, -1):
        part = np.asarray if "c" in dtype else np.real
        truth = part(np.exp(turn * times[:, None, None] * rates) * waves)
        b, t = part(waves).astype(dtype), (turn * times).tolist()
        worst = np.abs(tx.expm_multiply(a, b, t=t, engine=engine) - truth).max()
        assert worst < 5 * np.finfo(dtype).eps * np.exp(3 * (1.75 if turn != 1 else 0.5))


@pytest.mark.parametrize("sides", [(7, 5), (16, 16), (33, 18), (5, 6, 7)])
def test_a_periodic_grid_whose_rates_differ_everywhere(sides):
    rng = np.random.default_rng(0)
    rings = [ring(n, 1.0, 0.0, 1.0).toarray() * rng.random((n, n)) for n in sides]
    rings = [x - np.diag(x.sum(0)) for x in rings]
    a = reduce(sp.kronsum, map(sp.csr_array, rings[::-1]))
    result = tx.expm_multiply(a, np.eye(1, a.shape[0])[0], t=0.125, engine="fused")
    truth = reduce(np.kron, (from_the_first_state(x / 8) for x in rings))
    assert reference.entrywise_error(result, truth) < 100


def test_rounding_does_not_scatter_a_ray(terms):
    times = (np.linspace(0, 10, 50) * (1 + 0.3j)).astype(np.complex64)
    tx.expm_multiply(ring(16, 1.0, -2.0, 1.0).astype("f4"), np.ones(16, "f4"), t=times)
    assert len(terms) < 40


def test_times_that_are_each_near_the_next_make_no_ray():
    """All of their rays would take minutes, so only a few are followed."""
    n, times = 12, (-1000j - np.linspace(0.001, 25, 30_000)).astype("c8")
    rays = list(rays_of(times.astype(complex), np.ones(len(times), bool), SINGLE))
    assert np.array_equal(np.sort(np.concatenate(rays)), np.arange(len(times)))
    assert max(np.ptp(times[ray].real) for ray in rays) < 1000 * 2.0**-19
    times = times[np.concatenate(rays[:5] + rays[-5:])]
    h = sp.diags_array([0.5, 0.5], offsets=[-1, 1], shape=(n, n), dtype="f4")
    angles = np.arange(1, n + 1) * np.pi / (n + 1)
    modes = np.sin(np.outer(np.arange(1, n + 1), angles)) * math.sqrt(2 / (n + 1))
    truth = np.exp(np.outer(times, np.cos(angles))) * modes[0] @ modes
    result = tx.expm_multiply(h, np.eye(n, dtype="f4")[0], t=times)
    assert max(map(error, result, truth)) < 1000 * reference.roundoff("f4")


def test_the_limit_on_products_is_for_each_ray(monkeypatch):
    monkeypatch.setattr(time_stepping, "MOST_PRODUCTS", 400)
    a, b, times = ring(8, 1.0, 0.0, 1.0), np.eye(8)[0], 100j + np.arange(5)
    for t, result in zip(times, tx.expm_multiply(a, b, t=times), strict=True):
        assert error(result, on_ring(1.0, 0.0, 1.0, b, t)) < 1e-12


UNTIDY = np.array([100, 0, -128, 100, 3], np.int8), [2, 1, 0, 2, 1], [0, 4, 4, 5]
TIDIED = np.array([[-128.0, 0, 200], [0, 0, 0], [0, 3, 0]])


@pytest.mark.parametrize("kind", ["csr_array", "csr_matrix", "csc_array", "coo_array"])
@pytest.mark.parametrize("dtype", [np.int8, float])
def test_untidy_storage_is_left_as_it_is(kind, dtype):
    values, columns, starts = UNTIDY
    places = ([0, 0, 0, 0, 2], columns) if kind == "coo_array" else None
    stored = (values.astype(dtype), *([places] if places else [columns, starts]))
    a = getattr(sp, kind)(stored, shape=(3, 3))
    arrays = [a.data, *([a.row, a.col] if places else [a.indices, a.indptr])]
    before = [x.copy() for x in arrays]
    for x in arrays:
        x.setflags(write=False)
    truth = reference.exp((TIDIED.T if "csc" in kind else TIDIED) / 8).sum(1)
    np.testing.assert_allclose(tx.expm_multiply(a, [1, 1, 1], t=1 / 8), truth, rtol=1e-13)
    assert a.data is arrays[0]
    assert all(map(np.array_equal, arrays, before))


@pytest.mark.parametrize("index", ["u1", "i2", "u2", "u8", ">i4", ">i8", "i8"])
def test_indices_that_were_assigned_afterwards(engine, index):
    """They leave the diagonal in two halves, of which SciPy's flag of tidiness knows nothing."""
    n = 70
    a = sp.diags_array([1, -0.5, -0.5], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    a.sum_duplicates()
    a.indices[1::3] = np.arange(n - 1)
    a.indices, a.indptr = a.indices.astype(index), a.indptr.astype(index)
    result = tx.expm_multiply(a, np.eye(1, n)[0], t=2, engine=engine)
    assert result[60] == pytest.approx(math.exp(-2) * 2**60 / math.factorial(60), rel=1e-13, abs=0)


def test_every_format_and_layout():
    a, b = scattered(6, 5), np.arange(6.0)
    truth, dense = reference.exp(a) @ b, torch.tensor(a)
    for name in "bsr", "coo", "csc", "csr", "dia", "dok", "lil":
        for kind in sp.csr_array, sp.csr_matrix:
            np.testing.assert_allclose(tx.expm_multiply(kind(a).asformat(name), b), truth, 1e-13)
    with warnings.catch_warnings(action="ignore"):  # PyTorch calls these beta
        tensors = [dense.to_sparse_csr(), dense.to_sparse_csc(), dense.to_sparse_bsr((2, 3))]
        tensors.append(dense.to_sparse_bsc((3, 2)))
        untidy = torch.sparse_csr_tensor(*map(torch.tensor, UNTIDY[::-1]), (3, 3))
    for x in tensors:
        np.testing.assert_allclose(tx.expm_multiply(x, torch.tensor(b)), truth, 1e-13)
    result = tx.expm_multiply(untidy, torch.ones(3, dtype=float), t=1 / 8)
    np.testing.assert_allclose(result, reference.exp(TIDIED / 8).sum(1), 1e-13)


def test_an_operator_sees_the_shape_of_b_and_keeps_its_buffers(portable):
    if "mlx" in portable.name:
        pytest.skip("MLX has no complex128")
    a = scattered(5, 6)
    for shape in (5,), (5, 1), (2, 5, 3):
        b, operator = np.ones(shape), Operator(5, portable.array(a).__matmul__)
        result = portable.run(tx.expm_multiply, operator, b, t=[2, 1j], max_norm=10)
        truth = [reference.exp(t * a) @ b for t in (2, 1j)]
        np.testing.assert_allclose(result, truth, rtol=1e-13)
        assert {(tuple(x), "complex" in str(y)) for x, y in operator.given} == {(shape, False)}
    same = portable.run(tx.expm_multiply, Operator(5, lambda x: x), np.ones(5), max_norm=1)
    np.testing.assert_allclose(same, math.e, rtol=1e-15)


def test_an_operator_may_reuse_a_read_only_buffer():
    a, b, buffer = scattered(5, 6), np.arange(5.0) + 1j, np.empty(5)

    def into_buffer(x):
        return np.broadcast_to(np.matmul(a, x, out=buffer), 5)

    result = tx.expm_multiply(Operator(5, into_buffer), b, max_norm=5)
    np.testing.assert_allclose(result, reference.exp(a) @ b, rtol=1e-13)


@pytest.mark.parametrize("size", [2.0**-30, 1, 2.0**30])
def test_an_operator_that_works_in_place_never_gets_the_callers_array(size):
    def doubled(x):
        assert x.flags.c_contiguous
        assert np.abs(x).max() < 1e12  # it might square them
        return np.multiply(x, 2, out=x)

    b = np.full(6, size, float)
    result = tx.expm_multiply(Operator(3, doubled), b[::2], max_norm=2)
    np.testing.assert_allclose(result, size * math.exp(2), rtol=1e-15)
    assert (b == size).all()


def test_a_complex_product_of_a_real_operator_is_kept():
    result = tx.expm_multiply(
        Operator(2, lambda x: 1j * x, "float32"), np.ones(2, "f4"), max_norm=1
    )
    assert result.dtype == np.complex64
    np.testing.assert_allclose(result, np.exp(1j), rtol=1e-6)


def test_operators_of_scipy_and_jax():
    pytest.importorskip("jax")
    from jax import jacfwd
    from jax import numpy as jnp
    from jax.experimental.sparse import BCOO

    a, b = ring(40, 1j, -2j, 1j), np.random.default_rng(0).random(40)
    result = tx.expm_multiply(aslinearoperator(a), b, t=500, max_norm=2000)
    assert error(result, on_ring(1j, -2j, 1j, b, 500)) < 1e-11
    result = tx.expm_multiply(BCOO.fromdense(a.toarray()), jnp.array(b), t=[1, 0.5], max_norm=4)
    assert error(result[1], on_ring(1j, -2j, 1j, b, 0.5)) < 1e-6
    for function in (
        lambda x: tx.expm_multiply(Operator(1, lambda v: x * v), jnp.ones(1), max_norm=2),
        lambda x: tx.expm_multiply(Operator(1, lambda v: v), x * jnp.ones(1), max_norm=2),
        lambda x: tx.expm_multiply(Operator(1, lambda v: v), jnp.ones(1), t=x, max_norm=2),
    ):
        with pytest.raises(TypeError, match="call it eagerly"):
            jacfwd(function)(1.0)


@pytest.mark.parametrize("bound", [0, 1, 3.9])
def test_a_false_bound_gives_nan(bound):
    operator = aslinearoperator(ring(8, 1.0, -2.0, 1.0))
    with pytest.warns(RuntimeWarning, match="max_norm is no bound.*at least 4") as caught:
        assert np.isnan(tx.expm_multiply(operator, np.eye(8)[0], t=[0.1, 1], max_norm=bound)).all()
    assert [x.filename for x in caught] == [__file__]


def test_an_operator_that_gives_nan_needs_no_warning():
    assert np.isnan(tx.expm_multiply(Operator(1, lambda x: x * np.nan), [1.0], max_norm=1)).all()


@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.parametrize("n", [20_000, 150_000])
def test_a_true_bound_holds_however_long_a_column(engine, n, columns):
    values = np.full(n - 1, 1 / (n - 1), "f4")
    a = sp.csr_array((values, (np.arange(1, n), np.zeros(n - 1, int))), shape=(n, n))
    b, norm = np.eye(n, 1, dtype="f4").repeat(columns, 1), values.sum(dtype=float)
    for given in a, aslinearoperator(a):
        result = tx.expm_multiply(given, b, max_norm=norm, engine=engine)
        np.testing.assert_allclose(result[:, -1], np.append(1, values), rtol=1e-6)
    assert np.isnan(tx.expm_multiply(a, b, max_norm=0.95 * norm, engine=engine)).all()


def test_an_operator_that_works_in_place_survives_a_step_that_is_done_again():
    operator = Operator(2, lambda x: np.multiply(x, -30, out=x))
    result = tx.expm_multiply(operator, np.ones(2), max_norm=30)
    np.testing.assert_allclose(result, math.exp(-30), rtol=1e-12)


@pytest.mark.parametrize(
    ("a", "b", "options", "kind", "words"),
    [
        (Operator(2, lambda x: x[:, None]), [1, 1], {"max_norm": 1}, ValueError, r"\(2, 1\)"),
        (Operator(2, torch.neg, torch.float32), [1, 1], {"max_norm": 1}, TypeError, "torch and"),
        (sp.eye_array(2, 3), [1, 1, 1], {}, ValueError, "square"),
        (sp.eye_array(2), [1, 1, 1], {}, ValueError, "cannot multiply"),
        (sp.eye_array(2), sp.eye_array(2), {}, TypeError, "toarray"),
        (sp.eye_array(2), torch.ones(2), {}, TypeError, "numpy and torch"),
        (sp.eye_array(2, dtype=np.longdouble), [1, 1], {}, TypeError, "astype"),
        (torch.ones(2, 2, 2).to_sparse(), torch.ones(2), {}, ValueError, "one sparse matrix"),
        (torch.ones(2, 2).to_sparse(1), torch.ones(2), {}, ValueError, "dense axes"),
    ],
)
def test_bad_input(a, b, options, kind, words):
    with pytest.raises(kind, match=words):
        tx.expm_multiply(a, b, **options)


def test_other_functions_point_here():
    for a in sp.eye_array(2), torch.eye(2).to_sparse():
        with pytest.raises(TypeError, match="expm_multiply"):
            tx.expm(a)


@pytest.mark.parametrize("name", ["Schrödinger", "advection and diffusion"])
@pytest.mark.parametrize("norm", [1e12, 1e300])
def test_too_much_work_is_refused_before_any(name, norm, terms):
    with pytest.raises(ValueError, match=r"limit is 1,000,000.*implicit solver"):
        tx.expm_multiply(ring(3000, *RINGS[name][0]), np.ones(3000), t=norm / 4)
    assert not terms


def test_an_interrupt_stops_a_long_run(engine, monkeypatch):
    """The signal is sent once terms are being summed, from within one long `advance`."""
    made = []

    def interrupting(function, *arguments):
        made.append(None)
        if len(made) == 20:
            signal.raise_signal(signal.SIGINT)
        return function(*arguments)

    # One is called for each term of the portable engine, and one for each run of a kernel.
    for owner, name in (SparseMatrix, "__matmul__"), (fused.FusedSummation, "_of_chunks"):
        monkeypatch.setattr(owner, name, partialmethod(partial(interrupting, getattr(owner, name))))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            tx.expm_multiply(ring(2000, 1j, -2j, 1j), np.ones(2000), t=1e4, engine=engine)
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(made) == 20
    assert "advance" in [x.name for x in caught.traceback]


def test_the_bits_do_not_depend_on_the_run_or_the_threads(monkeypatch, engine):
    a, b = ring(300_000, 1.25, -0.5, -0.75), np.random.default_rng(0).standard_normal(300_000)
    first = tx.expm_multiply(a, b, t=[9, 2, 3], engine=engine)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert np.array_equal(first, tx.expm_multiply(a, b, t=[9, 2, 3], engine=engine))


@pytest.mark.parametrize(("band", "columns"), [(20, 1), (3, 1), (3, 2)])
@pytest.mark.parametrize("times", [1, 40])
def test_memory_is_a_few_vectors_however_full_the_rows(engine, times, band, columns):
    n, offsets = 50_000, range(-band, band + 1)
    a = sp.diags_array([1.0] * len(offsets), offsets=offsets, shape=(n, n)).tocsr() * (20 / band)
    b = np.ones((n, columns))
    tx.expm_multiply(a, b, t=[0.01, 0.02], engine=engine)
    tracemalloc.start()
    tx.expm_multiply(a, b, t=np.linspace(1, 0.1, times), engine=engine)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak / b.nbytes - times < (20 if times == 1 else 40)


CROWDS = {
    "far and near each other": ((1.0, -2.0, 1.0), 100, lambda: -1j * np.linspace(5000, 5500, 1000)),
    "all alike": ((1.0, -2.0, 1.0), 8, lambda: np.full(20_000, -500j)),
    "rates, all alike": ((1.5, -2.0, 0.5), 8, lambda: np.full(20_000, 500.0)),
    "one far time": ((1.0, -2.0, 1.0), 8, lambda: np.array([-2.7e5j])),
    "rates, one far time": ((1.5, -2.0, 0.5), 8, lambda: np.array([3e5])),
    "stiff heat": ((1.0, -2.0, 1.0), 8, lambda: np.linspace(0, 1e6, 300)),
    "general": ((1.25, -0.5, -0.75), 8, lambda: np.linspace(2, 0, 20_000) * (1 + 1j)),
    "long vectors": ((1.0, -2.0, 1.0), 8192, lambda: np.linspace(0, 1, 2500)),
    "a million": ((1.0, -2.0, 1.0), 8, lambda: -1j * np.linspace(0, 10, 10**6)),
}


@pytest.mark.parametrize("name", CROWDS)
def test_memory_does_not_grow_with_the_times_and_the_degree(name):
    diagonals, n, make = CROWDS[name]
    a, b, times = ring(n, *diagonals), np.random.default_rng(0).random(n), make()
    tx.expm_multiply(a, b, t=times[-2:] / abs(times).max())
    tracemalloc.start()
    result = tx.expm_multiply(a, b, t=times)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - result.nbytes < 40 * result[0].nbytes + 16e6 + 12 * 8 * len(times)
    for k in 0, len(times) // 3, -1:
        bound = 2e-15 * (100 + abs(times[k]))
        assert error(result[k], on_ring(*diagonals, b, times[k].item())) < bound


def test_an_operator_needs_no_scipy():
    run_python("""
        import sys, taylorexp as tx
        class Negation:
            shape, dtype, __matmul__ = (1, 1), float, lambda self, x: -x
        assert abs(tx.expm_multiply(Negation(), [1.0], max_norm=1)[0] - 0.367879441171442) < 1e-14
        assert "scipy" not in sys.modules
    """)


def test_the_linear_maps_load_no_other_sparse_module():
    run_python("""
        import sys, taylorexp._sparse.linear_maps
        loaded = [x for x in sys.modules if x.startswith("taylorexp._sparse.")]
        assert loaded == ["taylorexp._sparse.linear_maps"], loaded
    """)


def test_cached_sparse_kernels_load_no_writer(tmp_path):
    code = """
        import sys, scipy.sparse as sp, taylorexp as tx
        tx.expm_multiply(sp.eye_array(2), [1.0, 2.0], t=[1, 2], engine="fused")
        writers = [x for x in sys.modules if x.startswith("taylorexp") and x.endswith("_writer")]
        print(len(writers), "taylorexp._engines.kernels.cpu.llvm" in sys.modules)
    """
    runs = [run_python(code, NUMBA_CACHE_DIR=tmp_path).strip() for _ in range(2)]
    assert runs == ["2 True", "0 False"]
