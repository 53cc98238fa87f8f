"""The field's hard models, shared by the tests and the benchmarks."""

import jax
import jax.numpy as jnp
import numpy as np

import fmcjax as fmc


def hidden(model, dim=16):
    """More components follow the model's own and never act back, so no rate changes. The state is then rotated.

    It gives the large model, and the function that finds the small state in a large one.
    """
    random, own = np.random.default_rng(1), model.dim
    weights, phases = 2 * random.standard_normal((dim - own, own)), random.uniform(0, 6, dim - own)
    rotation, rates = np.linalg.qr(random.standard_normal((dim, dim)))[0], np.linspace(0.7, 2.5, dim - own)

    def drift(state, t, params):
        x, rest = jnp.split(rotation.T @ state, [own])
        following = rates * (0.4 * jnp.sin(weights @ x + phases) - rest)
        return rotation @ jnp.append(model.drift(x, t, params), following)

    start = rotation @ np.append(model.start, 0.4 * np.sin(weights @ model.start + phases))
    noise = None if model.noise is None else rotation * np.append(model.noise, np.ones(dim - own))
    return fmc.Model(drift, start, model.params, noise, model.period), lambda state: rotation.T[:own] @ state


def _ring(x, t, coupling):
    return x - x**3 + coupling * (jnp.roll(x, 1) - 2 * x + jnp.roll(x, -1))


def _twisted_valley(x, t, _):
    def potential(y):
        s = y[0] ** 2 - 1
        return s**2 / 4 + jnp.sum((y[1:] - s / (2 * np.arange(1, 10))) ** 2) / 2

    return -(np.eye(10) + np.eye(10, k=1) - np.eye(10, k=-1)) @ jax.grad(potential)(x)


def _lorenz(x, t, rho):
    return jnp.array([10 * (x[1] - x[0]), x[0] * (rho - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


def _parametric(x, t, _):
    return jnp.array([x[1], -0.1 * x[1] - (1 + 0.5 * jnp.cos(2 * t)) * x[0] - x[0] ** 3])


def three_holes_potential(state):
    x, y = state
    wells = 3 * jnp.exp(-(x**2) - (y - 5 / 3) ** 2) + 5 * jnp.sum(jnp.exp(-((x + jnp.array([1, -1])) ** 2) - y**2))
    return 3 * jnp.exp(-(x**2) - (y - 1 / 3) ** 2) - wells + 0.2 * (x**4 + (y - 1 / 3) ** 4)


def _pulsed_well(x, t, height):
    return x - x**3 + height * jnp.maximum(0, 1 - jnp.abs(t - 6) / 4)


def ring(units=8, coupling=0.1):
    return fmc.Model(_ring, -np.ones(units), coupling)


def neuron(mean):
    """Leaky, in volts and seconds. It fires at 0.020, and `D = s² / 0.02`."""
    return fmc.Model(lambda v, t, mean: (mean - v) / 0.01, [0.010], mean)


TWISTED_VALLEY = fmc.Model(_twisted_valley, -np.eye(10)[0])
LORENZ = fmc.Model(_lorenz, [7.1, 7.1, 19.0], 20.0)
PARAMETRIC = fmc.Model(_parametric, [0.5, 0.0], noise=[0.0, 1.0], period=2 * np.pi)
THREE_HOLES = fmc.Model(lambda x, t, _: -jax.grad(three_holes_potential)(x), [-1.0, 0.0])
PULSED_WELL = fmc.Model(_pulsed_well, [-1.0], 0.3)
RAMPED_JUNCTION = fmc.Model(lambda x, t, ramp: ramp * t - jnp.sin(x), [0.0], 0.02)
