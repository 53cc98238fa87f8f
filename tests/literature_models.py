"""Published models whose attractors are not points, or whose planning is dear, with values found without fmcjax."""

import jax.numpy as jnp
import numpy as np
from step_models import Case, by_deadline

import fmcjax as fmc


def active_particle(D):
    """In a double well. Its heading diffuses freely, and moves the bottom of the well around a loop."""

    def drift(state, t, speed):
        x, y, heading = state
        return jnp.array([x - x**3 + speed * jnp.cos(heading), speed * jnp.sin(heading) - y, 0.0])

    return fmc.Model(drift, [-1.0, 0.0, np.pi / 2], 0.25, noise=[1.0, 1.0, np.sqrt(0.2 / D)])


def cluster_energy(state):
    atoms = state.reshape(-1, 2)
    first, second = np.triu_indices(len(atoms), 1)
    squares = jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1)
    return 4 * jnp.sum(squares**-6 - squares**-3)


LINES = np.array([(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0), (0, 3)])
INCIDENCE = np.eye(6)[LINES[:, 0]] - np.eye(6)[LINES[:, 1]]


def a_line_trips(state, t):
    return jnp.abs(INCIDENCE @ state[:6]).max() - 5


def lorenz_96(x, t, forcing):
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + forcing


def charney_devore(x, t, _):
    b, C, m = 0.5, 0.1, np.array([1, 2])
    alpha = 8 * 2**0.5 * m**2 * (b**2 + m**2 - 1) / (np.pi * (4 * m**2 - 1) * (b**2 + m**2))
    beta = 1.25 * b**2 / (b**2 + m**2)
    delta = 64 * 2**0.5 * (b**2 - m**2 + 1) / (15 * np.pi * (b**2 + m**2))
    g = 4 * 2**0.5 * m * b / (np.pi * (4 * m**2 - 1))
    gamma = g * m**2 / (b**2 + m**2)
    epsilon = 16 * 2**0.5 / (5 * np.pi)
    x1, x2, x3, x4, x5, x6 = x
    first, second = alpha[0] * x1 - beta[0], alpha[1] * x1 - beta[1]
    return jnp.array(
        [
            g[0] * x3 - C * (x1 - 4.5),
            -first * x3 - C * x2 - delta[0] * x4 * x6,
            first * x2 - gamma[0] * x1 - C * x3 + delta[0] * x4 * x5,
            g[1] * x6 - C * (x4 + 1.8) + epsilon * (x2 * x6 - x3 * x5),
            -second * x6 - C * x5 - delta[1] * x3 * x4,
            second * x5 - gamma[1] * x4 - C * x6 + delta[1] * x2 * x4,
        ]
    )


def spin_in_a_field():
    def torque(m, field):
        return -jnp.cross(m, field) - 0.3 * jnp.cross(m, jnp.cross(m, field))

    def noise(m, t, _):
        return jnp.stack([torque(m, np.sqrt(0.3 / 1.09) * axis) for axis in np.eye(3)], axis=1)

    def drift(m, t, field):
        return torque(m, jnp.array([0, 0, m[2] + field]))

    return fmc.Model(drift, [0.6, 0.0, 0.8], -0.15, noise, calculus="stratonovich")


def heston():
    def noise(state, t, _):
        price, variance = state
        return jnp.sqrt(variance) * jnp.array([[price, 0], [0.1, np.sqrt(0.99)]])

    return fmc.Model(lambda x, t, _: jnp.array([0, 0.5 * (0.04 - x[1])]), [1.0, 0.04], noise=noise, calculus="ito")


SPACING = 2 * np.pi / 64


def burgers():
    def drift(u, t, viscosity):
        ahead, behind = jnp.roll(u, -1), jnp.roll(u, 1)
        return (behind**2 - ahead**2) / (4 * SPACING) + viscosity * (ahead - 2 * u + behind) / SPACING**2

    x = SPACING * np.arange(64)
    modes = [q * np.exp(-(q**2) / 4) * wave(q * x) for q in (1, 2, 3) for wave in (np.cos, np.sin)]
    return fmc.Model(drift, np.zeros(64), 0.5, noise=np.transpose(modes))


def steep_front(u, t):
    return (u[-1] - u[1]) / (2 * SPACING) - 6


def lattice(side=12, tilt=0.2):
    def drift(state, t, tilt):
        u = state.reshape(side, side)
        padded = jnp.pad(u, 1, "edge")
        laplacian = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2] - 4 * u
        return (laplacian + u - u**3 + tilt).ravel()

    return fmc.Model(drift, -np.ones(side**2), tilt)


def periodic_field(sites, length, tilt):
    def drift(u, t, tilt):
        return (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)) * (sites / length) ** 2 + u - u**3 + tilt

    return fmc.Model(drift, -np.ones(sites), tilt, noise=np.sqrt(sites / length))


def hat(x, t, _):
    """A ring of fixed points at r = 1 inside a ring of saddles at r = 2."""
    return -x * (x @ x - 1) * (4 - x @ x) / 4


