"""One model, written in many ways: a field of four sites with fixed ends, `b = k Δu + u − u³`."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import fmcjax as fmc
from fmcjax._montecarlo.planning.work import step_work
from fmcjax._montecarlo.stage.entries import entry_by_entry
from fmcjax._montecarlo.stage.lanes import over_walkers
from fmcjax._montecarlo.stage.sines import with_polynomial_sines
from fmcjax._problem import equation
from fmcjax._support.precision import float64_on_host

SITES, COUPLING = 4, 0.6
LAPLACIAN = np.eye(SITES, k=1) - 2 * np.eye(SITES) + np.eye(SITES, k=-1)
MATRIX, STENCIL, ZEROS = jnp.asarray(LAPLACIAN), jnp.array([1.0, -2.0, 1.0]), jnp.zeros(SITES)
NEIGHBOURS = np.arange(SITES)[:, None] + np.array([0, 2])
SPELLINGS = {}


def spelling(drift):
    SPELLINGS[drift.__name__] = drift
    return drift


def laplacian(function):
    """A spelling of `Δu`."""
    SPELLINGS[function.__name__] = lambda u, t, p: p["k"] * function(u) + u - u**3
    return function


def cube(function):
    """A spelling of `u³`."""
    SPELLINGS[function.__name__] = lambda u, t, p: p["k"] * (LAPLACIAN @ u) + u - function(u)
    return function


def stretching(function):
    """A spelling of the sum of the squared differences, in an energy whose gradient is the drift."""

    def energy(u, k):
        return k / 2 * function(u) + jnp.sum(u**4 / 4 - u**2 / 2)

    SPELLINGS[function.__name__] = lambda u, t, p: -jax.grad(energy)(u, p["k"])
    return function


@stretching
def energy_with_pad(u):
    return jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2)


@stretching
def energy_with_diag(u):
    return -jnp.trace(jnp.diag(u) @ jnp.ones((SITES, SITES)) @ jnp.diag(u) @ LAPLACIAN)


@stretching
def energy_with_var(u):
    return (SITES + 1) * jnp.var(jnp.diff(u, prepend=0.0, append=0.0))


@stretching
def energy_with_hypot(u):
    return jnp.sum(jnp.hypot(jnp.diff(jnp.pad(u, 1)), 1.0) ** 2)


@stretching
def energy_with_cumprod(u):
    return jnp.sum(jnp.cumprod(jnp.tile(jnp.diff(jnp.pad(u, 1)), (2, 1)), axis=0)[-1])


@stretching
def energy_with_a_scan(u):
    return lax.scan(lambda last, site: (site, (site - last) ** 2), 0.0, jnp.append(u, 0.0))[1].sum()


@laplacian
def numpy_matrix(u):
    return LAPLACIAN @ u


@laplacian
def jax_matrix(u):
    return jnp.einsum("ij,j->i", MATRIX, u)


@laplacian
def slices(u):
    padded = jnp.concatenate([jnp.zeros(1), u, jnp.zeros(1)])
    return padded[2:] - 2 * u + padded[:-2]


@laplacian
def rolls(u):
    return jnp.roll(u, 1).at[0].set(0) - 2 * u + jnp.roll(u, -1).at[-1].set(0)


@laplacian
def gathers(u):
    return jnp.pad(u, 1)[NEIGHBOURS].sum(axis=1) - 2 * u


@laplacian
def scatters(u):
    return jax.ops.segment_sum(jnp.repeat(u, 2), NEIGHBOURS.ravel(), SITES + 2)[1:-1] - 2 * u


@laplacian
def components(u):
    a, b, c, d = u
    return jnp.array([b - 2 * a, a - 2 * b + c, b - 2 * c + d, c - 2 * d])


@laplacian
def convolve(u):
    return jnp.convolve(u, STENCIL, "same")


@laplacian
def convolution_with_a_float32_kernel(u):
    return lax.conv(u[None, None], STENCIL[None, None], (1,), "SAME")[0, 0]


@laplacian
def fft(u):
    odd = jnp.concatenate([jnp.zeros(1), u, jnp.zeros(1), -u[::-1]])
    gains = 2 * np.cos(2 * np.pi * np.fft.rfftfreq(len(odd))) - 2
    return jnp.fft.irfft(gains * jnp.fft.rfft(odd))[1 : SITES + 1]


@laplacian
def linear_solve(u):
    return jnp.linalg.solve(np.linalg.inv(LAPLACIAN), u)


def add_column(site, carried):
    total, u = carried
    return total + jnp.asarray(LAPLACIAN)[site] * u[site], u


@laplacian
def loop_with_an_outer_body(u):
    return lax.fori_loop(0, SITES, add_column, (jnp.zeros_like(u), u))[0]


@laplacian
def loop_from_a_float32_start(u):
    return lax.fori_loop(0, SITES, lambda site, total: total + MATRIX[site] * jax.nn.relu(u[site] + 8), ZEROS) - (
        8 * MATRIX.sum(axis=0)
    )


@spelling
def loop_with_a_length_in_params(u, t, p):
    return p["k"] * lax.fori_loop(0, p["sites"], add_column, (jnp.zeros_like(u), u))[0] + u - u**3


@laplacian
def mapped_rows(u):
    return lax.map(lambda row: row @ u, LAPLACIAN)


@laplacian
@jax.jit
def inner_jit(u):
    return jax.vmap(jnp.dot, (0, None))(LAPLACIAN, u)


@laplacian
@jax.checkpoint
def checkpointed(u):
    return LAPLACIAN @ u


class Coupling(eqx.Module):
    matrix: np.ndarray

    @eqx.filter_jit
    def __call__(self, u):
        return self.matrix @ u


@laplacian
def equinox_module(u, coupling=Coupling(LAPLACIAN)):  # noqa: B008
    return coupling(u)


@laplacian
@jax.custom_jvp
def custom_forward_rule(u):
    return LAPLACIAN @ u


custom_forward_rule.defjvp(lambda primals, tangents: (custom_forward_rule(*primals), LAPLACIAN @ tangents[0]))


@cube
@jax.custom_vjp
def custom_reverse_rule(u):
    return u**3


custom_reverse_rule.defvjp(lambda u: (custom_reverse_rule(u), u), lambda u, weights: (3 * u**2 * weights,))


@cube
def reverse_rule_in_a_loop(u):
    return lax.map(custom_reverse_rule, u)


@jax.custom_vjp
def complex_cube(z):
    return z**3


complex_cube.defvjp(lambda z: (complex_cube(z), z), lambda z, weights: (3 * z**2 * weights,))


@cube
def complex_reverse_rule(u):
    return jnp.real(complex_cube(np.exp(1j) * u) * np.exp(-3j))


@cube
def while_loop(u):
    return lax.while_loop(lambda state: state[0] < 3, lambda state: (state[0] + 1, state[1] * u), (1, u))[1]


@cube
def branch_with_a_constant(u):
    return lax.cond(u[0] < 100, lambda: u**3, lambda: jnp.zeros(SITES))


@cube
def switch(u):
    return lax.switch((u[0] > 0).astype(int), [lambda v: v * v * v, lambda v: v**3], u)


@cube
def jit_of_a_constant(u):
    return jax.jit(lambda: 1.0)() * functools.partial(jax.jit, static_argnums=1)(lambda v, n: v**n)(u, 3)


@cube
def rectified(u):
    return jax.nn.relu(u) ** 3 - jax.nn.relu(-u) ** 3


@cube
def piecewise(u):
    return jnp.piecewise(u, [u < 0], [lambda v: -(jnp.abs(v) ** 3), lambda v: jnp.polyval(np.array([1.0, 0, 0, 0]), v)])


@cube
def sines(u):
    return u**3 * (jnp.sin(u) ** 2 + jnp.cos(u) ** 2)


@cube
def complex_numbers(u):
    return jnp.real(1j * (1j * u) ** 3)


@cube
def sorted_sites(u):
    return (jnp.sort(u) ** 3)[jnp.argsort(jnp.argsort(u))]


@cube
def printing(u):
    jax.debug.print("u = {}", u)
    return lax.map(lambda site: jax.debug.print("{}", site) or site**3, u)


def model_of(name):
    return fmc.Model(SPELLINGS[name], -0.8 * np.ones(SITES), {"k": COUPLING, "sites": SITES})


def drift_of(system, u, k):
    system = jax.tree.map(lambda leaf: leaf, system)
    system.params = system.params | {"k": k}
    return equation.drift(system, u, jnp.zeros_like(k))


def quickly(function, *arguments):
    """These run once, so they are not worth optimising."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})(*arguments)


