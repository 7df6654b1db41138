"""JAX, which calls the kernels or compiles the portable engine, and needs no bound for either."""

import math
import re
from functools import partial

import jax
import numpy as np
import pytest
from jax import numpy as jnp

import taylorexp as tx
import taylorexp.jax
from taylorexp._backends.jax.operations import JaxOperations
from tests import reference
from tests.cases import gaussian, hard_cases, networks, stored_cases
from tests.every_function import OF_ONE_STACK, in_domain
from tests.processes import run_python
from tests.reference import error

A, E, G = (gaussian((3, 3), 3, seed=seed) for seed in range(3))


def slow(*values):
    """For `nox -s slow`: XLA takes long over these."""
    return [pytest.param(x, marks=pytest.mark.exhaustive) for x in values]


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("max_norm", [3.0, *slow(1e30)])
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_a_bound_and_its_gradient(monkeypatch, max_norm, platform):
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    square_zero = np.outer([1, 2, 3], [1, 1, -1]) / 2
    a = np.stack([A, np.zeros((3, 3)), square_zero, 1e33 * np.eye(3)]).astype("f")
    upstream = G.astype("f")

    def loss(x):
        # The two platforms must not share a compilation.
        value = tx.expm(
            x, max_norm=max_norm * (1.01 if platform == "gpu" else 1), engine="portable"
        )
        return (value * upstream).sum(), value

    step = jax.jit(jax.vmap(jax.grad(loss, has_aux=True))).lower(a)
    assert ("stablehlo.case" in step.as_text()) == (platform == "cpu")
    gradients, values = map(np.asarray, step.compile()(a))
    for k in range(3):
        assert error(values[k], reference.exp(a[k])) < 1e-6
        assert error(gradients[k], reference.frechet(a[k].T, upstream)) < 3e-6
    assert np.isnan(values[3]).all()
    assert np.isnan(gradients[3]).all()


def test_the_hard_cases_under_jit():
    # XLA flushes subnormal numbers, which these need.
    cases = [c for c in hard_cases() if len(c.a) == 2 and "norm overflows" not in c.name]
    assert len(cases) >= 10
    for case in cases:
        assert error(np.asarray(jax.jit(tx.expm)(case.a)), case.expected) <= case.bound, case.name


def test_every_entry_and_its_gradient_under_jit():
    cases = [c for c in networks(np.float64) if len(c.a) == 8]
    results = jax.jit(jax.vmap(tx.expm))(np.stack([c.a for c in cases]))
    for case, x in zip(cases, np.asarray(results), strict=True):
        assert x.min() >= 0
        assert reference.entrywise_error(x, case.expected) < 30 * (8 + reference.norm(case.a))
    births = np.eye(8, k=1) - np.eye(8)
    slope = jax.jit(jax.grad(lambda t: jnp.log(tx.expm(t * births)[0, 7])))(1e-4)
    assert float(slope) == pytest.approx(7e4 - 1, rel=1e-13)


@pytest.mark.parametrize("function", [tx.expm, tx.cosm])
@pytest.mark.exhaustive_with(function=[tx.cosm])
def test_only_the_squarings_that_the_largest_norm_needs(monkeypatch, function):
    made, multiply = [], JaxOperations.multiply_add

    def counting(self, *arguments):
        jax.debug.callback(lambda: made.append(1))
        return multiply(self, *arguments)

    monkeypatch.setattr(JaxOperations, "multiply_add", counting)
    monkeypatch.setenv("TAYLOREXP_ENGINE", "portable")
    stack, counts = gaussian((2, 5, 5), 1, "float32"), []
    mapped = jax.jit(jax.vmap(function))
    for norm in 1, 2**10, 2**20:
        jax.block_until_ready(mapped(stack * np.array([1, norm], "f")[:, None, None]))
        jax.effects_barrier()
        counts.append(len(made))
        made.clear()
    assert counts[0] < 12
    assert counts[2] - counts[1] == (40 if function is tx.cosm else 10)


