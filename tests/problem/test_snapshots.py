"""A solve uses the user's functions as they are when it starts, and compiles again only those that changed."""

import contextlib
import dataclasses
import functools
import gc
import pickle
import tracemalloc
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sampling import simulate
from scipy import sparse

import fmcjax as fmc
from fmcjax._problem.consistency import as_they_are
from fmcjax._problem.evaluation import binned, linearise
from fmcjax._support import jaxprs

K, RATES, RATE = 1.0, np.array([1.0]), np.array(1.0)
LOG_RATES = {1.0: -7.810, 1.2: -10.355}  # By quadrature, at D = 0.04.
GRID, ONE = fmc.Grid([(-2, 0.6, 52)]), np.ones((1, 1))


def well(x, t, params):
    return K * x - x**3


class Well:
    k = 1.0

    def drift(self, x, t, params):
        return self.k * x - x**3


def term(i, total):
    return total + K * jnp.asarray(RATES)[0] / 4


@jax.custom_jvp
def own_rule(x):
    return K * x


own_rule.defjvp(lambda primals, tangents: (own_rule(*primals), K * tangents[0]))
inner = jax.jit(lambda x: RATES * x)
inner_of_a_number = jax.jit(lambda x: K * x)


@jax.custom_jvp
def rule_of_an_array(x):
    return RATES * x


rule_of_an_array.defjvp(lambda primals, tangents: (rule_of_an_array(*primals), RATES * tangents[0]))


def branch(x):
    return RATES * x


def energy(rates, x):
    return jnp.sum(x**4 / 4 - rates * x**2 / 2)


class Jitted:
    rates = RATES

    @functools.partial(jax.jit, static_argnums=0)
    def drift(self, x, t, params):
        return self.rates * x - x**3


@dataclasses.dataclass(slots=True)
class Slotted:
    held: dict

    def __call__(self, x, t, params):
        return self.held["rates"][0] * x - x**3


WELL, SETTINGS = Well(), types.ModuleType("settings")
SETTINGS.rates = RATES
DRIFTS = {
    "global": well,
    "attribute": WELL.drift,
    "array": lambda x, t, p: RATES * x - x**3,
    "array without axes": lambda x, t, p: RATE * x - x**3,
    "jitted": jax.jit(well),
    "inner jit of an array": lambda x, t, p: inner(x) - x**3,
    "loop": lambda x, t, p: jax.lax.fori_loop(0, 4, term, 0.0) / RATES * x - x**3,
    "custom derivative": lambda x, t, p: own_rule(x) - x**3,
    "inner jit of a number": lambda x, t, p: inner_of_a_number(x) - x**3,
    "custom derivative of an array": lambda x, t, p: rule_of_an_array(x) - x**3,
    "branch": lambda x, t, p: jax.lax.cond(x[0] < 5, branch, jnp.negative, x) - x**3,
    "checkpoint": lambda x, t, p: jax.checkpoint(branch)(x) - x**3,
    "gradient of a partial": lambda x, t, p, force=jax.grad(functools.partial(energy, RATES)): -force(x),  # noqa: B008
    "jitted method": Jitted().drift,
    "slots": Slotted({"rates": [RATES]}),
    "module": lambda x, t, p: SETTINGS.rates * x - x**3,
}


def edit(k):
    globals()["K"] = WELL.k = RATES[0] = RATE[...] = k


@pytest.fixture(autouse=True)
def _undo_edits():
    yield
    edit(1.0)


@contextlib.contextmanager
def nothing_compiles():
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield
    assert not [event for event in events if "backend_compile" in event]


@pytest.mark.parametrize("drift", DRIFTS.values(), ids=DRIFTS)
def test_an_edit_reaches_the_next_solve_in_both_precisions_and_no_earlier_one(drift):
    model = fmc.Model(drift, [-1.0])
    before = model._now()
    assert before.drift == model._now().drift
    edit(1.2)
    after = model._now()
    assert before.drift != after.drift
    edit(1.4)
    assert linearise(after, ONE).drift == pytest.approx(0.2, abs=1e-14)
    assert linearise(after, ONE).jacobian == pytest.approx(-1.8, abs=1e-14)
    for system, right in ((before, 0.0), (after, 0.2)):
        assert jax.jit(system.drift)(ONE[0], 0.0, None) == pytest.approx(right, abs=1e-6)


@pytest.mark.parametrize("name", DRIFTS)
def test_an_unchanged_function_compiles_nothing(name):
    linearise(fmc.Model(DRIFTS[name], [-1.0]), ONE)
    with nothing_compiles():
        linearise(fmc.Model(DRIFTS[name], [-1.0]), ONE)


