"""Models with known answers, shared by the tests of every solver and by the benchmarks."""

import pathlib
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.linalg.lapack import dgtsv
from scipy.special import exprel, log_ndtr, logsumexp

import fmcjax as fmc


class Table(NamedTuple):
    model: fmc.Model
    grid: fmc.Grid
    D: float
    log_density: np.ndarray
    depth: float
    compared: np.ndarray  # The cells in which the table is good enough to compare with.
    log_rate: float | None


TABLES = {
    "driven_duffing_D0.005": (fmc.models.driven_duffing(), 0.005, 50, -43.532),
    "driven_duffing_D0.01": (fmc.models.driven_duffing(), 0.01, 28, -23.192),
    "driven_duffing_D0.02": (fmc.models.driven_duffing(), 0.02, 16, -12.832),
    "van_der_pol_eta0.25": (fmc.models.inverted_van_der_pol(0.25), 0.01, 51, None),
    "van_der_pol_eta0.5": (fmc.models.inverted_van_der_pol(0.5), 0.01, 74, None),
}


def table(name):
    model, D, depth, log_rate = TABLES[name]
    with np.load(pathlib.Path(__file__).parent / "reference" / f"{name}.npz") as data:
        log_density, error, axes = data["log_density"], data["error"], data["axes"]
    driven = model.period is not None
    grid = fmc.Grid(axes[:1] if driven else axes, phases=log_density.shape[1] if driven else None)
    compared = (error < 0.02) & (log_density >= np.nanmax(log_density) - depth)
    compared[:3] = compared[-3:] = False
    if driven:
        compared[grid.centres[0] >= 0.4] = False
    else:
        compared[:, :3] = compared[:, -3:] = False
    return Table(model, grid, D, log_density, depth, compared, log_rate)


def cell_average(log_density, grid, order=8):
    """The normalised log of the cell averages of `exp(log_density(x, y, ...))`, by Gauss–Legendre quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    points = [
        (centres[:, None] + width / 2 * nodes).ravel() for centres, width in zip(grid.centres, grid.widths, strict=True)
    ]
    values = log_density(*np.meshgrid(*points, indexing="ij"))
    for axis, (_, _, cells) in enumerate(grid.axes):
        values = np.moveaxis(values, axis, -1)
        values = np.moveaxis(logsumexp(values.reshape(*values.shape[:-1], cells, order), -1, b=weights), -1, axis)
    return values - logsumexp(values) - np.log(grid.widths).sum()


def between_edges(potential, low, well, high):
    """`ln ρ` of gradient motion that is fed at the bottom of the well and absorbed at both edges."""

    def towards(edge):
        y = np.linspace(edge, well, 400_001)
        log_integral = np.logaddexp.accumulate(np.logaddexp(potential(y[1:]), potential(y[:-1])))
        return lambda x: np.interp(np.abs(x - edge), np.abs(y[1:] - edge), log_integral - log_integral[-1])

    left, right = towards(low), towards(high)
    return lambda x: np.where(x < well, left(x), right(x)) - potential(x)


def double_well_with_escape(D, edge):
    """`ln ρ(x)` of the left well, up to a constant, with an absorbing edge."""
    return between_edges(lambda x: (x**2 - 1) ** 2 / (4 * D), -2.5, -1.0, edge)


def _rotating(x, t, params):
    return jnp.array([-2 * x[0] - 10 * x[1], 20 * x[0] - x[1]])


def _limit_cycle(x, t, params):
    growth = 1 - x[0] ** 2 - x[1] ** 2
    return jnp.array([x[1] + x[0] * growth, -x[0] + x[1] * growth])


def _inertial(x, t, params):
    return jnp.array([x[1], x[0] - x[0] ** 3 - x[1]])


# Each model with its Φ, which is exact at every D.
EXACT = {
    "rotating": (fmc.Model(_rotating, [0.0, 0.0]), lambda x, y: x**2 + y**2 / 2),
    "limit_cycle": (fmc.Model(_limit_cycle, [1.0, 0.0]), lambda x, y: (x**2 + y**2 - 1) ** 2 / 4),
    "inertial": (fmc.Model(_inertial, [-1.0, 0.0], noise=[0.0, 1.0]), lambda x, y: y**2 / 2 + (x**2 - 1) ** 2 / 4),
}


def log_mean_time(potential, D, low, start, end):
    """Of gradient motion on a line with a wall at `low`, by quadrature."""
    x, step = np.linspace(low, end, 200_001, retstep=True)
    behind = np.logaddexp.accumulate(-potential(x) / D)
    return logsumexp((potential(x) / D + behind)[x >= start]) + np.log(step**2 / D)


def log_reached(drift, D, distance, t):
    """The probability that motion with a constant drift has covered a distance by the times `t`."""
    width = np.sqrt(2 * D * t)
    return np.logaddexp(
        log_ndtr((drift * t - distance) / width), drift * distance / D + log_ndtr(-(drift * t + distance) / width)
    )


def log_arrived(drift, D, low, start, level, times, cells=2000, steps=8000):
    """`ln P` of reaching `level` by each of `times`, for `drift(x, t)` on a line with a wall at `low`.

    Finite volumes with exponential fitting, stepped by backward Euler at two lengths and extrapolated. No step
    subtracts, so the smallest probabilities keep their digits.
    """
    faces = np.linspace(low, level, cells + 1)
    width, centres = faces[1] - faces[0], (faces[1:] + faces[:-1]) / 2
    gaps = np.append(np.full(cells - 1, width), width / 2)

    def curve(count):
        t = np.linspace(0, times[-1], count + 1)
        p, arrived = np.maximum(1 - np.abs(centres - start) / width, 0), [0.0]
        for now in t[1:]:
            peclet = drift(faces[1:], now) * gaps / D
            up, down = (D * t[1] / (width * gaps) / exprel(sign * peclet) for sign in (-1, 1))
            p = dgtsv(-up[:-1], 1 + up + np.append(0, down[:-1]), -down[:-1], p)[3]
            arrived.append(arrived[-1] + up[-1] * p[-1])
        return np.interp(times, t, np.log(np.maximum(arrived, 1e-300)))

    return 2 * curve(steps) - curve(steps // 2)


def log_arrived_by_map(image, D, low, start, level, times, cells=600):
    """The same for a map on a line, by quadrature of its Gaussian kicks."""
    width = (level - low) / cells
    x, sources, log_p, curve = low + width * (np.arange(cells) + 0.5), np.array([start]), np.zeros(1), []
    for _ in range(round(times[-1])):
        curve.append(logsumexp(log_p + log_ndtr((image(sources) - level) / np.sqrt(2 * D))))
        kicks = -((x[:, None] - image(sources)) ** 2) / (4 * D) + np.log(width / np.sqrt(4 * np.pi * D))
        sources, log_p = x, logsumexp(kicks + log_p, axis=1)
    return np.logaddexp.accumulate(curve)[np.round(times).astype(int) - 1]