@pytest.mark.parametrize("dtype", [np.complex128, *slow(np.float64)])
def test_derivatives_in_every_mode_under_jit(dtype):
    options = {"holomorphic": dtype is np.complex128}
    a, e, g = (gaussian((3, 3), 20 if seed == 0 else 1, dtype, seed) for seed in range(3))

    @jax.jit
    def derivatives(a):
        return (
            jax.jvp(tx.expm, (a,), (e,))[1],
            jax.vjp(tx.expm, a)[1](g)[0],
            jnp.einsum("ijkl,kl->ij", jax.jacfwd(tx.expm, **options)(a), e),
            jnp.einsum("ijklmn,kl,mn->ij", jax.hessian(tx.expm, **options)(a), e, g),
        )

    tangent, second = reference.frechet(a, e), reference.second_frechet(a, e, g)
    truths = tangent, reference.frechet(a.T, g), tangent, second
    for got, truth in zip(derivatives(a), truths, strict=True):
        assert error(np.asarray(got), truth) < 1e-13


@pytest.mark.exhaustive
def test_reverse_over_reverse_at_zero():
    a = jnp.asarray(A)
    assert float(jax.grad(jax.grad(lambda t: tx.expm(t * a)[0, 1]))(0.0)) == pytest.approx(
        (A @ A)[0, 1]
    )
    slope = jax.grad(lambda e: (tx.expm_frechet(a, e)[1] * G).sum())(0 * E)
    assert error(np.asarray(slope), reference.frechet(A.T, G)) < 1e-14


OTHERS = {name: x for name, x in OF_ONE_STACK.items() if name not in ("expm", "expm1m", "sinm")}
OTHERS["expm_product"] = lambda a: tx.expm_product(a[None] * a[0, :, None, None] / 8)
OTHERS["NumPy's times"] = lambda a: tx.expm(a, t=np.array([0.5, 1j])).sum(0)


@pytest.mark.parametrize(
    "name", ["cosm", "phim", "discretize", "expm_product", *slow("expm_multiply")]
)
def test_other_functions_under_jit_vmap_and_grad(name):
    function, stack = OTHERS[name], np.stack([A / 100, 4 * A])
    step = jax.jit(jax.vmap(jax.value_and_grad(lambda a: (function(a) * G).sum())))
    for a, value, gradient in zip(stack, *step(stack), strict=True):
        assert float(value) == pytest.approx((function(a) * G).sum(), rel=1e-12)
        slope = ((function(a + 1e-6 * E) - function(a - 1e-6 * E)) * G).sum() / 2e-6
        assert float((gradient * E).sum()) == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("name", OTHERS)
def test_complex_input_under_strict_promotion(name):
    a = in_domain(OTHERS[name], A * (0.3 + 0.1j))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        jax.eval_shape(lambda x: jax.vjp(OTHERS[name], x)[1](OTHERS[name](x)), a)
        assert jax.eval_shape(OTHERS[name], a).shape == OTHERS[name](a).shape


@pytest.mark.parametrize("mode", ["value", *slow("gradient", "cosine")])
def test_valid_input_trips_no_debugger_with_jit_off(mode):
    a = jnp.array([[0, 2j], [2j, 0]])
    function, truth = {
        "value": (tx.expm, np.cos(2)),
        "gradient": (jax.grad(lambda x: jnp.trace(tx.expm(x)), holomorphic=True), np.cos(2)),
        "cosine": (tx.cosm, np.cosh(2)),
    }[mode]
    with jax.disable_jit(), jax.debug_nans(), jax.debug_infs(), jax.numpy_dtype_promotion("strict"):
        assert complex(function(a)[0, 0]) == pytest.approx(truth)


@pytest.mark.parametrize("name", ["expm", "cosm", *slow("expm_multiply", "discretize")])
def test_a_second_call_compiles_nothing(caplog, name):
    a = jnp.array([[0, 1e3], [-1e3, 0]])
    OF_ONE_STACK[name](a)
    wider = a * 64
    with jax.log_compiles():
        OF_ONE_STACK[name](wider)
    assert not caplog.records


@pytest.mark.exhaustive
def test_an_export_for_any_length():
    stacks = jax.ShapeDtypeStruct(jax.export.symbolic_shape("count, 3, 3"), float)
    result = jax.export.export(jax.jit(tx.expm))(stacks).call(np.stack([E, A]))
    assert error(np.asarray(result[1]), reference.exp(A)) < 1e-14


