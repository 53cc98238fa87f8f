"""What differs on a GPU or a TPU, by emulation or on the lowered program."""

import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from sampling import WELL, WELL_GRID, sampler_for, simulate

import fmcjax as fmc
from fmcjax._montecarlo.climbing import replicas
from fmcjax._montecarlo.planning import devices
from fmcjax._montecarlo.stage import kernel, steps
from fmcjax._montecarlo.stage.pool import Pool, record
from fmcjax._montecarlo.stage.walkers import Walkers
from fmcjax._support import jaxprs

MIXING = 0.4 * np.eye(7) + 0.05


def test_a_full_pool_holds_whole_states_whichever_writer_wins(monkeypatch):
    bind, random, shuffled = lax.scatter_p.bind, np.random.default_rng(0), []

    def in_any_order(operand, indices, updates, **params):
        shuffled.append(random.permutation(len(indices)))
        return bind(operand, indices[shuffled[-1]], updates[shuffled[-1]], **params)

    # Odd sizes, so that no trace from another test is used, and none from this one is used again.
    numbers = jnp.arange(32 * 203, dtype=jnp.int32).reshape(32, -1)
    blank = Pool(Walkers((jnp.zeros(37), jnp.zeros(37)), None, jnp.zeros(37, jnp.int32)), jnp.int32(0))
    trail, chosen = Walkers((numbers * 1.0, -numbers * 1.0), None, numbers), jnp.full(203, 2**32 - 1, jnp.uint32)
    monkeypatch.setattr(lax.scatter_p, "bind", in_any_order)
    pool, _ = record(blank, blank.states.code, trail, chosen, jnp.int32(0), np.uint32([1, 2]))
    assert shuffled
    np.testing.assert_array_equal(pool.states.x, [pool.states.code, -pool.states.code])


def next_stage(sampler, climb, monkeypatch):
    """What the replicas would be given."""
    given = []

    def caught(layout, *arguments):
        given.extend(arguments)
        raise StopIteration

    monkeypatch.setattr(replicas.OnThreads, "run", caught)
    with pytest.raises(StopIteration):
        sampler.rise(climb, climb.level + 2.0, 1e5)
    return given


def lowered(sampler, platform, monkeypatch):
    """The programs that start a replica and run its first stage."""
    task, placed, keys = next_stage(sampler, sampler.begin(0, 1e5), monkeypatch)
    x, t = sampler.well.attractor.x.astype(np.float32), np.zeros(1024, np.float32)
    first = steps._first_replica.trace(sampler.process, x, t, 0.5, 8, 8, False)
    traced = jax.jit(steps.run_replica).trace(task, placed[0], keys[0]), first
    return [program.lower(lowering_platforms=(platform,)).as_text() for program in traced]


def test_no_matrix_product_is_left_at_the_default_precision(monkeypatch):
    model = fmc.Map(lambda x, _: MIXING @ x, np.zeros(7), noise=MIXING)
    grid = fmc.Grid([(-1, 1, 20)], coordinates=lambda x: (MIXING @ x)[0])
    for text in lowered(sampler_for(model, grid, 0.01), "tpu", monkeypatch):
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products
        assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


def test_scores_are_summed_as_integers_where_the_order_is_not_fixed(monkeypatch):
    text, _ = lowered(sampler_for(WELL, WELL_GRID, 0.02, scored=(0,)), "cuda", monkeypatch)
    sums = re.findall(r"stablehlo\.scatter.*\n.*\n.*stablehlo\.add .*tensor<(\w+)>", text)
    assert sums == ["i32", "i32"]

    random = np.random.default_rng(0)
    index, rows, order = random.integers(5, size=4096), random.standard_normal((4096, 2)), random.permutation(4096)
    one, other = (kernel._add_in_any_order(jnp.zeros((5, 2)), index[part], rows[part]) for part in (order, order[::-1]))
    np.testing.assert_array_equal(one, other)
    np.testing.assert_allclose(one[:, 0], np.bincount(index, rows[:, 0]), atol=1e-3)


def test_one_huge_score_leaves_the_other_bins_their_sums():
    index, rows = np.arange(2048) % 3, np.ones((2048, 1), np.float32)
    rows[0] = 1e8
    sums = kernel._add_in_any_order(jnp.zeros((3, 1)), index, rows)
    np.testing.assert_allclose(sums[:, 0], np.bincount(index, rows[:, 0]), rtol=1e-5)


