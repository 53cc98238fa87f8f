"""Models on which one time step for all walkers goes wrong, each with a value that no sampler had a part in."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fmcjax as fmc


class Case(NamedTuple):
    run: Callable  # From the options to the result.
    field: str
    right: float
    known_to: float = 0.0
    index: int | None = None

    def solve(self, seed=0, **options):
        """The result, with the value and its standard error."""
        result = self.run(key=jax.random.key(seed), progress=False, **options)
        pair = (np.asarray(getattr(result, self.field + suffix), float) for suffix in ("", "_stderr"))
        return result, *(float(each if self.index is None else each[self.index]) for each in pair)


def rate(model, D, to, right):
    return Case(lambda **options: fmc.escape_rate(model, D=D, to=to, **options), "log_rate", right)


def passage(model, D, to, until=None):
    return lambda **options: fmc.first_passage(model, to, D=D, until=until, **options)


def mean_time(model, D, to, right, known_to=0.0):
    return Case(passage(model, D, to), "log_mean_time", right, known_to)


def by_deadline(model, D, to, until, right, known_to=0.0):
    return Case(passage(model, D, to, until), "log_probability", right, known_to, -1)


def first_share(model, D, to, right, until=None):
    return Case(passage(model, D, to, until), "log_shares", right, 0.0, 0)


def radius(strength, bounds):
    return fmc.Model(lambda r, t, strength: strength / r - r, [1.0], strength, bounds=bounds)


def polar_angle(current):
    def drift(theta, t, current):
        return (current - jnp.cos(theta)) * jnp.sin(theta) + 1 / (120 * jnp.tan(theta))

    return fmc.Model(drift, [0.09], current, bounds=[(0, np.pi)])


def past(level):
    return lambda x, t: x[0] - level


def window(half_width):
    return lambda x, t: jnp.minimum(x[0] - 1, half_width - jnp.abs(x[1] - 0.5))


def one_or_zero(x, t):
    return jnp.array([x[0] - 1, -x[0]])


def hodgkin_huxley(state, t, _):
    V, m, h, n = state
    gates = (
        (m, 0.1 * (V + 40) / (1 - jnp.exp(-(V + 40) / 10)), 4 * jnp.exp(-(V + 65) / 18)),
        (h, 0.07 * jnp.exp(-(V + 65) / 20), 1 / (1 + jnp.exp(-(V + 35) / 10))),
        (n, 0.01 * (V + 55) / (1 - jnp.exp(-(V + 55) / 10)), 0.125 * jnp.exp(-(V + 65) / 80)),
    )
    current = 4 - 120 * m**3 * h * (V - 50) - 36 * n**4 * (V + 77) - 0.3 * (V + 54.4)
    return jnp.array([current, *(opening * (1 - y) - closing * y for y, opening, closing in gates)])


def rooted(drift, variance, start):
    return fmc.Model(lambda x, t, _: drift(x), [start], noise=lambda x, t, _: jnp.sqrt(variance(x)), calculus="ito")


def relaxing(start):
    return fmc.Model(lambda x, t, k: -k * x, start, 1.0)


WALL = [(0, None)]
PAIR = fmc.Model(lambda x, t, _: jnp.array([1, -1]) / (x[0] - x[1]) - x, [0.7, -0.7])
BOX = fmc.Model(lambda x, t, _: 0 * x, [0.5, 0.5], bounds=[(0, 1), (0, 1)])
PLANE = fmc.Model(lambda x, t, _: jnp.array([-x[0] - x[0] * x[1], x[0] ** 2 - 4 * x[1]]), [0.0, 0.0], noise=[1, 0.5])
NEURON = fmc.Model(hodgkin_huxley, [-62.27, 0.0727, 0.4985, 0.3603], noise=[1, 0, 0, 0])
ALLELE = rooted(lambda x: -0.002 * x * (1 - x), lambda x: x * (1 - x), 1 / 2000)
MEMORY = rooted(lambda z: (z - 2) * (1 - z**2) - z / 60, lambda z: 1 - z**2, 1.0)
EPIDEMIC = rooted(lambda x: 1.5 * x * (1 - x) - x, lambda x: 1.5 * x * (1 - x) + x, 1 / 3)

# The values come from quadrature or finite differences; the plane's from importance sampling, and the neuron's from
# plain Monte Carlo.
CASES = {
    "pole": rate(radius(1.0, WALL), 1.0, past(6), -14.478),
    "pole with no wall": rate(radius(1.0, None), 1.0, past(6), -14.478),
    "stronger pole": rate(radius(2.0, None), 1.0, past(6), -12.944),
    "pole, by simulate": Case(
        lambda **options: fmc.simulate(radius(1.0, WALL), fmc.Grid([(0, 6, 60)]), D=1.0, **options), "log_rate", -14.478
    ),
    "pole between two particles": rate(PAIR, 1.0, lambda x, t: (x[0] - x[1]) / np.sqrt(2) - 6, -14.478),
    "polar angle": rate(polar_angle(0.5), 1 / 120, past(np.pi / 2), -14.571),
    "polar angle by a deadline": by_deadline(polar_angle(0.5), 1 / 120, past(np.pi / 2), 20.0, -12.11, 0.005),
    "polar angle, driven over": by_deadline(polar_angle(2.0), 1 / 120, past(np.pi / 2), 1.0, -13.9, 0.05),
    "slab": mean_time(relaxing([1.0]), 1.0, lambda x, t: 0.01 - jnp.abs(x[0]), -0.117),
    "ball": mean_time(relaxing([1.0, 0, 0]), 1.0, lambda x, t: 0.1 - jnp.linalg.norm(x), 2.461),
    "slab or half-line": first_share(
        fmc.Model(lambda x, t, _: 0 * x, [0.0]),
        1.0,
        lambda x, t: jnp.array([0.01 - jnp.abs(x[0] - 1.51), -0.5 - x[0]]),
        -1.387,
        until=3.0,
    ),
    "narrow window": mean_time(BOX, 1.0, window(0.02), 0.217, 0.005),
    "wide window": mean_time(BOX, 1.0, window(0.25), -0.737, 0.002),
    "set that opens": by_deadline(
        PLANE, 0.25, lambda x, t: jnp.minimum(x[0] + 2 * x[1] - 3, t - 1), 1.0, -11.653, 0.007
    ),
    "start beside a set": first_share(fmc.Model(lambda x, t, _: 0 * x - 5, [0.003]), 0.5, one_or_zero, -13.491),
    "one new allele": first_share(ALLELE, 1 / 4000, one_or_zero, -13.519),
    "neuron": mean_time(NEURON, 0.2, past(0), 9.81, 0.05),
    "far root": by_deadline(MEMORY, 1 / 120, lambda z, t: jnp.minimum(z[0], t - 10), 10.0, -15.56, 0.005),
    "extinction": Case(
        lambda **options: fmc.escape_rate(EPIDEMIC, D=[1 / 200, 1 / 600], **options), "log_rates", -21.407, 0.0, (1, 0)
    ),
}