def test_an_integrator_under_jit():
    def path(a, times):
        return tx.integrate.magnus(lambda t: a, a, times)

    assert (
        error(np.asarray(jax.jit(partial(path, times=[0, 1]))(A)[-1]), reference.exp(A) @ A) < 1e-14
    )
    slope = jax.jit(jax.grad(lambda end: path(A, jnp.linspace(0, end, 3))[-1, 0, 1]))(0.5)
    assert float(slope) == pytest.approx((A @ reference.exp(A / 2) @ A)[0, 1])
    with pytest.raises(TypeError, match="max_step"):
        jax.jit(lambda a: tx.integrate.magnus(lambda t: a, a, [0, 1], tol=1e-6))(A)


def test_a_nonlinear_integrator_is_a_scan_if_f_takes_a_traced_time():
    def end(cos, steps, a):
        return tx.integrate.munthe_kaas(
            lambda t, x: cos(t) * a, jnp.eye(3), np.linspace(0, 1, steps)
        )[-1]

    sizes = [len(jax.make_jaxpr(partial(end, jnp.cos, steps))(A).eqns) for steps in (9, 99)]
    assert sizes[0] == sizes[1]
    for cos in jnp.cos, math.cos:
        assert error(np.asarray(end(cos, 9, jnp.asarray(A))), reference.exp(math.sin(1) * A)) < 1e-6


def test_gradients_of_a_shared_and_a_sharded_operand():
    code = """
        import jax, numpy as np, taylorexp as tx
        from jax.sharding import Mesh, PartitionSpec as P
        from tests.cases import gaussian

        jax.config.update("jax_enable_x64", True)
        mesh = Mesh(jax.devices(), "x")
        stack, one = gaussian((2, 1, 1), [1, 2]), np.full((1, 1, 1), 0.3)
        for operands, specs in ((one, stack), (P(), P("x"))), ((stack, one), (P("x"), P())):
            mapped = jax.shard_map(
                lambda a, e: tx.expm_frechet(a, e)[1], mesh=mesh, in_specs=specs, out_specs=P("x")
            )
            found = jax.jit(jax.grad(lambda *x: mapped(*x).sum(), (0, 1)))(*operands)
            a, e = np.broadcast_arrays(*operands)
            for x, truth in zip(found, (np.exp(a) * e, np.exp(a))):
                np.testing.assert_allclose(x, truth if len(x) == 2 else truth.sum(0)[None], 1e-13)

        a = gaussian((4, 2, 2), 1)
        noise = lambda a: tx.discretize(a, 0.5, q=np.eye(2)).q
        for function in tx.expm, noise:
            slope = jax.grad(lambda a: function(a).sum())
            by_shards = jax.jit(jax.shard_map(slope, mesh=mesh, in_specs=P("x"), out_specs=P("x")))
            assert "taylorexp_kernel" in by_shards.lower(a).as_text()
            for found in by_shards(a), jax.pmap(slope)(a.reshape(2, 2, 2, 2)).reshape(a.shape):
                np.testing.assert_allclose(found, slope(a), 1e-12)
        sharded = jax.device_put(stack, jax.NamedSharding(mesh, P("x")))
        assert "all-gather" not in (made := jax.jit(tx.expm).lower(sharded).compile()).as_text()
        assert made(sharded).sharding.spec == P("x")
    """
    run_python(code, JAX_NUM_CPU_DEVICES=2)


@pytest.mark.parametrize("name", ["expm", "cosm", "phim", "discretize", "expm_product"])
def test_values_and_gradients_are_calls_of_the_kernel(name):
    function = OTHERS.get(name, tx.expm)
    text = jax.jit(jax.value_and_grad(lambda a: function(a).sum())).lower(A).as_text()
    assert text.count("taylorexp_kernel") >= 2
    assert "stablehlo.while" not in text


def test_a_stack_that_threads_share_and_a_scan():
    a = gaussian((5001, 3, 3), 4)
    value, pull_back = jax.vjp(jax.jit(tx.expm), a)
    assert error(np.asarray(value[-1]), reference.exp(a[-1])) < 1e-14
    np.testing.assert_allclose(value, tx.expm(a), atol=1e-12)
    assert error(np.asarray(pull_back(a)[0][-1]), reference.frechet(a[-1].T, a[-1])) < 1e-14
    turned, _ = jax.lax.scan(lambda x, _: (tx.expm(jnp.asarray(A) / 50) @ x, None), E, length=50)
    assert error(np.asarray(turned), reference.exp(A) @ E) < 1e-13