def test_stacked_replicas_share_one_loop_and_count_as_they_would_alone(monkeypatch):
    sampler = sampler_for(WELL, WELL_GRID, 0.02, replicas=4)
    climb = sampler.stage(sampler.begin(0, 1e5))
    task, placed, keys = next_stage(sampler, climb, monkeypatch)
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *placed)
    run = jax.jit(steps.run_stacked, static_argnums=3)
    (together, ends), (in_turn, own_ends) = (run(task, stacked, keys, each) for each in (False, True))
    assert np.ptp(in_turn.counts.blocks) > 0
    assert jax.tree.all(jax.tree.map(np.array_equal, together, in_turn))
    np.testing.assert_allclose(ends.pool.states.x, own_ends.pool.states.x, atol=1e-4)
    program = run.trace(task, stacked, keys, False).jaxpr
    outermost = next(eqn for eqn in jaxprs.equations(program) if eqn.primitive.name == "while")
    assert outermost.params["cond_jaxpr"].out_avals[0].shape == ()


def test_a_block_waits_for_the_host_only_at_its_end(monkeypatch):
    """Two loops: over the blocks, and over a block's steps, whose number is known."""
    text, _ = lowered(sampler_for(WELL, WELL_GRID, 0.02), "cuda", monkeypatch)
    assert text.count("stablehlo.while") == 2


def test_an_accelerator_s_way_through_a_stage_gives_a_cpu_s_result(monkeypatch):
    options = {"effort": 2e5, "walkers": 16 * 24, "phi_max": 0.1}
    expected = simulate(WELL, WELL_GRID, 0.02, **options)
    monkeypatch.setattr(lax, "platform_dependent", lambda *arguments, cpu, default: default(*arguments))
    # A function of its own, so that it is traced again.
    monkeypatch.setattr(replicas, "_run_on_cpu", jax.jit(lambda *arguments: steps.run_replica(*arguments)))
    np.testing.assert_allclose(simulate(WELL, WELL_GRID, 0.02, **options).log_density, expected.log_density, atol=1e-5)


def pretend(platform):
    return types.SimpleNamespace(platform=platform, process_index=0)


@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_one_key_gives_one_result_whatever_the_default_device(platform, monkeypatch):
    expected = simulate(WELL, WELL_GRID, 0.05)
    monkeypatch.setattr(devices, "present_device", lambda: pretend(platform))
    result = simulate(WELL, WELL_GRID, 0.05)
    np.testing.assert_array_equal(result.log_density, expected.log_density)
    assert "moved on the CPU" in result.messages[-1]


def test_a_gpu_gets_the_rounds_that_fill_it_and_none_of_the_planning(monkeypatch):
    monkeypatch.setattr(devices, "present_device", lambda: pretend("gpu"))
    hardware = devices.Hardware(None, in_float64=False)
    assert (hardware.for_rounds(2**17), hardware.notes) == ([pretend("gpu")], ())
    assert hardware.host.platform == devices.Hardware([pretend("gpu")], in_float64=False).host.platform == "cpu"


@pytest.mark.slow
@pytest.mark.in_ci
def test_the_device_of_a_rate_follows_from_its_real_walkers(monkeypatch):
    asked = []
    monkeypatch.setattr(devices.Hardware, "for_rounds", lambda self, numbers: asked.append(numbers))
    result = fmc.escape_rate(WELL, D=0.02, key=jax.random.key(0), progress=False)
    assert asked == [result.settings["walkers"]]


def test_float64_is_refused_on_a_tpu_that_was_asked_for():
    with pytest.raises(ValueError, match="a TPU has none"):
        devices.Hardware([pretend("tpu")], in_float64=True)


def test_a_checkpoint_keeps_its_walkers_and_replicas_on_other_devices(tmp_path):
    options = {"checkpoint": tmp_path / "run.npz", "effort": 1e6}
    first = simulate(WELL, WELL_GRID, 0.05, walkers=24 * 512, replicas=24, **options)
    np.testing.assert_array_equal(simulate(WELL, WELL_GRID, 0.05, **options).log_density, first.log_density)
    with pytest.raises(ValueError, match="its walkers is 12288, not 24"):
        simulate(WELL, WELL_GRID, 0.05, walkers=24, **options)
