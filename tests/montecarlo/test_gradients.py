"""`jax.grad` and `jax.jvp` through `simulate`, against closed forms and differences of independent answers."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sampling import WELL_GRID, compilations, rms, simulate

import fmcjax as fmc
from fmcjax._montecarlo.driver.slopes import find_slopes

X = WELL_GRID.centres[0]
FIELDS = ("log_density", "log_rate", "log_rate_by_phase", "log_rates", "log_populations")


def pushed(make, value, grid, D, **options):
    """The fields, their derivatives, and the error bars of those with the settings of the run."""

    def run(value):
        result = simulate(make(value), grid, D, **options)
        assert result.converged
        errors.update(result.settings)
        return {name: getattr(result, name) for name in FIELDS}

    def noting_errors(*arguments):
        slopes = find_slopes(*arguments)
        errors.update({name: slope.stderr[0] for name, slope in slopes.items() if name not in errors})
        return slopes

    errors = {}
    with mock.patch("fmcjax._montecarlo.driver.result.find_slopes", noting_errors):
        return *jax.jvp(run, (value,), (1.0,)), errors


def differences(make, value, grid, D, step=0.01):
    low, high = (fmc.solve_fokker_planck(make(value + side * step), grid, D=D) for side in (-1, 1))
    given = (name for name in FIELDS if getattr(low, name) is not None)
    return {name: np.asarray(getattr(high, name) - getattr(low, name)) / (2 * step) for name in given}


def assert_density(values, slopes, errors, exact, depth=9):
    compared = np.asarray(values["log_density"] > np.nanmax(values["log_density"]) - depth)
    misses = np.asarray(slopes["log_density"] - exact)[compared]
    assert np.isfinite(misses).all()
    assert rms(misses) < min(3 * rms(errors["log_density"][compared]), 0.05 * rms(exact[compared]))


def assert_rate(slopes, errors, exact):
    assert abs(slopes["log_rate"] - exact) < min(3.5 * errors["log_rate"], 0.05 * abs(exact))


@pytest.mark.slow
@pytest.mark.in_ci
def test_steps_of_an_optimiser_on_a_loss_that_leaves_out_unknown_cells(caplog):
    def loss(tilt):
        result = simulate(fmc.models.double_well(tilt), WELL_GRID, 0.02, phi_max=0.12, effort=3e6)
        squares = (result.phi + 1) ** 2 / 2
        return jnp.nansum(squares * (np.arange(len(X)) == 65)), (result.phi, result.dphi_stderr["tilt"])

    jax.grad(loss, has_aux=True)(0.01)
    with compilations(caplog) as names:
        slope, (phi, error) = jax.grad(loss, has_aux=True)(0.0)
    assert names == []
    assert np.isnan(phi).any()
    assert abs(slope / (phi[65] + 1) - (X[np.nanargmin(phi)] - X[65])) < 3.5 * error[65] < 0.05


def forced(state, t, p):
    x, v = state
    return jnp.array([p["speed"] * v, -x - v + 0.1 * jnp.cos(p["omega"] * t) + 0.1 * (x > p["threshold"])])


def loud(x, t, p):
    return jnp.array([0.0, p["loudness"]])


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("omega", r"params\.omega: it changes the period"),
        ("D", "no derivative in D:"),
        ("start", r"no derivative in model\.start:"),
        ("sigma", r"no derivative in model\.noise:"),
        ("scale", "no derivative in coordinates"),
        pytest.param("speed", r"params\.speed: it moves the state in a direction", marks=pytest.mark.slow),
        pytest.param("threshold", r"params\.threshold: it moves a jump", marks=pytest.mark.slow),
        pytest.param("loudness", r"params\.loudness: it changes the noise", marks=pytest.mark.slow),
    ],
)
def test_what_no_score_reaches_is_named(name, message):
    def log_rate(value):
        p = dict.fromkeys(("speed", "omega", "loudness", "start", "sigma", "scale"), 1.0)
        p |= {"threshold": 0.3, "D": 0.01, name: value * 0.3}
        noise = {"noise": loud, "calculus": "ito"} if name == "loudness" else {"noise": [0.0, p["sigma"]]}
        params = {key: p[key] for key in ("speed", "omega", "threshold", "loudness")}
        model = fmc.Model(forced, [p["start"], 0.0], params, period=2 * np.pi / p["omega"], **noise)
        return simulate(model, fmc.Grid([(-1.0, 1.0, 20)], coordinates=lambda x: p["scale"] * x[0]), p["D"]).log_rate

    with pytest.raises(TypeError, match=message):
        jax.grad(log_rate)(1.0)


@pytest.mark.slow
def test_a_square_root_of_the_noise_is_refused():
    def log_rate(inflow):
        model = fmc.Model(lambda x, t, p: p - x, [1.0], inflow, noise=lambda x, t, _: jnp.sqrt(x), calculus="ito")
        return simulate(model, fmc.Grid([(0.0, 3.0, 30)]), 0.1).log_rate

    with pytest.raises(TypeError, match=r"model\.params: it acts beside a square root"):
        jax.grad(log_rate)(1.0)


@pytest.mark.slow
def test_an_error_bar_has_no_derivative():
    with pytest.raises(TypeError, match="but not its log_rate_stderr"):
        jax.grad(lambda tilt: simulate(fmc.models.double_well(tilt), WELL_GRID, 0.04).log_rate_stderr)(0.0)


@pytest.mark.slow
def test_a_gradient_that_is_all_noise_gets_a_warning():
    """A stiff coupling pushes far harder than the noise does."""

    def peak(c):
        grid = fmc.Grid(LINE.axes, coordinates=lambda x: x[1])
        return simulate(fmc.Model(slaved, [0.0, 0.0], c), grid, 0.1, phi_max=0.3, effort=1e6).log_density[40]

    with pytest.warns(fmc.TrustWarning, match=r"derivatives in model\.params are mostly noise"):
        jax.grad(peak)(1.0)


def well(x, t, a):
    return a * x - x**3


def varying(calculus):
    return lambda a: fmc.Model(well, [-1.0], a, noise=lambda x, t, _: 1 + 0.3 * x, calculus=calculus)


def sheared(a):
    def noise(x, t, _):
        return jnp.array([[1.0, 0.3 * x[1]], [0.5, 1 + 0.2 * x[0]]])

    return fmc.Model(lambda x, t, a: jnp.array([well(x[0], t, a), -a * x[1]]), [-1.0, 0.0], a, noise, calculus="ito")


def inertial(a):
    return fmc.Model(lambda x, t, a: jnp.array([x[1], well(x[0], t, a) - x[1]]), [-1.0, 0.0], a, noise=[0, 1])


ESCAPES = {
    "closure": (lambda a: fmc.Model(lambda x, t, _: well(x, t, a), [-1.0]), 1.0, WELL_GRID, 0.025),
    "driven": (fmc.models.driven_duffing, 0.1, fmc.Grid([(-1.8, 0.6, 60)], phases=16), 0.025),
    "ito": (varying("ito"), 1.0, WELL_GRID, 0.04),
    "stratonovich": (varying("stratonovich"), 1.0, WELL_GRID, 0.04),
    "matrix": (sheared, 1.0, fmc.Grid([(-1.9, 0.5, 30), (-1.2, 1.2, 20)]), 0.04),
    "inertial": (inertial, 1.0, fmc.Grid([(-1.9, 0.7, 26), (-1.2, 1.2, 24)]), 0.04),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ESCAPES)
def test_the_density_and_the_rate_against_the_grid_solver(name):
    (values, slopes, errors), exact = pushed(*ESCAPES[name]), differences(*ESCAPES[name])
    assert_density(values, slopes, errors, exact["log_density"])
    assert_rate(slopes, errors, exact["log_rate"])
    if name == "driven":
        by_phase = exact["log_rate_by_phase"]
        assert rms(slopes["log_rate_by_phase"] - by_phase) < 0.05 * rms(by_phase)


@pytest.mark.slow
def test_two_attractors():
    def make(tilt):
        return fmc.Model(lambda x, t, tilt: x - x**3 + tilt, [[-1.0], [1.0]], tilt)

    case = make, 0.02, fmc.Grid([(-1.9, 1.9, 76)]), 0.03
    (values, slopes, errors), exact = pushed(*case), differences(*case, step=0.002)
    assert_density(values, slopes, errors, exact["log_density"])
    for name, entries in (("log_populations", [0, 1]), ("log_rates", ([0, 1], [1, 0]))):
        misses = np.abs(np.asarray(slopes[name]) - exact[name])
        np.testing.assert_array_less(misses[entries], 3.5 * errors[name][entries])
        np.testing.assert_array_less(errors[name][entries], 0.05 * np.abs(exact[name][entries]))


@pytest.mark.slow
def test_attractors_that_are_climbed_as_one():
    def make(tilt):
        return fmc.Model(lambda x, t, tilt: x - x**3 + tilt, [[-1.0], [1.0]], tilt)

    grid = fmc.Grid([(-3.0, 3.0, 60)])
    with pytest.warns(fmc.TrustWarning, match="not separate states"):
        values, slopes, errors = pushed(make, 0.0, grid, 0.3)
    assert_density(values, slopes, errors, grid.centres[0] / 0.3)
    assert slopes["log_rates"][0, 1] > 0 > slopes["log_rates"][1, 0]


def cell_slopes(log_density, value, grid):
    """The derivative of the log of a density's cell averages, by quadrature, on a grid of one axis."""
    low, high, cells = grid.axes[0]
    x = low + (high - low) * (np.arange(64 * cells) + 0.5) / (64 * cells)
    masses = [np.exp(log_density(x, value + step)).reshape(cells, -1).sum(axis=1) for step in (-1e-5, 1e-5)]
    return np.diff([np.log(mass / mass.sum()) for mass in masses], axis=0)[0] / 2e-5


