import jax.numpy as jnp
import numpy as np
import pytest

import fmcjax as fmc
from fmcjax._noiseless.basins import core_cells, named_attractors, other_attractors

LINE, PLANE = fmc.Grid([(-2, 2, 40)]), fmc.Grid([(-2, 2, 40)] * 2)


def well(x, t, params):
    centre, size, rate = params
    y = (x - centre) / size
    return rate * size * (y - y**3)


def polynomial(x, t, coefficients):
    return jnp.polyval(coefficients, x)


def inertial(x, t, params):
    damping, units = params
    y, v = x / units
    return units * jnp.array([v, y - y**3 - damping * v])


def rings(x, t, params):
    strength, inner, outer = params
    return jnp.array([x[1], -x[0]]) - strength * x * (x @ x - inner) * (x @ x - outer)


def lorenz(x, t, params):
    return jnp.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


def logistic(x, r):
    return r * x * (1 - x)


def attractors(model, grid):
    named = named_attractors(model, grid)
    return *named, *other_attractors(model, grid, named)


@pytest.mark.parametrize(("centre", "size", "rate"), [(0, 1, 1), (1e4, 1, 1), (0, 1e-9, 1e9), (0, 1e6, 1e-9)])
def test_both_wells_are_found_in_any_units(centre, size, rate):
    model = fmc.Model(well, [centre - 1.9 * size], np.array([centre, size, rate], float))
    left, right = attractors(model, fmc.Grid([(centre - 2 * size, centre + 2 * size, 40)]))
    assert ((left.x[0, 0] - centre) / size, (right.x[0, 0] - centre) / size) == pytest.approx((-1, 1))
    assert (left.relaxation_time * rate, left.spread[0] ** 2 * rate) == pytest.approx((0.5, 0.5))


@pytest.mark.parametrize(("damping", "units"), [(1e-4, [1.0, 1.0]), (1.0, [1e-6, 1e6])])
def test_weak_damping_and_mixed_units_give_the_boltzmann_width(damping, units):
    units = np.array(units)
    (found,) = named_attractors(fmc.Model(inertial, units * [-0.7, 0], (damping, units), noise=units * [0, 1]))
    assert found.kind == "point"
    np.testing.assert_allclose(found.x[0] / units, [-1, 0], atol=1e-9)
    np.testing.assert_allclose((found.spread / units) ** 2 * damping, [0.5, 1], rtol=1e-6)


def test_a_stiff_model_reaches_its_fixed_point():
    (found,) = named_attractors(
        fmc.Model(lambda x, t, p: jnp.array([x[0] - x[0] ** 3, 1e5 * (x[0] - x[1])]), [-0.8, 0])
    )
    assert (*found.x[0], found.relaxation_time) == pytest.approx((-1, -1, 0.5))


def test_a_slow_approach_to_a_cycle_is_not_mistaken_for_the_point_inside():
    (found,) = named_attractors(fmc.Model(rings, [1.8, 0], (0.002, 1.0, 1.5)))
    assert (found.kind, found.period) == ("cycle", pytest.approx(2 * np.pi, rel=1e-4))
    np.testing.assert_allclose(np.sum(found.x**2, axis=1), 1.5, rtol=5e-3)


def test_a_limit_cycle_has_its_floquet_rate_and_no_neighbours():
    (found,) = attractors(fmc.Model(rings, [0.1, 0], (0.1, -1.0, 1.0)), PLANE)
    assert (found.period, found.relaxation_time) == pytest.approx((2 * np.pi, 2.5), rel=1e-2)


@pytest.mark.parametrize("omega", [0.002, 1.0, 200.0])
def test_a_driven_orbit_is_found_at_any_frequency(omega):
    model = fmc.models.driven_duffing(A=0.01, omega=omega)
    (found,) = named_attractors(model)
    response = np.real(0.01 * np.exp(1j * omega * found.t) / (2 + 1j * omega))
    assert (found.kind, found.period) == ("orbit", model.period)
    np.testing.assert_allclose(found.x[:, 0] + 1, response, atol=0.02 * response.max())
    assert found.spread[0] == pytest.approx(0.5**0.5, rel=0.25)


