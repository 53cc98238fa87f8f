"""Routes from and to continuous families, and soft modes, against Langer's formula."""

import jax
import jax.numpy as jnp
import literature_models as models
import numpy as np
import pytest
from scipy.special import gammaln

import fmcjax as fmc
from fmcjax._support.precision import x64

slow, in_ci = pytest.mark.slow, pytest.mark.in_ci


def solved(model):
    routes = fmc.escape_routes(model, progress=False)
    assert routes.converged
    return routes


def langer_for_a_droplet(sites, length, tilt, D, saddle):
    """The saddle is first polished by Newton's method, for this tilt."""
    model, h = models.periodic_field(sites, length, tilt), length / sites

    def hessian(u):
        return -np.asarray(jax.jacfwd(model.drift)(u, 0.0, tilt))

    def energy(u):
        return np.sum((np.roll(u, 1) - u) ** 2 / (2 * h) + h * (u**4 / 4 - u**2 / 2 - tilt * u))

    with x64(True):
        well, top = -np.ones(sites), np.array(saddle, float)
        for u in (well, top) * 8:
            u += np.linalg.lstsq(hessian(u), np.asarray(model.drift(u, 0.0, tilt)), rcond=1e-5)[0]
        stable, (unstable, _, *others) = (np.linalg.eigvalsh(hessian(u)) for u in (well, top))
    slope = np.fft.ifft(2j * np.pi * np.fft.fftfreq(sites, h) * np.fft.fft(top)).real
    volume = length * np.sqrt(h * np.sum(slope**2) / (2 * np.pi * D))
    determinants = (np.log(-unstable) + np.log(stable).sum() - np.log(others).sum()) / 2
    return determinants + np.log(volume / (2 * np.pi)) - (energy(top) - energy(well)) / D


@slow
@in_ci
def test_the_cluster_has_langers_rate():
    routes = solved(models.CLUSTER)
    np.testing.assert_allclose([path.action for path in routes.paths], np.repeat([1.49461, 1.49753], 12), atol=2e-5)
    np.testing.assert_allclose(routes.log_rate([0.1, 0.05]), [-9.60, -24.57], atol=0.02)
    assert not routes.messages
    # The paths are those of the free cluster, whose force is twice the gradient of the energy.
    for path in routes.paths[::12]:
        np.testing.assert_allclose(path.momentum, jax.vmap(jax.grad(models.cluster_energy))(path.x), atol=0.1)


@slow
@in_ci
def test_a_droplet_that_slides_has_langers_rate_and_its_slope():
    def log_rate(tilt):
        routes = fmc.escape_routes(models.periodic_field(32, 12.0, tilt), progress=False)
        return routes.log_rate(1.0), jax.lax.stop_gradient(routes)

    (_, routes), slope = jax.value_and_grad(log_rate, has_aux=True)(0.2)
    saddle = routes.paths[0].x[-1]
    assert len(routes.paths) == 1
    for D in (0.05, 0.005):
        assert routes.log_rate(D) == pytest.approx(langer_for_a_droplet(32, 12.0, 0.2, D, saddle), abs=0.01)
    lower, higher = (langer_for_a_droplet(32, 12.0, tilt, 1.0, saddle) for tilt in (0.199, 0.201))
    assert slope == pytest.approx((higher - lower) / 0.002, abs=0.05)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=slow)])
def test_a_sphere_of_saddles(dim, tmp_path):
    solved(fmc.Model(lambda x, t, _: x * (x @ x - 1), np.zeros(dim))).save(tmp_path / "routes.npz")
    D = np.array([0.02, 0.002])
    area = np.log(2) + dim / 2 * np.log(np.pi) - gammaln(dim / 2)
    exact = np.log(np.sqrt(2) / (2 * np.pi)) + area - (dim - 1) / 2 * np.log(2 * np.pi * D) - 0.25 / D
    np.testing.assert_allclose(fmc.load(tmp_path / "routes.npz").log_rate(D), exact, atol=0.01)


@slow
def test_a_ring_of_wells_inside_a_ring_of_saddles():
    # Kramers' rate along the radius, with the curvatures 3/2 and −6, times the ratio of the rings' lengths.
    exact = np.log(2 * 3 / (2 * np.pi)) - 9 / 16 / 0.01
    assert solved(fmc.Model(models.hat, [1.2, 0.0])).log_rate(0.01) == pytest.approx(exact, abs=0.01)


@slow
def test_the_power_grid_has_the_rate_of_plain_monte_carlo():
    routes = solved(models.POWER_GRID)
    assert routes.log_rate(0.09) == pytest.approx(-8.76, abs=5 * 0.09 / float(routes.barrier))


@slow
@pytest.mark.parametrize(("beta", "is_soft"), [(3.0, False), (3.9, True), (4.2, True), (6.0, False)])
def test_a_soft_bend_near_a_caustic_is_named(beta, is_soft):
    assert any("soft mode on its way" in text for text in solved(fmc.models.maier_stein(beta)).messages) == is_soft


@slow
@pytest.mark.parametrize(("softness", "is_soft"), [(0.03, True), (0.9, False)])
def test_a_saddle_that_is_about_to_split_is_named(softness, is_soft):
    def potential(state):
        x, y = state
        return x**4 / 4 - x**2 / 2 + (softness + x**2) * y**2 / 2 + y**4 / 4

    messages = solved(fmc.Model(lambda x, t, _: -jax.grad(potential)(x), [-1.0, 0.0])).messages
    assert any("soft mode at its saddle" in text for text in messages) == is_soft


@slow
def test_the_zonal_flow_has_too_many_routes_for_their_sum():
    with pytest.warns(fmc.TrustWarning, match="routes lead to one saddle"):
        routes = fmc.escape_routes(models.ZONAL_FLOW, progress=False)
    assert routes.barrier == pytest.approx(0.061, rel=0.05)  # It depends on which of them are found.
    assert any("soft mode" in text for text in routes.messages)


@slow
def test_the_lattice_has_langers_rate_and_its_slope():
    def log_rate(tilt):
        return fmc.escape_routes(models.lattice(12, tilt), progress=False).log_rate(0.08)

    np.testing.assert_allclose(jax.value_and_grad(log_rate)(0.2), [-13.142, 127.8], rtol=1e-3)


@slow
def test_a_cusp_that_moves_has_no_gradient_and_its_well_has():
    def barrier(well, cusp):
        def drift(x, t, _):
            return jnp.array([jnp.where(x[0] < cusp, well, 1.0) - x[0], -x[1]])

        return fmc.optimal_path(fmc.Model(drift, [-1.0, 0.0]), progress=False).action

    np.testing.assert_allclose(jax.value_and_grad(barrier)(-1.0, 0.0), [0.5, -1.0], atol=1e-3)
    with pytest.raises(TypeError, match="jump"):
        jax.grad(barrier, 1)(-1.0, 0.0)