@pytest.mark.parametrize("mode", ["reverse", *slow("forward", "second", "portable")])
def test_a_job_mapped_over_its_steps_and_complex_systems(mode):
    def loss(a, dt):
        step = tx.discretize(
            a, dt, b=E[0], q=G, engine="portable" if mode == "portable" else "auto"
        )
        return (step.a * G).real.sum() + step.b.imag.sum() + (step.q * E).imag.sum()

    def along(x):
        return jax.vmap(loss)(stack + x * 1j * E, steps + x).sum()

    stack, steps = gaussian((2, 3, 3), 2, "complex128"), np.array([0.5, 3.0])
    function = jax.jit(jax.grad(along) if mode == "second" else along)
    found = jax.jit((jax.jacfwd if mode == "forward" else jax.grad)(function))(0.0)
    assert float(found) == pytest.approx(float(function(1e-6) - function(-1e-6)) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("given", ["b", "q"])
def test_the_gradient_of_a_mapped_job_with_one_integral(given):
    def total(rates):
        steps = jax.vmap(lambda x: tx.discretize(x * np.eye(1), 1.0, **{given: np.eye(1)}))(rates)
        return getattr(steps, given).sum()

    slopes = jax.grad(total)(jnp.zeros(2))  # of (e^x − 1)/x, or of (e^2x − 1)/2x
    np.testing.assert_allclose(slopes, 0.5 if given == "b" else 1)


def test_an_export_needs_nothing_of_ours():
    exported = jax.export.export(jax.jit(tx.expm))(A)
    assert "taylorexp_kernel" not in exported.mlir_module()
    with pytest.raises(RuntimeError, match="an export"):
        jax.export.export(jax.jit(partial(tx.expm, engine="fused")))(A)


@pytest.mark.exhaustive
def test_the_persistent_cache_serves_a_new_process(tmp_path):
    code = """
        import jax, numpy as np, taylorexp as tx
        hits = []
        jax.monitoring.register_event_listener(lambda x, **_: hits.append(x.endswith("_hits")))
        np.testing.assert_allclose(jax.jit(tx.expm)(np.eye(2)), np.e * np.eye(2), 1e-6)
        assert sum(hits) == {}
    """
    cache = {"JAX_COMPILATION_CACHE_DIR": tmp_path, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 0}
    for hits in 0, 1:
        run_python(code.format(hits), **cache)


def test_numpy_constants_and_lists_beside_its_arrays():
    assert error(np.asarray(jax.jit(lambda t: tx.expm(A, t=t))(0.5)), reference.exp(A / 2)) < 1e-14
    step = tx.discretize(jnp.zeros((2, 2), "float32"), 3, b=[1, 2], q=np.eye(2, dtype="float32"))
    assert (step.b.tolist(), step.q.tolist(), step.q.dtype) == ([3, 6], [[3, 0], [0, 3]], "float32")


def test_what_cannot_be_served_says_what_to_pass():
    from jax.experimental.sparse import BCOO

    action = partial(tx.expm_multiply, BCOO.fromdense(jnp.asarray(A)), max_norm=4)
    assert error(np.asarray(action(jnp.asarray(E))), reference.exp(A) @ E) < 1e-14
    with pytest.raises(TypeError, match="todense"):
        jax.jit(action)(E)
    with pytest.raises(TypeError, match="LinearOperator"):
        tx.expm_multiply(lambda x: x, jnp.ones(2))


def test_jaxs_own_signatures():
    turn = 2.0**20 * np.array([[0, 1], [-1, 0]])
    found = taylorexp.jax.expm(turn, upper_triangular=False, max_squarings=16)
    assert found[0, 1] == pytest.approx(np.sin(2.0**20), abs=1e-9)
    root = taylorexp.jax.sqrtm(np.stack([A, A + A.T, np.diag([-4.0, 0, 9])]))
    assert error(np.asarray(root[:2] @ root[:2]), np.stack([A, A + A.T])) < 1e-13
    np.testing.assert_allclose(np.diag(root[2]), [2j, 0, 3], atol=1e-14)
    slope = taylorexp.jax.expm_frechet(A, E, method="SPS", compute_expm=False)
    assert error(np.asarray(slope), reference.frechet(A, E)) < 1e-14


@pytest.mark.parametrize("engine", ["auto", *slow("portable")])
def test_the_way_back_and_its_gradient(engine):
    def loss(x, p):
        a = tx.expm(x)
        return ((tx.logm(a, engine=engine) + tx.powm(a, p)) * G).sum()

    slope, in_p = jax.jit(jax.grad(loss, (0, 1)))(A / 2, 0.3)
    assert error(np.asarray(slope), G + 0.3 * reference.frechet(0.15 * A.T, G)) < 1e-13
    assert float(in_p) == pytest.approx((A / 2 @ reference.exp(0.15 * A) * G).sum())
    assert np.isnan(jax.jit(partial(tx.sqrtm, engine=engine))(np.diag([-1.0, 2, 3]))).all()


@pytest.mark.parametrize("engine", ["auto", "portable"])
def test_squarings_that_cancel(engine):
    function, cases = jax.jit(partial(tx.expm, engine=engine)), stored_cases("cancelling")
    for case in [cases[0], cases[-1]][engine == "portable" :]:  # XLA takes seconds for each
        found = np.asarray(function(np.stack([0 * case["a"], case["a"]])))
        assert error(found[1], case["expected"]) <= case["bound"]
        assert (found[0] == np.eye(len(case["a"]))).all()


@pytest.mark.parametrize("engine", slow("auto", "portable"))
def test_gradients_and_jobs_whose_squarings_cancel(engine):
    a, g = stored_cases("cancelling")[0]["a"], gaussian((8, 8), 1)
    for function in (
        partial(tx.expm, engine=engine),
        lambda a: tx.discretize(a, np.ones(2), b=g[0], engine=engine).a[1],
    ):
        value, pull_back = jax.vjp(function, jnp.asarray(a))
        assert error(np.asarray(value), reference.exp(a)) < 1e-9
        assert error(np.asarray(pull_back(g)[0]), reference.frechet(a.T, g)) < 1e-9


def test_a_half_turn_takes_the_fall_back():
    turn = np.diag([-1.0, -1, 1])
    assert error(reference.exp(np.asarray(jax.jit(tx.logm)(turn))), turn) < 1e-14


def test_a_process_may_end_while_matrices_are_made_again():
    code = """
        import jax, numpy as np, taylorexp as tx
        from tests.cases import stored_cases

        a = jax.numpy.asarray(np.stack([stored_cases("cancelling")[-1]["a"]] * 300_000))
        result = jax.jit(lambda a: tx.expm(a @ np.eye(2, dtype="f")))(a)
    """
    run_python(code)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_powers_of_two_and_their_logarithms_are_exact_on_any_device(dtype):
    ops, info = JaxOperations(jnp), np.finfo(dtype)
    k = np.arange(info.minexp, info.maxexp)
    powers, k = np.ldexp(info.dtype.type(1), k), k.astype(dtype)
    power_of_two, ceil_log2 = jax.jit(ops.power_of_two), jax.jit(ops.ceil_log2)
    np.testing.assert_array_equal(power_of_two(k), powers, strict=True)
    beyond = np.array([-np.inf, info.minexp - 1, info.maxexp, np.inf], dtype)
    np.testing.assert_array_equal(power_of_two(beyond), [0, 0, np.inf, np.inf])
    np.testing.assert_array_equal(ceil_log2(powers), k, strict=True)
    np.testing.assert_array_equal(ceil_log2(np.nextafter(powers, np.inf)), k + 1)
    # Each device approximates these in its own way.
    text = jax.jit(partial(tx.expm, engine="portable")).lower(A.astype(dtype)).as_text()
    assert not re.search(r"stablehlo\.(power|log)\b", text)


@pytest.mark.parametrize("max_norm", [None, *slow(1e39)])
def test_a_small_entry_beside_huge_ones_is_not_flushed_unnoticed(engine, max_norm):
    a = jnp.array([[-3.0625412e38, 0], [2.1415701e38, -1.1619976]], "float32")
    result = np.asarray(tx.expm(a, engine=engine, max_norm=max_norm))
    assert np.isnan(result).all() or np.allclose(result, [[0, 0], [0.21878, 0.31286]], 1e-4)