def test_a_period_doubled_orbit_is_one_attractor():
    def parametric(x, t, params):
        return jnp.array([x[1], -(1 + 0.4 * jnp.cos(2 * t)) * x[0] - x[0] ** 3 - 0.1 * x[1]])

    (found,) = attractors(fmc.Model(parametric, [0.3, 0], period=np.pi), PLANE)
    assert found.period == 2 * np.pi


@pytest.mark.parametrize(("r", "kind", "period"), [(2.5, "point", 1), (3.5, "orbit", 4), (3.8, "irregular", None)])
def test_maps_have_points_orbits_and_chaos(r, kind, period):
    (found,) = attractors(fmc.Map(logistic, [0.4], r), fmc.Grid([(0, 1, 40)]))
    assert (found.kind, found.period) == (kind, period)


@pytest.mark.slow
def test_a_strange_attractor_is_found_once():
    (found,) = attractors(fmc.Model(lorenz, [1, 1, 20]), fmc.Grid([(-25, 25, 9), (-30, 30, 9), (0, 55, 9)]))
    assert found.kind == "irregular"


def test_a_running_angle_is_a_cycle():
    (found,) = attractors(fmc.Model(lambda x, t, p: 1.5 - jnp.sin(x), [0]), fmc.Grid([(0, 2 * np.pi, 9)], periodic=0))
    assert found.period == pytest.approx(2 * np.pi / 1.25**0.5, rel=1e-4)
    assert np.abs(found.x).max() < 4 * np.pi


def test_steps_that_bounce_off_a_stiff_wall_are_no_attractor():
    model = fmc.Model(lambda x, t, _: -1 + 1000 * jnp.maximum(-x, 0), [0.5])
    assert named_attractors(model, LINE)[0].x[0] == pytest.approx(-0.001)


def test_a_kink_is_one_attractor_and_a_plateau_is_none():
    (found,) = attractors(fmc.Model(lambda x, t, p: (0.3 - jnp.sign(x)) * (jnp.abs(x) < 1), [0.37]), LINE)
    assert (found.kind, found.x[0, 0]) == ("point", pytest.approx(0, abs=1e-9))


@pytest.mark.slow
def test_the_other_state_of_a_chain_is_found_through_its_mean():
    model = fmc.Model(lambda x, t, p: x - x**3 + 5 * (x.mean() - x), -np.ones(32))
    _, other = attractors(model, fmc.Grid([(-1.5, 1.5, 30)], coordinates=jnp.mean))
    np.testing.assert_allclose(other.x[0], 1)


def test_the_core_reaches_one_standard_deviation():
    model, grid = fmc.models.double_well(), fmc.Grid([(-2.005, 1.995, 400)])
    core = grid.centres[0][core_cells(model, grid, named_attractors(model, grid)[0], D=0.022)]
    assert (core.min(), core.max()) == pytest.approx((-1.1, -0.9))


@pytest.mark.parametrize(
    ("coefficients", "start", "cause"),
    [
        ([1, 0, 0, 0], [0.5], "runs away"),
        ([0, 0, 1, 0], [0.5], "runs away"),
        ([0, 0, 0, 1], [0.5], "runs away"),
        ([-1, 0, 1, 0], [0], "unstable fixed point"),
        ([-1, 0, 1, 0], [3], "lies outside"),
        ([0, 0, -1, 5], [0], "no basin inside the grid"),
        ([-1, 0, 1, 0], [[-1], [-0.2]], "Rows 0 and 1 of start lie in one basin"),
    ],
)
def test_bad_starts_are_named(coefficients, start, cause):
    with pytest.raises(ValueError, match=cause):
        named_attractors(fmc.Model(polynomial, start, np.array(coefficients, float)), LINE)


def test_motion_without_damping_has_no_attractor():
    with pytest.raises(ValueError, match="does not attract"):
        named_attractors(fmc.Model(rings, [0.5, 0], (0.0, 1.0, 1.0)))
