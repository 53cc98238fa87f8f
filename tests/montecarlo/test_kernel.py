"""The parts of a stage, each against an independent answer."""

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fmcjax as fmc
from fmcjax._montecarlo.climbing.replicas import CPU_OPTIONS
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._montecarlo.stage import kicks
from fmcjax._montecarlo.stage.arrival import Edges
from fmcjax._montecarlo.stage.boundaries import Confinement
from fmcjax._montecarlo.stage.kernel import BLOCK, Schedule, run_stage, shared_draws
from fmcjax._montecarlo.stage.levels import CellLevels
from fmcjax._montecarlo.stage.pool import Pool, record
from fmcjax._montecarlo.stage.process import make_process
from fmcjax._montecarlo.stage.refill import Refill
from fmcjax._montecarlo.stage.runge_kutta import Heun
from fmcjax._montecarlo.stage.scheme import Scheme
from fmcjax._montecarlo.stage.sines import with_polynomial_sines
from fmcjax._montecarlo.stage.steps import start
from fmcjax._montecarlo.stage.walkers import ABSORBING, BEYOND, INSIDE, Walkers

KEY = np.array([12345, 678], np.uint32)
quick = settings(max_examples=25, deadline=None, derandomize=True)


def process_on(grid, model, D, dt):
    """With no bridge at the edges."""
    process = make_process(
        Heun, model, grid, D, dt, np.zeros((1, model.dim + 1)), Confinement(), binning.capacity(grid)
    )
    return process._replace(edges=Edges(0 * process.edges.bridge))


def test_the_generator_is_threefry():
    counters = np.arange(8, dtype=np.uint32) * 7919
    ours = np.concatenate(kicks.random_words(KEY, counters[:4], counters[4:]))
    np.testing.assert_array_equal(ours, jax.extend.random.threefry_2x32(KEY, counters))


def test_kicks_are_standard_normal_and_uncorrelated():
    pairs = np.asarray(jax.jit(kicks.normal_pair)(KEY, np.arange(512)[:, None], np.arange(4096)), complex)
    z = np.stack([pairs.real, pairs.imag], axis=1).reshape(1024, -1)
    error = z.size**-0.5
    assert stats.kstest(z[:256].ravel(), "norm").pvalue > 1e-3
    assert abs(z.var() - 1) < 4 * np.sqrt(2) * error
    assert abs(np.mean(z[1:] * z[:-1])) < 4 * error
    assert abs(np.mean(z[:, 1:] * z[:, :-1])) < 4 * error
    assert abs(np.mean(pairs.real**2 * pairs.imag**2) - 1) < 4 * np.sqrt(8 / pairs.size)
    expected = 2 * stats.norm.sf(4) * z.size
    assert abs(np.sum(np.abs(z) > 4) - expected) < 4 * np.sqrt(expected)


def test_no_two_replicas_stages_or_climbs_share_a_key():
    keys = [Settings(1.0, (0, seed)).keys(address, 16) for seed in (0, 1) for address in np.ndindex(2, 3, 3, 20)]
    assert len(np.unique(np.concatenate(keys), axis=0)) == 16 * len(keys)


def test_polynomial_sines_replace_the_library_s_to_rounding():
    def waves(x):
        return jnp.sin(x) + jax.jit(jnp.cos)(2 * x)

    x = np.linspace(-500, 500, 20001, dtype=np.float32)
    program = str(jax.make_jaxpr(with_polynomial_sines(waves))(x))
    assert "= sin " not in program
    assert "= cos " not in program
    exact = np.sin(x.astype(float)) + np.cos(2 * x.astype(float))
    np.testing.assert_allclose(jax.jit(with_polynomial_sines(waves))(x), exact, atol=5e-7)


def test_the_sine_of_an_angle_that_has_run_on_is_as_good_as_the_angle():
    x = np.geomspace(1e3, 1e38, 20001).astype(np.float32)
    sines = jax.jit(with_polynomial_sines(lambda x: (jnp.sin(x), jnp.cos(-x))))(x)
    errors = np.abs(np.array(sines) - [np.sin(x.astype(float)), np.cos(x.astype(float))])
    assert errors[:, x < 5e7].max() < 2e-3
    assert np.abs(sines).max() <= 1 + 1e-6


def test_the_step_is_of_second_order():
    model = fmc.Model(lambda x, t, p: -x + jnp.cos(t), [1.0], period=2 * np.pi)
    errors = []
    for steps in (8, 16, 32):
        scheme = process_on(fmc.Grid([(-2, 2, 4)], phases=1), model, 1.0, 2 * np.pi / steps).scheme
        advance, x = jax.jit(Scheme.step), (np.float32(0.5),)
        for tick in range(steps):
            x = advance(scheme, x, np.float32(tick), (np.float32(0),))
        errors.append(abs(x[0] - 0.5))  # The periodic solution is (cos t + sin t) / 2.
    assert np.log2(errors[1] / errors[2]) == pytest.approx(2, abs=0.2)