def ring_laser(x, t, _):
    """Two counter-propagating fields and their carriers. Each direction of lasing is a cycle, of the optical phase."""
    fields, carriers = x[:4:2] + 1j * x[1:4:2], x[4]
    powers = x[:4:2] ** 2 + x[1:4:2] ** 2
    gains = carriers * (1 - 0.005 * powers - 0.01 * powers[::-1])
    change = 100 * (1 + 3.5j) * (gains - 1) * fields - 0.44 * np.exp(1.5j) * fields[::-1]
    return jnp.append(jnp.column_stack([change.real, change.imag]), 0.2 * (1.8 - carriers - gains @ powers))


def has_reversed(x, t):
    return (x[2:4] @ x[2:4] - x[:2] @ x[:2]) / (x[:4] @ x[:4]) - 0.8


def food_chain(logs, t, _):
    """Hastings and Powell's, which is chaotic."""
    x, y, z = jnp.exp(logs)
    grazing, hunting = 5 / (1 + 3 * x), 0.1 / (1 + 2 * y)
    return jnp.array([1 - x - grazing * y, grazing * x - hunting * z - 0.4, hunting * y - 0.01])


def toggle_with_mrna():
    def reactions(state):
        mrna, protein = state[:2], state[2:]
        made = jnp.concatenate([5 * (0.2 + 3 / (1 + protein[::-1] ** 2)), mrna])
        return made, jnp.concatenate([5 * mrna, protein])

    def noise(state, t, _):
        made, lost = reactions(state)
        return jnp.hstack([jnp.diag(jnp.sqrt(made)), -jnp.diag(jnp.sqrt(lost))])

    return fmc.Model(lambda x, t, _: jnp.subtract(*reactions(x)), [2.15, 0.73, 2.15, 0.73], noise=noise, calculus="ito")


CLUSTER = fmc.models.lennard_jones_cluster()
POWER_GRID = fmc.models.power_grid()
LORENZ_96 = fmc.Model(lorenz_96, 6 + 0.01 * np.sin(np.arange(40.0) ** 2), 6.0)
ZONAL_FLOW = fmc.Model(charney_devore, [4.30, 0.86, -0.07, -1.54, -0.59, 0.06])
LASER = fmc.Model(ring_laser, [0.85, 0.0, -0.27, 0.0, 1.0044], noise=[1, 1, 1, 1, 0])
FOOD_CHAIN = fmc.Model(food_chain, np.log([0.8, 0.2, 9.0]), noise=[1, 0, 0])
BALL = fmc.Model(lambda x, t, _: -x, np.zeros(10))


def rate(model, D, right, known_to, to=None):
    return Case(lambda **options: fmc.escape_rate(model, D=D, to=to, **options), "log_rate", right, known_to)


def on_the_sphere(**options):
    grid = fmc.Grid([(-0.5, 1.1, 32)], coordinates=lambda m: m[2])
    return fmc.simulate(spin_in_a_field(), grid, D=0.03, **options)


# Most values come from plain Monte Carlo. The spin's is a quadrature, the ball's solves the radial equation, and the
# cluster's is Langer's limit. Burgers' is raised by 0.17, since its walkers were looked at only now and then.
CASES = {
    "active particle": rate(active_particle(0.013), 0.013, -9.19, 0.03),
    "active particle, to a set": rate(active_particle(0.013), 0.013, -9.19, 0.03, lambda x, t: x[0] - 0.8),
    "cluster": rate(CLUSTER, 0.1, -9.60, 0.15),
    "power grid": rate(POWER_GRID, 0.09, -8.76, 0.03),
    "power grid, to a set": rate(POWER_GRID, 0.09, -8.76, 0.03, a_line_trips),
    "Lorenz-96": rate(LORENZ_96, 0.1, -8.61, 0.06, lambda x, t: x[0] - 11),
    "zonal flow at 0.02": rate(ZONAL_FLOW, 0.02, -7.16, 0.03),
    "zonal flow at 0.0125": rate(ZONAL_FLOW, 0.0125, -9.64, 0.04),
    "zonal flow at 0.008": rate(ZONAL_FLOW, 0.008, -13.23, 0.10),
    "spin in a field": Case(on_the_sphere, "log_rate", -12.68),
    "ball in ten dimensions": by_deadline(BALL, 0.02, lambda x, t: jnp.sum(x**2) - 1, 3.0, -11.387),
    "Heston": by_deadline(heston(), 0.5, lambda x, t: 0.6 - x[0], 1.0, -3.262, 0.008),
    "Burgers": by_deadline(burgers(), 0.5, steep_front, 1.0, -8.48, 0.08),
    "ring laser": rate(LASER, 5e-4, -7.50, 0.03),
    "ring laser, to a set": rate(LASER, 5e-4, -7.50, 0.03, has_reversed),
    "food chain": by_deadline(FOOD_CHAIN, 0.005, lambda logs, t: np.log(6.5) - logs[2], 500.0, -5.10, 0.07),
    "lattice": rate(lattice(), 0.11, -8.58, 0.05),
    "toggle with mRNA": rate(toggle_with_mrna(), 0.0015, -8.67, 0.03),
}