STATES = np.random.default_rng(0).uniform(-1.5, 1.5, (3, SITES))
RIGHT = COUPLING * STATES @ LAPLACIAN + STATES - STATES**3


@pytest.mark.parametrize("name", SPELLINGS)
def test_what_the_solvers_do_to_a_drift(name, capfd):
    system = model_of(name)._now()
    assert system.drift == model_of(name)._now().drift
    assert 0 < step_work(system, 2, SITES) < 100

    def derivatives(u):
        """Those of the rays and the least action, which go through the Hamiltonian `p · b`."""
        drift, k = functools.partial(drift_of, system._bare()), jnp.asarray(COUPLING)
        pulled = jax.grad(lambda u, k: drift(u, k).sum(), (0, 1))
        twice_reversed = jax.grad(lambda u: pulled(u, k)[0].sum())(u)
        return drift(u, k), jax.jacfwd(drift)(u, k), pulled(u, k)[1], jax.jacfwd(pulled)(u, k)[0], twice_reversed

    with float64_on_host():
        values, jacobians, slopes, hessians, curvatures = map(np.asarray, quickly(jax.vmap(derivatives), STATES))
    diagonals = np.eye(SITES) * STATES[:, None]
    np.testing.assert_allclose(values, RIGHT, atol=1e-12)
    np.testing.assert_allclose(jacobians, COUPLING * LAPLACIAN + np.eye(SITES) - 3 * diagonals**2, atol=1e-12)
    np.testing.assert_allclose(slopes, (STATES @ LAPLACIAN).sum(axis=1), atol=1e-12)
    np.testing.assert_allclose(hessians, -6 * diagonals, atol=1e-12)
    np.testing.assert_allclose(curvatures, -6 * STATES, atol=1e-12)

    def in_the_kernel(u):
        drift, k = functools.partial(drift_of, system._bare(np.float32)), jnp.float32(COUPLING)
        return with_polynomial_sines(drift)(u, k), entry_by_entry(drift)(u, k), jax.jacrev(drift, 1)(u, k)

    *drifts, scores = quickly(over_walkers(in_the_kernel), STATES.T.astype(np.float32))
    np.testing.assert_allclose(drifts, [RIGHT.T] * 2, atol=2e-5)
    np.testing.assert_allclose(scores, LAPLACIAN @ STATES.T, atol=2e-5)
    assert capfd.readouterr().out == ""