@pytest.mark.parametrize("name", DRIFTS)
def test_the_callers_own_program_neither_hides_an_edit_nor_rounds_it(name):
    model = fmc.Model(DRIFTS[name], [-1.0])
    kept = jax.make_jaxpr(model.drift)(jnp.ones(1), 0.0, None), jax.vjp(lambda x: model.drift(x, 0.0, None), ONE[0])
    edit(1.2)
    assert linearise(model, ONE).drift == pytest.approx(0.2, abs=1e-14)
    del kept


@pytest.mark.parametrize("name", DRIFTS)
def test_the_callers_own_code_runs_as_before(name):
    own = jax.jit(lambda x: x + 1)
    own(1.0)
    solved = fmc.Model(DRIFTS[name], [-1.0])._now()
    linearise(solved, ONE)
    assert (RATES @ jnp.ones(1)).dtype == np.float32
    with nothing_compiles():
        own(1.0)


def test_a_refusal_that_is_kept_leaves_the_callers_code_alone():
    matrix = np.eye(2)
    with pytest.raises(ValueError, match="returns shape") as kept:
        fmc.Model(lambda x, t, p: matrix @ jnp.append(x, x), [0.0])
    assert (matrix @ jnp.ones(2)).dtype == np.float32
    del kept


def test_an_edit_of_a_rule_alone_is_followed():
    slope = [1.0]
    held = jax.custom_jvp(lambda x: x)
    held.defjvp(lambda primals, tangents: (primals[0], slope[0] * tangents[0]))
    model = fmc.Model(lambda x, t, p: -held(x), [0.0])
    for slope[0] in (1.0, 2.0):
        assert linearise(model, ONE).jacobian == -slope[0]


def test_an_array_of_a_class_is_followed_or_refused():
    class Constants:
        rates = np.array([1.0])

    model = fmc.Model(lambda x, t, p: Constants.rates * x - x**3, [-1.0])
    Constants.rates[0] = 1.2
    assert linearise(model, ONE).drift == pytest.approx(0.2, abs=1e-14)
    kept = jax.make_jaxpr(model.drift)(jnp.ones(1), 0.0, None)
    assert linearise(model, ONE).drift == pytest.approx(0.2, abs=1e-6)
    Constants.rates[0] = 1.4
    if np.asarray(kept.consts[0]) == np.asarray(jax.make_jaxpr(lambda: Constants.rates)().consts[0]):
        with pytest.raises(ValueError, match=r"drift reads a NumPy array .* edited in place"):
            linearise(model, ONE)
        Constants.rates = Constants.rates.copy()
    assert linearise(model, ONE).drift == pytest.approx(0.4, abs=1e-14)


def test_a_sweep_keeps_no_traces():
    def sweep(count):
        for k in np.linspace(1, 2, count):
            fmc.Model(lambda x, t, k: -k * jax.grad(functools.partial(energy, RATES))(jnp.pad(x, 1))[1:-1], [-1.0], k)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    sweep(2)
    tracemalloc.start()
    try:
        before, after = sweep(2), sweep(10)
    finally:
        tracemalloc.stop()
    assert after - before < 10 * 20_000  # Its traces take 500,000 bytes.


def test_the_grid_solver_follows_an_edit():
    model = fmc.Model(well, [-1.0])
    for k, log_rate in LOG_RATES.items():
        edit(k)
        assert fmc.solve_fokker_planck(model, GRID, D=0.04).log_rate == pytest.approx(log_rate, abs=0.03)


@pytest.mark.slow
def test_the_other_solvers_follow_an_edit():
    model = fmc.Model(well, [-1.0])
    for k, log_rate in LOG_RATES.items():
        edit(k)
        sampled = simulate(model, GRID, 0.04, tolerance=0.1)
        assert sampled.log_rate == pytest.approx(log_rate, abs=4 * sampled.log_rate_stderr)
        assert fmc.solve_hamiltonian(model, GRID).barrier == pytest.approx(k**2 / 4, rel=1e-3)
        assert fmc.optimal_path(model).action == pytest.approx(k**2 / 4, rel=1e-3)


@pytest.mark.slow
def test_stages_control_and_maps_follow_an_edit():
    model, iterated = fmc.Model(well, [-1.0]), fmc.Map(lambda x, p: K / 2 * x, [0.0])
    for k in (1.0, 1.4):
        edit(k)
        state = fmc.stages.start(model, GRID, D=0.02, dt=0.02, key=jax.random.key(0))
        peak = np.nanargmax(fmc.stages.log_density(pickle.loads(pickle.dumps(state)))[0])
        assert GRID.centres[0][peak] == pytest.approx(-np.sqrt(k), abs=0.05)
        assert fmc.control.from_theory(model).energy == pytest.approx(k**2 / 2, rel=0.01)
        assert fmc.optimal_path(iterated, [1.0]).action == pytest.approx((1 - k**2 / 4) / 4, rel=1e-3)


