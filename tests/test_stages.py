"""The pure steps, under the user's own transformations."""

import re

import jax
import jax.numpy as jnp
import known
import numpy as np
import pytest
from sampling import WELL, WELL_GRID, rms

import fmcjax as fmc
from fmcjax import stages


def climb(model, grid, D, key, count, dt=0.015, **options):
    def stage(state, key):
        return stages.stitch(state, stages.run_stage(state, key, steps=1024))

    first, rest = jax.random.split(key)
    state = stages.start(model, grid, D=D, dt=dt, key=first, walkers=2048, replicas=8, **options)
    state, pieces = jax.lax.scan(stage, state, jax.random.split(rest, count))
    return *stages.log_density(state), pieces, state.converged


@pytest.mark.slow
@pytest.mark.in_ci
def test_a_whole_climb_under_jit_and_vmap_over_the_drive_and_the_noise():
    table = known.table("driven_duffing_D0.02")

    def driven(A, D):
        return climb(fmc.models.driven_duffing(A), table.grid, D, jax.random.key(0), 5)

    values, errors, pieces, converged = jax.jit(jax.vmap(driven))(jnp.array([0.1, 0.0]), jnp.array([0.02, 0.01]))
    undriven = known.cell_average(lambda x: -((x**2 - 1) ** 2) / 0.04, fmc.Grid(table.grid.axes))[:, None] + np.zeros(
        64
    )
    assert converged.all()
    assert pieces.shape == (2, 5, 240, 64)
    for value, error, truth in zip(values, errors, (table.log_density, undriven), strict=True):
        near = truth > truth.max() - 9
        assert np.isfinite(value[near]).all()
        assert rms((value - truth)[near]) < 2 * rms(error[near]) < 0.25


def test_failure_inside_jit_is_data():
    state = stages.start(
        WELL, WELL_GRID, D=0.01, dt=0.015, key=jax.random.key(0), level_gap=0.002, walkers=64, replicas=2
    )
    for index, gap in enumerate((10.0, 0.02)):
        assert state.converged
        stage = stages.run_stage(state, jax.random.key(index + 1), steps=64)
        state, _ = stages.stitch(state, stage, gap)
    assert stage.counts.shape == (2, 115)
    state, _ = stages.stitch(state, stages.run_stage(state, jax.random.key(3), steps=1))
    assert not state.converged


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_stage_lowers_for_accelerators_without_float64_or_callbacks(platform, monkeypatch):
    model, grid = fmc.models.driven_duffing(), fmc.Grid([(-1.8, 0.6, 240)], phases=64)
    state = jax.eval_shape(lambda: stages.start(model, grid, D=0.01, dt=0.01, key=jax.random.key(0), walkers=2**17))
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    leaves, structure = jax.tree.flatten(state)

    @jax.jit
    def stage(*leaves):
        state = structure.unflatten(leaves)
        return jax.tree.leaves(stages.stitch(state, stages.run_stage.__wrapped__(state, jax.random.key(1))))

    text = jax.export.export(stage, platforms=[platform])(*leaves).mlir_module()
    assert "stablehlo.while" in text
    assert "f64" not in text
    assert not re.search(r"custom_call @\w*callback", text)


def test_bad_input():
    with pytest.raises(ValueError, match="dt must be positive"):
        stages.start(WELL, WELL_GRID, D=0.01, dt=0, key=jax.random.key(0))
    with pytest.raises(TypeError, match="use simulate"):
        stages.start(fmc.Map(lambda x, _: x / 2, [0.0]), WELL_GRID, D=0.01, dt=1, key=jax.random.key(0))


def test_more_walkers_than_can_be_numbered_are_refused():
    with pytest.raises(ValueError, match="walkers can be at most"):
        stages.start(WELL, WELL_GRID, D=0.02, dt=0.02, key=jax.random.key(0), walkers=2**20, replicas=2)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_a_derivative_of_counts_is_an_error_and_not_zero(derivative):
    def density(tilt):
        return climb(fmc.models.double_well(tilt), WELL_GRID, 0.02, jax.random.key(0), 1)[0][40]

    with pytest.raises(TypeError, match=r"no derivative.*sensitivities=True"):
        derivative(density)(0.0)