@jax.jit
def recorded(chosen, pool):
    steps = jnp.arange(32 * len(chosen), dtype=jnp.int32).reshape(32, -1)
    return record(pool, 0 * pool.states.code, Walkers((steps * 1.0,), None, steps), chosen, jnp.int32(0), KEY)[0]


def blank_pool(capacity):
    return Pool(Walkers((np.zeros(capacity, np.float32),), None, np.zeros(capacity, np.int32)), np.int32(0))


@quick
@given(st.lists(st.integers(0, 2**32 - 1), min_size=5, max_size=5))
def test_a_pool_with_room_holds_exactly_the_chosen_steps(words):
    pool = recorded(np.array(words, np.uint32), blank_pool(160))
    expected = [row * 5 + walker for walker, word in enumerate(words) for row in range(32) if word >> row & 1]
    assert pool.states.code[: pool.seen].tolist() == expected


def test_a_full_pool_is_a_uniform_sample():
    pool = recorded(np.full(1024, 2**32 - 1, np.uint32), blank_pool(2048))
    assert pool.seen == 32 * 1024
    assert stats.chisquare(np.bincount(np.asarray(pool.states.code) % 1024 // 64)).pvalue > 1e-3


GRID = fmc.Grid([(-1.0, 2.0, 6), (0.0, 4.0, 4)], periodic=[1])
PROCESS = process_on(GRID, fmc.Model(lambda x, t, _: -x, [0.0, 0.0]), 1.0, 0.1)
locate = jax.jit(lambda x, y: PROCESS.locate((x, y), None))


@quick
@given(st.integers(-40, 40), st.integers(-40, 40))
def test_a_state_lands_in_its_cell_or_in_a_ghost(i, j):
    index = binning.padded(GRID, np.arange(PROCESS.bins.size))[np.clip(i + 1, 0, 7), j % 4]
    assert locate(-1 + (i + 0.3) / 2, j + 0.6) == index


@pytest.mark.parametrize("state", [(np.nan, 1.0), (0.0, np.nan), (np.inf, 1.0), (0.0, -np.inf)])
def test_a_state_that_is_not_finite_is_in_no_cell(state):
    assert locate(*state) == binning.BLOWN


def test_a_stage_counts_what_a_plain_loop_over_walkers_does():
    """The kernel is shaped for XLA, so this also shows whether a version of XLA compiles it correctly."""
    model = fmc.Model(lambda x, t, p: jnp.array([x[1], -x[0] - x[1]]), [0.0, 0.0], noise=[0.0, 1.0])
    grid, width, inject, D, dt = fmc.Grid([(-2.0, 2.0, 8), (-2.0, 2.0, 8)]), 24, 3, 0.5, 0.125
    process = process_on(grid, model, D, dt)
    bins = process.bins
    radius = np.hypot(*np.meshgrid(*grid.centres))
    table = binning.flat(grid, np.select([radius < 0.8, radius > 1.4], [INSIDE, BEYOND]), ABSORBING | BEYOND, bins.size)
    table[binning.IDLE] = ABSORBING
    sources = np.array([[1.1, 0.1], [-0.2, 1.2], [0.1, -1.7]]).repeat(8, axis=0)
    _, replica = start(process, sources, np.zeros(width), width, 1)
    schedule = Schedule(False, False, 0, inject, 100, 2**30)
    compiled = jax.jit(run_stage, compiler_options=CPU_OPTIONS)
    counts, _, pool = compiled(process, CellLevels(table.astype(np.int8)), Refill(), *replica[:2], schedule, KEY)

    def bin_of(x):
        if x is None:
            return binning.IDLE
        return binning.padded(grid, np.arange(bins.size))[tuple(np.clip((x + 2) // 0.5 + 1, 0, 9).astype(int))]

    steps = np.arange(int(counts.blocks) * BLOCK, dtype=np.int32)
    offsets = np.asarray(shared_draws(KEY, steps, width)[0])
    pairs = np.asarray(kicks.normal_pair(KEY, steps[:, None] // 2, np.arange(width)))
    noise = np.sqrt(2 * D * dt) * np.where(steps[:, None] % 2, pairs.imag, pairs.real)[..., None] * [0, 1]
    matrix, visits, trials, crossings = dt * np.array([[0, 1], [-1, -1]]), np.zeros(bins.size), 0, []
    for walker in range(width):
        x = None
        for count in steps:
            before, kick = table[bin_of(x)], noise[count, walker]
            if not before & ABSORBING:
                x = x + matrix @ (x + (matrix @ x + kick) / 2) + kick
            if before & ABSORBING or table[bin_of(x)] & INSIDE:
                x = sources[(offsets[count] + walker) % width] if count < inject * BLOCK else None
                trials, before = trials + (x is not None), 0
            visits[bin_of(x)] += 1
            if table[bin_of(x)] & ~before & BEYOND:
                crossings.append(x)

    np.testing.assert_array_equal(counts.visits, visits)
    assert (counts.trials, counts.crossings, counts.unfinished) == (trials, len(crossings), 0)
    np.testing.assert_allclose(np.sort(np.array(pool.states.x)[:, : pool.seen]), np.sort(crossings, 0).T, atol=1e-4)