def slaved(x, t, c):
    return jnp.array([-x[0], -1000 * (x[1] - c * x[0])])


def oscillator(k):
    return fmc.Model(lambda x, t, k: jnp.array([x[1], -k * x[0] - 0.3 * x[1]]), [0.0, 0.0], k, noise=[0, 0.3**0.5])


LINE, FIRST = fmc.Grid([(-2.0, 2.0, 80)]), fmc.Grid([(-2.0, 2.0, 80)], coordinates=lambda x: x[0])
# The model, its parameter, the grid, D ln ρ, and the scheme that it should get.
CLOSED = {
    "wall": (
        lambda k: fmc.Model(lambda x, t, k: -k * (x + 0.3), [0.0], k, bounds=[(0.0, None)]),
        1.0,
        fmc.Grid([(0.0, 2.0, 40)]),
        lambda x, k: -k * (x + 0.3) ** 2 / 2,
        "Heun",
    ),
    "jump": (
        lambda k: fmc.Model(lambda x, t, k: -x - k * jnp.sign(x - 0.3), [0.0], k),
        0.1,
        LINE,
        lambda x, k: -(x**2) / 2 - k * abs(x - 0.3),
        "Heun",
    ),
    "oscillator": (oscillator, 1.0, FIRST, lambda x, k: -k * x**2 / 2, "Runge–Kutta"),
    "stiff": (
        lambda k: fmc.Model(lambda x, t, k: slaved(x, t, 0.5) * jnp.array([k, 1]), [0.0, 0.0], k),
        1.0,
        FIRST,
        lambda x, k: -k * x**2 / 2,
        "exponential",
    ),
    "map": (
        lambda k: fmc.Map(lambda x, k: k * x, [0.0], k),
        0.6,
        fmc.Grid([(-3.0, 3.0, 60)]),
        lambda x, k: (k**2 - 1) * x**2 / 4,
        "map",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CLOSED)
def test_the_density_against_a_closed_form(name):
    (make, value, grid, potential, scheme), D = CLOSED[name], 0.1
    values, slopes, errors = pushed(make, value, grid, D, phi_max=9 * D)
    assert_density(values, slopes, errors, cell_slopes(lambda x, k: potential(x, k) / D, value, grid))
    assert errors["scheme"] == scheme


@pytest.mark.slow
def test_a_fast_variable_that_is_binned_shortens_the_step():
    def make(c):
        return fmc.Model(lambda x, t, c: slaved(x, t, c) * jnp.array([1, 0.1]), [0.0, 0.0], c, noise=[1, 50**0.5])

    grid, D = fmc.Grid([(-2.4, 2.4, 60)], coordinates=lambda x: x[1]), 0.1
    values, slopes, errors = pushed(make, 1.0, grid, D, phi_max=4 * D, effort=1e8)  # Its score is a noisy one.
    assert (errors["scheme"], errors["dt"]) == ("exponential", pytest.approx(0.02))
    exact = cell_slopes(lambda y, c: -(y**2) / (2 * c**2 / 1.01 + 1) / D, 1.0, grid)
    assert_density(values, slopes, errors, exact, depth=4)


@pytest.mark.slow
def test_a_spin_whose_noise_is_singular_everywhere():
    grid, D = fmc.Grid([(-1.0, 1.0, 20)], coordinates=lambda m: m[2]), 0.1
    values, slopes, errors = pushed(lambda h: fmc.models.spin(anisotropy=0.0, field=h), 0.4, grid, D, tolerance=0.011)
    assert_density(values, slopes, errors, cell_slopes(lambda z, field: field * z / D, 0.4, grid))


@pytest.mark.slow
def test_the_rate_of_a_map_against_its_transfer_matrix():
    D, x = 0.004, np.linspace(-0.2, 1.2, 1401)[:-1] + 0.0005

    def log_rate(r):
        matrix = np.exp(-((x[:, None] - r * x * (1 - x)) ** 2) / (4 * D)) * 0.001 / np.sqrt(4 * np.pi * D)
        density = np.linalg.matrix_power(matrix, 128)[:, 800]
        return np.log(1 - (matrix @ density).sum() / density.sum())

    _, slopes, errors = pushed(fmc.models.logistic_map, 2.8, fmc.Grid([(-0.2, 1.2, 70)]), D)
    assert_rate(slopes, errors, (log_rate(2.801) - log_rate(2.799)) / 0.002)


@pytest.mark.slow
def test_the_density_along_a_limit_cycle_that_is_slow_to_forget():
    def make(a):
        return fmc.Model(lambda x, t, a: jnp.array([1 + a * jnp.cos(x[0]), -4 * x[1]]), [0.0, 0.0], a)

    ring, D = (0.0, 2 * np.pi, 12), 0.02
    _, slopes, errors = pushed(make, 0.3, fmc.Grid([ring, (-0.4, 0.4, 8)], periodic=(0,)), D, phi_max=3 * D, effort=6e7)

    def log_density(x, a):
        """One over the speed, to first order in D."""
        speed = 1 + a * np.cos(x)
        return np.log(1 / speed + D * a * np.sin(x) / speed**3)

    misses = slopes["log_density"][:, 4] - cell_slopes(log_density, 0.3, fmc.Grid([ring]))
    assert rms(misses) < 2 * rms(errors["log_density"][:, 4]) < 0.2