def linear(x, t, params):
    return params["force"] - params["k"] * x


LINEAR, LINEAR_GRID = {"force": 0.0, "k": 1.0}, fmc.Grid([(-6.0, 6.0, 60)])


def linear_climb(key, **params):
    return climb(
        fmc.Model(linear, [0.0], LINEAR | params), LINEAR_GRID, 1.0, key, 3, dt=0.05, warm_up=128, sensitivities=True
    )


@pytest.mark.slow
@pytest.mark.in_ci
def test_the_first_estimate_has_a_gradient():
    def mean(force):
        model, key = fmc.Model(linear, [0.0], LINEAR | {"force": force}), jax.random.key(0)
        state = stages.start(model, LINEAR_GRID, D=1.0, dt=0.05, key=key, warm_up=128, sensitivities=True)
        return jnp.nansum(0.2 * LINEAR_GRID.centres[0] * jnp.exp(stages.log_density(state)[0]))

    assert jax.grad(mean)(0.0) == pytest.approx(1, abs=0.06)  # Its standard error is 0.015.


@pytest.mark.slow
def test_grad_under_jit_and_vmap_goes_through_a_scan_of_stages():
    x = LINEAR_GRID.centres[0]
    cell = np.argmin(abs(x - 3.1))

    def loss(params, key):
        """It sends 0 × NaN back from the cells that no walker reached."""
        value = linear_climb(key, **params)[0]
        return jnp.nansum((value + 100) ** 2 / 200 * (np.arange(60) == cell)), value

    keys = jax.random.split(jax.random.key(0), 8)
    slopes, values = jax.jit(jax.vmap(jax.grad(loss, has_aux=True), (None, 0)))({"force": 0.0, "k": 1.0}, keys)
    assert np.isnan(values).any()
    for name, exact in (("force", x[cell]), ("k", (1 - x[cell] ** 2) / 2)):
        found = slopes[name] / (1 + values[:, cell] / 100)
        assert abs(found.mean() - exact) < 4 * found.std(ddof=1) / 8**0.5 < 0.1 * abs(exact)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_jvp_of_the_density_and_the_pieces_in_a_value_that_the_drift_closes_over(wrap):
    def run(force):
        # The exponent has no derivative at x < 0, which must not matter while it is not varied.
        model = fmc.Model(lambda x, t, power: force - x**power, [0.0], 1.0)
        value, _, pieces, _ = climb(
            model, LINEAR_GRID, 1.0, jax.random.key(0), 3, 0.05, warm_up=128, sensitivities=True
        )
        return value, pieces[-1]

    (value, piece), (slope, dpiece) = jax.jvp(wrap(run), (0.0,), (1.0,))
    x = LINEAR_GRID.centres[0]
    np.testing.assert_allclose(value, run(0.0)[0], atol=0.3)
    assert rms((slope - x)[abs(x) < 3.5]) < 0.15
    assert np.isfinite(piece[abs(abs(x) - 3.3) < 0.3]).all()
    assert rms((dpiece + x - x[np.nanargmax(value)])[(abs(x) < 3.5) & np.isfinite(piece)]) < 0.25


def density_at(name, value):
    given = {"omega": 1.0, "D": 0.05} | {name: value}
    model = fmc.models.driven_duffing(0.1, given["omega"])
    state = stages.start(model, WELL_GRID, D=given["D"], dt=0.05, key=jax.random.key(0), sensitivities=True)
    return stages.log_density(state)[0][40]


@pytest.mark.parametrize(
    ("wrap", "name", "message"),
    [(lambda f: f, "omega", r"params\.omega: it changes the period"), (jax.jit, "D", "no derivative in D")],
)
def test_what_no_score_reaches_is_named(wrap, name, message):
    with pytest.raises(TypeError, match=message):
        wrap(jax.grad(lambda value: density_at(name, value)))(1.0)


@pytest.mark.slow
def test_what_only_the_values_show_is_a_nan_and_a_warning_under_jit():
    with pytest.warns(fmc.TrustWarning, match=r"params\.omega: it changes the period"):
        assert np.isnan(jax.jit(jax.grad(lambda value: density_at("omega", value)))(1.0))
