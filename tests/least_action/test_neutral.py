"""Least actions with conserved quantities and free phases."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from literature_models import hat
from scipy.integrate import quad
from scipy.optimize import brentq

import fmcjax as fmc
from fmcjax._support.precision import x64

slow = pytest.mark.slow
GRAIN = fmc.models.spin(damping=0.5)


def spin(start=(0.0, 0.6, 0.8), anisotropy=(0.0, 0.0, 1.0)):
    """The gallery's, with an anisotropy along each axis. Φ is the energy, `−m · anisotropy m / 2`."""
    return fmc.Model(spin_drift, start, jnp.asarray(anisotropy), spin_noise, calculus="stratonovich")


def spin_noise(m, t, _):
    return GRAIN.noise(m, t, GRAIN.params)


def spin_drift(m, t, anisotropy):
    """Each column of σ is the torque of a unit field, times the root of `damping / (1 + damping²)`."""
    return spin_noise(m, t, None) @ (anisotropy * m) / np.sqrt(0.4)


def binding(start):
    change = np.array([-1.0, -1.0, 1.0])

    def noise(x, t, _):
        return jnp.outer(change, jnp.sqrt(jnp.array([0.02 * x[0] * x[1], x[2]])))

    return fmc.Model(lambda x, t, _: change * (0.02 * x[0] * x[1] - x[2]), start, noise=noise, calculus="ito")


def coupled(theta, t, coupling):
    return jnp.array([1.3, 0.7]) + coupling * jnp.sin(theta[::-1] - theta)


def locking(coupling, difference=None):
    """The difference of the phases moves in a tilted washboard, with twice the noise of either."""
    well = jnp.arcsin(0.3 / coupling)
    top = jnp.pi - well if difference is None else difference
    return (0.6 * (well - top) + 2 * coupling * (jnp.cos(well) - jnp.cos(top))) / 2


def solved(*arguments):
    path = fmc.optimal_path(*arguments)
    assert path.converged
    return path


@slow
def test_a_spin_escapes_on_its_sphere():
    path = solved(GRAIN)
    assert path.action == pytest.approx(0.5, rel=1e-5)
    np.testing.assert_allclose(np.linalg.norm(path.x, axis=1), 1, atol=1e-5)


@slow
@pytest.mark.parametrize(("end", "phi"), [((0.8, 0.0, 0.6), 0.32), ((0.8, 0.0, -0.6), 0.5)])
def test_a_spin_reaches_a_point_of_its_sphere(end, phi):
    assert solved(GRAIN, end).action == pytest.approx(phi, rel=1e-5)


@slow
def test_a_spin_never_leaves_its_sphere():
    with pytest.warns(fmc.TrustWarning, match="no path was found that arrives"):
        assert np.isnan(fmc.optimal_path(GRAIN, [0.8, 0.0, 0.8]).action)


@slow
def test_a_biaxial_spin_takes_the_lower_saddle():
    barrier, slopes = jax.value_and_grad(lambda k: fmc.optimal_path(spin(anisotropy=k)).action)(jnp.array([0.3, 0, 1]))
    np.testing.assert_allclose([barrier, *slopes], [0.35, -0.5, 0, 0.5], atol=1e-4)


@slow
def test_a_biaxial_spin_flips_at_langers_rate():
    routes = fmc.escape_routes(spin(anisotropy=(0.3, 0.0, 1.0)), progress=False)
    growth = (0.2 + np.sqrt(0.25 + 0.84)) / 2  # The curvatures are −0.7 and 0.3 at a saddle, and 0.7 and 1 at the pole.
    assert len(routes.paths) == 2
    assert routes.log_rate(0.01) == pytest.approx(np.log(growth / np.pi / np.sqrt(0.3)) - 35, abs=0.01)


@slow
def test_the_gradient_knows_that_start_sets_what_is_conserved():
    def barrier(start):
        return fmc.optimal_path(spin(start, (0.3, 0.0, 1.0))).action

    with x64(True):
        start = jnp.array([0.0, 0.6, 0.8])
        by_length = (barrier(1.01 * start) - barrier(0.99 * start)) / 0.02
        np.testing.assert_allclose(jax.grad(barrier)(start), by_length * start, atol=1e-3)


@slow
def test_a_spin_in_an_easy_plane_has_a_free_phase_as_well():
    path = solved(spin(anisotropy=(0.0, 0.0, -1.0)), [0.0, -0.8, 0.6])
    assert path.action == pytest.approx(0.18, rel=1e-4)


def test_binding_conserves_both_totals():
    def rates(bound):
        return 0.02 * (100.1 - bound) ** 2, bound

    rest = brentq(lambda bound: np.subtract(*rates(bound)), 0, 100)
    phi = quad(lambda bound: -np.subtract(*rates(bound)) / np.add(*rates(bound)), rest, 70)[0]
    assert solved(binding([60, 60, 40.1]), [30.1, 30.1, 70]).action == pytest.approx(phi, rel=1e-5)


def test_locked_phases_slip():
    def barrier(coupling):
        path = fmc.optimal_path(fmc.Model(coupled, [0.0, 0.0], coupling))
        return path.action, path.converged

    (action, converged), slope = jax.value_and_grad(barrier, has_aux=True)(0.5)
    assert converged
    np.testing.assert_allclose([action, slope], jax.value_and_grad(locking)(0.5), rtol=1e-4)


@slow
def test_a_free_phase_costs_nothing():
    path = solved(fmc.Model(coupled, [0.0, 0.0], 0.5), [-28.0, -30.0])
    assert path.action == pytest.approx(float(locking(0.5, 2.0)), rel=1e-5)
    np.testing.assert_allclose(path.x[-1], [-28, -30], atol=1e-5)


@slow
@pytest.mark.parametrize(("end", "phi"), [(None, 9 / 16), ((-1.0, 1.0), 7 / 48)])
def test_a_ring_of_fixed_points_is_one_attractor(end, phi):
    assert solved(fmc.Model(hat, [1.2, 0.0]), end).action == pytest.approx(phi, rel=1e-5)


def test_rays_name_a_solver_that_works():
    with pytest.raises(ValueError, match=r"free phase\. Use optimal_path"):
        fmc.solve_hamiltonian(fmc.Model(hat, [1.0, 0.0]), fmc.Grid([(-3, 3, 10)] * 2))


@slow
def test_a_period_doubled_state_is_told_what_makes_its_flips_an_escape():
    def pumped(x, t, _):
        return jnp.array([x[1], -0.1 * x[1] - (1 + 0.5 * jnp.cos(2 * t)) * x[0] - x[0] ** 3])

    with pytest.raises(ValueError, match=r"with period=6\.283185, a slip of its phase is an escape"):
        fmc.optimal_path(fmc.Model(pumped, [0.5, 0.0], noise=[0.0, 1.0], period=np.pi))
    path = solved(fmc.Model(pumped, [0.5, 0.0], noise=[0.0, 1.0], period=6.283185))
    assert path.action == pytest.approx(0.005868, abs=1e-6)