@functools.cache
def plainly_written():
    return fmc.escape_routes(model_of("numpy_matrix"), progress=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", SPELLINGS)
def test_the_theory_and_the_sampler(name):
    routes = fmc.escape_routes(model_of(name), progress=False)
    assert routes.log_rate(0.02) == pytest.approx(float(plainly_written().log_rate(0.02)), abs=1e-3)
    rate = fmc.escape_rate(model_of(name), D=0.02, key=jax.random.key(0), guide=routes, progress=False)
    assert rate.converged
    assert abs(rate.log_rate - routes.log_rate(0.02)) < 0.4  # The theory is the limit of weak noise.


@pytest.mark.slow
@pytest.mark.in_ci
def test_a_field_with_fixed_ends_escapes_at_the_rate_of_eyring_and_kramers():
    sites, length, D = 48, 5.0, 0.03
    h = length / (sites + 1)

    def energy(u):
        return jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / (2 * h) + h * jnp.sum(u**4 / 4 - u**2 / 2)

    start = -np.sin(np.pi * np.arange(1, sites + 1) / (sites + 1))
    field = fmc.Model(lambda u, t, _: -jax.grad(energy)(u) / h, start, noise=h**-0.5)

    second = (2 * np.eye(sites) - np.eye(sites, k=1) - np.eye(sites, k=-1)) / h**2
    u = start
    for _ in range(20):
        u = u - np.linalg.solve(second + np.diag(3 * u**2 - 1), second @ u + u**3 - u)
    well, saddle = (np.linalg.eigvalsh(second + np.diag(3 * x**2 - 1)) for x in (u, 0 * u))
    barrier = -h * np.sum(u * (second @ u) / 2 + u**4 / 4 - u**2 / 2)
    log_rate = np.log(-saddle[0] / (2 * np.pi)) + np.sum(np.log(well / np.abs(saddle))) / 2 - barrier / D

    routes = fmc.escape_routes(field, progress=False)
    assert routes.log_rate(D) == pytest.approx(log_rate, abs=0.02)
    rate = fmc.escape_rate(field, D=D, key=jax.random.key(0), tolerance=0.1, progress=False)
    assert rate.converged
    # The theory's own error is of the order of D over the barrier.
    assert abs(rate.log_rate - log_rate) < 3 * rate.log_rate_stderr + D / barrier