def test_noise_and_coordinates_follow_an_edit_and_results_hold_the_users_grid():
    model = fmc.Model(well, [-1.0], noise=lambda x, t, p: K * x, calculus="ito")
    grid = fmc.Grid([(-2, 2, 4)], coordinates=lambda x: K * x)
    for k in (1.0, 1.2):
        edit(k)
        assert (linearise(model, ONE).diffusion.item(), binned(grid, ONE).item()) == (k**2, k)
    result = fmc.Landscape(grid=as_they_are(model, grid)[1], D=1.0, log_density=np.zeros(4), solver="simulate")
    assert result.grid == grid


def test_a_loop_stays_a_loop():
    def series(x, t, params):
        return -jax.lax.fori_loop(1, 301, lambda n, total: total + jnp.sin(n * x) / n**3, jnp.zeros_like(x))

    model = fmc.Model(series, [0.0])._now()
    assert len(list(jaxprs.equations(model.drift.program))) < 30
    n = np.arange(1, 301)
    assert linearise(model, ONE).drift == pytest.approx(-np.sum(np.sin(n) / n**3), abs=1e-12)


@pytest.mark.filterwarnings("error")
def test_taking_a_snapshot_warns_of_nothing():
    fmc.Model(lambda x, t, p: -1e50 * jnp.asarray(x).astype(x.dtype), [0.0])._now()


class Scaled(eqx.Module):
    k: jax.Array

    @eqx.filter_jit
    def __call__(self, x):
        return self.k * K * x


def test_an_edit_reaches_a_jitted_method_of_params():
    model = fmc.Model(lambda x, t, scaled: scaled(x), [0.0], Scaled(jnp.ones(())))
    for k in (1.0, 1.2):
        edit(k)
        assert linearise(model, ONE).drift == pytest.approx(k)


def test_an_edit_of_a_sparse_matrix_or_a_range_reaches_an_inner_jit():
    held = {"matrix": sparse.csr_array(np.eye(1)), "terms": range(1)}
    inner = jax.jit(lambda x: len(held["terms"]) * x)
    model = fmc.Model(lambda x, t, p: inner(x) * held["matrix"].data, [0.0])
    kept = jax.make_jaxpr(model.drift)(jnp.ones(1), 0.0, None)
    assert linearise(model, ONE).drift == 1
    held["matrix"].data[:], held["terms"] = 2, range(3)
    assert linearise(model, ONE).drift == 6
    del kept


def test_the_copy_keeps_what_is_in_a_set_and_what_a_jit_would_pass():
    class Species:
        def __init__(self):
            self.change = np.array([1.0])

    species = Species()
    active, rates = {species}, {species: 2.0}
    switched = jax.jit(lambda x, on, n: jnp.where(~on, 0, RATES * x**n), static_argnums=2)

    def drift(x, t, params):
        return switched(x, True, 2) + (species in active) * rates[species] * species.change

    assert linearise(fmc.Model(drift, [0.0]), ONE).drift == 3


TABLE = None


def fill_the_table():
    global TABLE
    TABLE = 2 * RATES


def test_functions_that_share_a_global_still_do():
    def drift(x, t, params):
        fill_the_table()
        return TABLE * x

    assert linearise(fmc.Model(drift, [0.0]), ONE).drift == 2


def test_a_long_log_and_a_donated_array_hide_nothing():
    donated = jnp.ones(2)
    donated.delete()
    lab = types.SimpleNamespace(log=[{"n": [n]} for n in range(6000)], old=donated, parts=[[[np.ones(1)]]])
    model = fmc.Model(lambda x, t, p: lab.parts[0][0][0] * x, [0.0])
    kept = jax.make_jaxpr(model.drift)(jnp.ones(1), 0.0, None)
    lab.parts[0][0][0][:] = 2
    assert linearise(model, ONE).drift == 2
    del kept


@pytest.mark.skipif(not hasattr(jax, "new_ref"), reason="This JAX has no mutable references.")
def test_a_mutable_reference_is_refused():
    reference = jax.new_ref(jnp.ones(1))
    with pytest.raises(ValueError, match="drift reads a mutable reference"):
        fmc.Model(lambda x, t, p: -x * reference[...], [0.0])
