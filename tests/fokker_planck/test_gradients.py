"""The grid solver's derivatives, against closed forms, quadrature, and differences of the other scheme."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import solve_continuous_lyapunov
from scipy.special import gammainc, logsumexp

import fmcjax as fmc
from fmcjax._fokker_planck import refine, schemes
from fmcjax._support.precision import x64

slow = pytest.mark.slow
LINE = fmc.Grid([(-1.8, 0.5, 46)])


def differences(function, point, step=1e-4):
    point = np.asarray(point, float)
    rows = [np.asarray(function(point + h)) - np.asarray(function(point - h)) for h in step * np.eye(len(point))]
    return np.moveaxis(rows, 0, -1) / (2 * step)


def assert_close(slopes, exact, share):
    """To a share of each entry, or of the rms for its parameter where the entry passes through zero."""
    sizes = np.maximum(np.abs(exact), np.sqrt(np.mean(np.reshape(exact, (-1, np.shape(exact)[-1])) ** 2, axis=0)))
    assert np.max(np.abs(slopes - exact) / sizes) < share


def cell_averages(log_density, grid, points=24):
    axes = [low + (high - low) * (np.arange(cells * points) + 0.5) / (cells * points) for low, high, cells in grid.axes]
    values = log_density(*np.meshgrid(*axes, indexing="ij")).reshape([n for c in grid.shape for n in (c, points)])
    return logsumexp(values, axis=tuple(range(1, values.ndim, 2))) - logsumexp(values)


def tilted(x, t, tilt):
    return x - x**3 + tilt


def well(tilt, sigma, D):
    return fmc.solve_fokker_planck(fmc.Model(tilted, [-1.0], tilt, noise=sigma), LINE, D=D)


def log_rate_by_quadrature(tilt, strength, start=-1.8, end=0.5):
    """Inverse iteration from a wall at `start` to an absorbing `end`."""
    x = np.linspace(start, end, 20001)
    density = boltzmann = np.exp((x**2 / 2 - x**4 / 4 + tilt * x) / strength)
    for _ in range(10):
        flux = cumulative_trapezoid(density / np.trapezoid(density, x), x, initial=0)
        density = -boltzmann * cumulative_trapezoid((flux / boltzmann)[::-1], x[::-1], initial=0)[::-1] / strength
    return -np.log(abs(np.trapezoid(density, x)))


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, lambda *f: jax.jit(jax.grad(*f))])
def test_rate_in_params_noise_and_D(transform):
    point = (0.05, 1.2, 0.01)
    exact = differences(lambda p: log_rate_by_quadrature(p[0], p[1] ** 2 * p[2]), point, 1e-6)
    np.testing.assert_allclose(transform(lambda *p: well(*p).log_rate, (0, 1, 2))(*point), exact, rtol=1e-3)


def test_vmap_gives_the_plain_values_and_their_slopes():
    D = jnp.array([0.01, 0.02])
    rates, slopes = jax.vmap(jax.value_and_grad(lambda D: well(0.0, 1.0, D).log_rate))(D)
    np.testing.assert_allclose(rates, [well(0.0, 1.0, each).log_rate for each in D], rtol=1e-6)
    exact = [differences(lambda p: log_rate_by_quadrature(0.0, p[0]), [each], 1e-6)[0] for each in D]
    np.testing.assert_allclose(slopes, exact, rtol=1e-3)


def test_several_attractors_in_the_far_tails():
    grid, point = fmc.Grid([(-2.2, 2.2, 44)]), (0.03, 0.01)

    def fields(point):
        result = fmc.solve_fokker_planck(fmc.Model(tilted, [[-1.0], [1.0]], point[0]), grid, D=point[1])
        return result.log_density, result.log_populations, result.log_rates[0, 1]

    def exact(p):
        return cell_averages(lambda x: (x**2 / 2 - x**4 / 4 + p[0] * x) / p[1], grid, 400)

    density, populations, rate = jax.jacfwd(fields)(jnp.array(point))
    assert_close(density[1:-1], differences(exact, point, 1e-6)[1:-1], 2e-3)
    assert_close(populations, differences(lambda p: logsumexp(exact(p).reshape(2, -1), axis=1), point, 1e-6), 2e-3)
    exact_rate = differences(lambda p: log_rate_by_quadrature(*p, end=1.0), point, 1e-6)
    np.testing.assert_allclose(rate, exact_rate, rtol=2e-3)


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=slow)], ids=["plain", "jit"])
def test_cells_that_are_nan_do_not_poison_a_loss(wrap):
    grid = fmc.Grid([(-1.5, 1.5, 30)])

    def loss(point):
        phi = fmc.solve_fokker_planck(fmc.Model(tilted, [-1.0], point[0], noise=1.0), grid, D=point[1]).phi
        return jnp.nansum((phi - 0.1) ** 2 * (grid.centres[0] < 0.5))

    point = jnp.array([0.02, 0.02])
    with x64(True):
        exact = differences(loss, point, 2e-4)
    np.testing.assert_allclose(wrap(jax.grad(loss))(point), exact, rtol=0.01)


def test_a_second_step_compiles_nothing(caplog):
    def closing_over(tilt):
        return fmc.solve_fokker_planck(fmc.Model(lambda x, t, _: tilted(x, t, tilt), [-1.0]), LINE, D=0.01).log_rate

    jax.grad(closing_over)(0.0)
    with jax.log_compiles():
        slope = jax.grad(closing_over)(0.05)
    assert "Compiling" not in caplog.text
    assert slope == pytest.approx(differences(lambda p: log_rate_by_quadrature(p[0], 0.01), [0.05])[0], rel=1e-3)


def test_a_model_with_no_answer_under_jit():
    with pytest.warns(fmc.TrustWarning, match="no answer"):
        assert np.isnan(jax.jit(jax.value_and_grad(lambda tilt: well(tilt, 1.0, 0.01).log_rate))(1.0)).all()
    with pytest.raises(ValueError, match="The grid has 2 axes"):
        jax.jit(lambda D: fmc.solve_fokker_planck(fmc.models.double_well(), fmc.Grid([(0, 1, 2)] * 2), D=D))(0.1)


def linear(x, t, p):
    return jnp.array([[-p[0], p[1]], [-p[1], -1.0]]) @ x


@slow
@pytest.mark.parametrize(
    ("columns", "decay", "lean", "share"),
    [(2, 1.5, 0.0, 0.005), (2, 1.0, 2.0, 0.01), (1, 1.0, 0.0, 0.002)],
    ids=["uncorrelated", "correlated", "rank one"],
)
def test_gaussians_under_rotation(columns, decay, lean, share):
    point = np.array([decay, 1.0, lean, 0.02])

    def noise(p, library):
        return library.array([[1.0, 0.0], [p[2], 1.0]])[:, :columns]

    def covariance(p):
        return solve_continuous_lyapunov([[-p[0], p[1]], [-p[1], -1.0]], -2 * p[3] * noise(p, np) @ noise(p, np).T)

    def exact(p):
        (xx, xy), (_, yy) = np.linalg.inv(covariance(p))
        return cell_averages(lambda x, y: -(xx * x**2 + 2 * xy * x * y + yy * y**2) / 2, grid)

    def log_density(p):
        return fmc.solve_fokker_planck(fmc.Model(linear, [0.0, 0.0], p[:2], noise(p, jnp)), grid, D=p[3]).log_density

    grid = fmc.Grid([(-9 * width, 9 * width, 18) for width in np.sqrt(np.diag(covariance(point)))])
    near = exact(point) > -25
    assert_close(jax.jacfwd(log_density)(point)[near], differences(exact, point, 1e-6)[near], share)


@slow
@pytest.mark.parametrize("bounds", [None, [None, (-1.4, 1.4)]], ids=["split steps", "volumes"])
def test_inertia_in_its_mass_and_damping(bounds):
    grid, point = fmc.Grid([(-1.6, 1.6, 16), (-1.4, 1.4, 14)]), (0.7, 1.0, 0.02)

    def drift(x, t, p):
        return jnp.array([x[1], (-x[0] - x[0] ** 3 - p[0] * x[1]) / p[1]])

    def log_density(p):
        return fmc.solve_fokker_planck(fmc.Model(drift, [0, 0], p[:2], [0, 1], bounds=bounds), grid, D=p[2]).log_density

    def exact(p):
        return cell_averages(lambda x, v: -(p[1] * v**2 / 2 + x**2 / 2 + x**4 / 4) * p[0] / (p[2] * p[1] ** 2), grid)

    near = exact(point) > -25
    assert_close(jax.jacfwd(log_density)(jnp.array(point))[near], differences(exact, point, 1e-6)[near], 0.01)


@slow
@pytest.mark.parametrize("D", [0.4, 4.0])
def test_gamma_law_up_to_its_root(D):
    grid = fmc.Grid([(0.0, 30 * D, 30)])

    def log_density(p):
        model = fmc.Model(lambda x, t, p: p - x, [1], p[0], lambda x, t, p: jnp.sqrt(x), None, "ito", [(0, None)])
        return fmc.solve_fokker_planck(model, grid, D=p[1]).log_density

    def exact(p):
        return np.log(np.diff(gammainc(p[0] / p[1], np.linspace(0, 20 * D, 21) / p[1])))

    assert_close(jax.jacfwd(log_density)(jnp.array([1.0, D]))[:20], differences(exact, (1.0, D)), 0.005)


def driven_linear(x, t, p):
    return -x + p[0] * jnp.cos(p[1] * t)


@slow
@pytest.mark.parametrize("scheme", [schemes.volumes.driven_levels, schemes.splitting.levels])
def test_driven_gaussian_in_amplitude_frequency_and_D(scheme, monkeypatch):
    monkeypatch.setattr(refine, "schemes", lambda problem: [scheme])
    grid, point = fmc.Grid([(-1.6, 1.6, 16)], phases=4), np.array([0.3, 2.0, 0.03])
    weights = np.random.default_rng(0).normal(size=(3, 12, 4))

    def sums(p):
        model = fmc.Model(driven_linear, [0.0], p[:2], period=2 * jnp.pi / p[1])
        return jnp.tensordot(weights, fmc.solve_fokker_planck(model, grid, D=p[2]).log_density[2:-2])

    def exact(p):
        def log_density(x, phase):
            return -((x - p[0] * (np.cos(phase) + p[1] * np.sin(phase)) / (1 + p[1] ** 2)) ** 2) / (2 * p[2])

        return np.tensordot(weights, cell_averages(log_density, fmc.Grid([*grid.axes, (0, 2 * np.pi, 4)]), 100)[2:-2])

    assert_close(jax.jacrev(sums)(point), differences(exact, point, 1e-6), 0.005)


@slow
@pytest.mark.filterwarnings("ignore:Most of the flux leaves through an edge inside")
@pytest.mark.parametrize("edge", [0.6, 0.0], ids=["beyond the top", "on the top"])
def test_each_scheme_against_differences_of_the_other(edge, monkeypatch):
    grid, point = fmc.Grid([(-1.6, edge, 20)], phases=8), np.array([0.1, 1.0, 0.02])

    def log_rate(scheme):
        def function(p):
            monkeypatch.setattr(refine, "schemes", lambda problem: [scheme])
            return fmc.solve_fokker_planck(fmc.models.driven_duffing(p[0], p[1]), grid, D=p[2]).log_rate

        return function

    volumes, split = log_rate(schemes.volumes.driven_levels), log_rate(schemes.splitting.levels)
    with x64(True):
        for one, other in ((volumes, split), (split, volumes)):
            exact = differences(lambda shares, other=other: other(point * shares), np.ones(3), 0.03) / point
            np.testing.assert_allclose(jax.grad(one)(point), exact, rtol=0.01)


def square_wave(x, t, p):
    return x - x**3 + p["height"] * jnp.sign(jnp.cos(p["omega"] * t) - p["duty"])


def log_rate_of(drift, params, **options):
    return fmc.solve_fokker_planck(fmc.Model(drift, [-1.0], params, **options), LINE, D=0.03).log_rate


@slow
def test_a_drive_that_jumps():
    def log_rate(p, duty=0.0):
        return log_rate_of(square_wave, {"height": p[0], "omega": p[1], "duty": duty}, period=2 * jnp.pi / p[1])

    point = np.array([0.1, 1.0])
    with x64(True):
        np.testing.assert_allclose(jax.grad(log_rate)(point), differences(log_rate, point, 0.005), rtol=0.01)
    with pytest.raises(TypeError, match=r"model\.params\.duty: it moves a jump"):
        jax.grad(log_rate, (0, 1))(point, 0.1)


@pytest.mark.parametrize(
    ("log_rate", "message"),
    [
        (lambda p: log_rate_of(tilted, 0.0, bounds=[(-1.5 * p, None)]), r"model\.bounds"),
        pytest.param(
            lambda p: log_rate_of(driven_linear, (0.1, p), period=2 * np.pi), "1: it changes the period", marks=slow
        ),
        pytest.param(lambda p: log_rate_of(driven_linear, (p - 1, 1.0)), "0: it makes the equation depend", marks=slow),
        pytest.param(lambda p: log_rate_of(lambda x, t, p: jnp.where(x < p - 1.2, -1, 1) - x, p), "jump", marks=slow),
        pytest.param(
            lambda p: log_rate_of(tilted, 0.0, noise=lambda x, t, _: jnp.sqrt(x + 0.8 + p), calculus="ito"),
            "moves a root",
            marks=slow,
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::fmcjax.TrustWarning")
def test_a_leaf_without_a_derivative_is_named(log_rate, message):
    with pytest.raises(TypeError, match=message):
        jax.grad(log_rate)(1.0)
