"""Seeded random models, each with a grid, a noise intensity and an escape rate that no solver had a part in.

Every model is built on one variable `y` with a well at 0 and a barrier at 1, whose motion does not depend on any
other. So its rate is that of a problem on a line, however the model disguises it. All that is random goes into
`params`, and there are few sizes of grid, so that the cases share their compiled programs.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg, special

import fmcjax as fmc

HEIGHTS = (6, 16)  # Of the barrier, in units of D.
# The edges lie this many D above the barrier behind the well, and below it on the far side: too far to alter the rate.
_RISE, _DROP = 10, 7
_Y = np.linspace(-8, 8, 160_001)
_WELL, _TOP = np.searchsorted(_Y, [-1e-9, 1 - 1e-9])
_LINE_CELLS, _PLANE_CELLS = 64, 48
_MIXING = linalg.hadamard(4)  # Its first column is all ones, so the mean of `_MIXING @ z` is `z[0]`.


class Case(NamedTuple):
    family: str
    model: fmc.Model
    grid: fmc.Grid
    D: float
    log_rate: float


def family_of(seed):
    """Successive seeds take the families in turn."""
    return list(FAMILIES)[seed % len(FAMILIES)]


def random_case(seed):
    return Case(family_of(seed), *FAMILIES[family_of(seed)](np.random.default_rng(seed)))


def log_rate_by_quadrature(y, phi, D, sigma=1.0, weight=1.0):
    """The slowest decay of a line that reflects at `y[0]` and absorbs at `y[-1]`.

    Its density without flux is `weight · exp(−phi / D)`. The first turn gives the mean passage time, and the others
    remove the time spent settling, which shows at low barriers.
    """
    density, times = weight * np.exp(-(phi - phi.min()) / D), np.ones_like(y)
    for _ in range(6):
        slope = integrate.cumulative_trapezoid(density * times, y, initial=0) / (D * sigma**2 * density)
        times = -integrate.cumulative_trapezoid(slope[::-1], y[::-1], initial=0)[::-1]
        longest, times = times[0], times / times[0]
    return -np.log(longest)


def log_rate_by_periods(drift, low, high, D, period, cells=600, steps=200):
    """The mean rate through `high` under `drift(y, t)`, from exponentially fitted fluxes and second-order steps."""
    width, dt = (high - low) / cells, period / steps
    faces = low + width * (np.arange(cells) + 1)
    peclet = drift(faces, dt * (1 + np.arange(steps)[:, None])) * width / D
    up, down = (D / width**2 / special.exprel(sign * peclet) for sign in (-1, 1))
    up[:, -1], down[:, -1] = up[:, -1] + D / width**2, 0  # The edge is half a cell from the last centre.
    bands = dt * np.stack([-np.roll(down, 1, axis=1), 1.5 / dt + up + np.roll(down, 1, axis=1), -up], axis=1)
    before = mass = np.exp(-(faces**2) / D)
    rates = [np.inf]
    while len(rates) < 3 or abs(rates[-1] - rates[-2]) > 1e-5:
        outflow = 0.0
        for band, speed in zip(bands, up[:, -1], strict=True):
            before, mass = mass, linalg.solve_banded((1, 1), band, 2 * mass - before / 2, check_finite=False)
            outflow += speed * mass[-1] / mass.sum()
        rates.append(np.log(outflow / steps))
    return rates[-1]


def _force(y, p, xp=jnp):
    """`−y (1 − y)` times a positive function, which makes one end stiffer than the other or either flat."""
    flat = [(p[name] + z**2) / (1 + z**2) for name, z in (("well", 2 * y), ("top", 2 * (1 - y)))]
    return -y * (1 - y) * flat[0] * flat[1] * xp.exp(p["skew"] * xp.tanh(2 * y - 1) + p["ripple"] * xp.sin(p["k"] * y))


def _kinked_force(y, p, xp=jnp):
    return xp.interp(y, p["knots"], p["values"]) + p["jump"] * (y > 1)


def _sigma(y, p, xp=jnp):
    return xp.exp(p["uneven"] * xp.sin(2 * y + p["offset"]))


def _radial_growth(squared, p, xp=jnp):
    return (squared - 1) * xp.exp(p["skew"] * xp.tanh(squared))


def _line_drift(x, t, p):
    return p["length"] / p["time"] * _force((x - p["origin"]) / p["length"], p)


def _kinked_drift(x, t, p):
    return _kinked_force(x, p)


def _driven_drift(x, t, p):
    return _force(x, p) + p["amplitude"] * jnp.cos(p["omega"] * t)


def _uneven_noise(x, t, p):
    return _sigma(x, p)


def _rotating_drift(x, t, p):
    z = p["inverse"] @ x
    turning = (p["omega"] + p["twist"] * (z @ z)) * jnp.array([-z[1], z[0]])
    return p["matrix"] @ (_radial_growth(z @ z, p) * z + turning)


def _disguised_drift(x, t, p):
    """`y` and variables that follow it, mixed by a matrix."""
    z = p["inverse"] @ x
    return p["matrix"] @ jnp.append(_force(z[0], p), p["stiffness"] * (p["bend"] * z[0] ** 2 - z[1:]))


def _mean(x):
    return jnp.mean(x)


def _shape(random, **fixed):
    u = random.uniform
    usual = {"skew": u(-0.5, 0.5), "ripple": u(-0.3, 0.3), "k": u(2, 6), "well": 1.0, "top": 1.0}
    return usual | {"length": 1.0, "time": 1.0, "origin": 0.0} | fixed


def _potential(force):
    phi = -integrate.cumulative_trapezoid(force, _Y, initial=0)
    return phi - phi[_WELL]


def _span(phi, D, spare=0):
    """The rows of `_Y` between the two edges."""
    behind = np.flatnonzero(phi[:_WELL] > phi[_TOP] + (_RISE + spare) * D)[-1]
    return slice(behind, _TOP + np.flatnonzero(phi[_TOP:] < phi[_TOP] - (_DROP + spare) * D)[0])


def _escape(random, force, sigma=1.0, power=0):
    """A noise intensity, the two edges, and the rate. The density has the factor `sigma ** −power`."""
    phi, sigma = _potential(force / sigma**2), np.broadcast_to(sigma, _Y.shape)
    D = phi[_TOP] / random.uniform(*HEIGHTS)
    rows = _span(phi, D)
    return D, _Y[rows][[0, -1]], log_rate_by_quadrature(_Y[rows], phi[rows], D, sigma[rows], sigma[rows] ** -power)


def _on_a_line(random, **fixed):
    p = _shape(random, **fixed)
    D, ends, log_rate = _escape(random, _force(_Y, p, np))
    grid = fmc.Grid([(*np.sort(p["origin"] + p["length"] * ends), _LINE_CELLS)])
    return (
        fmc.Model(_line_drift, [p["origin"]], p),
        grid,
        D * p["length"] ** 2 / p["time"],
        log_rate - np.log(p["time"]),
    )


def _stiff(random):
    """The curvatures of the well and the barrier differ by a factor of about 10 to 30, either way."""
    return _on_a_line(random, skew=random.choice([-1, 1]) * random.uniform(1.5, 2.2))


def _soft(random):
    flat = [["well"], ["top"], ["well", "top"]][random.integers(3)]
    return _on_a_line(random, **{name: 10 ** random.uniform(-2, -0.7) for name in flat})


def _odd_units(random):
    length = random.choice([-1, 1]) * 10 ** random.uniform(-9, 6)
    return _on_a_line(random, length=length, time=10 ** random.uniform(-9, 5), origin=length * random.uniform(-20, 20))


def _kinked(random):
    """Straight pieces. In half the cases the drift also jumps, which makes the barrier a cusp."""
    u = random.uniform
    jump = random.integers(2) * u(0.1, 0.4)
    knots = np.array([-8, -u(0.1, 0.4), 0, u(0.15, 0.45), u(0.55, 0.85), 1, u(1.1, 1.4), 8])
    values = np.array([u(6, 16), u(0.1, 0.4), 0, -u(0.1, 0.4), -u(0.1, 0.4), -jump / 2, u(0.1, 0.4), u(4, 12)])
    p = {"knots": knots, "values": values, "jump": jump}
    D, ends, log_rate = _escape(random, _kinked_force(_Y, p, np))
    return fmc.Model(_kinked_drift, [0.0], p), fmc.Grid([(*ends, _LINE_CELLS)]), D, log_rate


def _uneven(random, calculus):
    p = _shape(random, uneven=random.uniform(0.2, 0.6), offset=random.uniform(0, 2 * np.pi))
    D, ends, log_rate = _escape(random, _force(_Y, p, np), _sigma(_Y, p, np), 2 if calculus == "ito" else 1)
    model = fmc.Model(_line_drift, [0.0], p, _uneven_noise, calculus=calculus)
    return model, fmc.Grid([(*ends, _LINE_CELLS)]), D, log_rate


def _walled(random):
    """A wall just behind the well, or before it, so that the attractor lies on the wall."""
    p, wall = _shape(random), np.searchsorted(_Y, random.uniform(-0.25, 0.35))
    phi, bottom = _potential(_force(_Y, p, np)), max(wall, _WELL)
    D = (phi[_TOP] - phi[bottom]) / random.uniform(*HEIGHTS)
    y, phi = (values[wall : _span(phi, D).stop] for values in (_Y, phi))
    model = fmc.Model(_line_drift, [_Y[bottom]], p, bounds=[(y[0], None)])
    return model, fmc.Grid([(y[0], y[-1], _LINE_CELLS)]), D, log_rate_by_quadrature(y, phi, D)


def _driven(random):
    p = _shape(random, omega=10 ** random.uniform(-0.4, 0.5))
    force, strength = _force(_Y, p, np), random.uniform(0.1, 0.5)
    p["amplitude"], period, phi = -strength * force[_WELL:_TOP].min(), 2 * np.pi / p["omega"], _potential(force)
    D = phi[_TOP] * (1 - strength / np.hypot(1, p["omega"])) / random.uniform(*HEIGHTS)  # The drive lowers the barrier.
    ends = _Y[_span(phi, D, spare=6)][[0, -1]]

    def drift(y, t):
        return _force(y, p, np) + p["amplitude"] * np.cos(p["omega"] * t)

    model = fmc.Model(_driven_drift, [0.0], p, period=period)
    return model, fmc.Grid([(*ends, _LINE_CELLS)], phases=8), D, log_rate_by_periods(drift, *ends, D, period)


def _rotating(random):
    """A focus inside an unstable ellipse. Here `y` is the radius."""
    u = random.uniform
    matrix = _rotation(random) * [1, u(0.5, 1)]
    p = {"skew": u(-0.7, 0.7), "omega": u(0.5, 3), "twist": u(-0.5, 0.5)}
    p |= {"matrix": matrix, "inverse": np.linalg.inv(matrix)}
    phi = _potential(_radial_growth(_Y**2, p, np) * _Y)
    D = phi[_TOP] / u(*HEIGHTS)
    rows = slice(_WELL + 1, _TOP + np.flatnonzero(phi[_TOP:] < phi[_TOP] - _DROP * D)[0])
    grid = fmc.Grid([(-half, half, _PLANE_CELLS) for half in _Y[rows.stop] * np.linalg.norm(matrix, axis=1)])
    log_rate = log_rate_by_quadrature(_Y[rows], phi[rows], D, weight=_Y[rows])
    return fmc.Model(_rotating_drift, [0.0, 0.0], p, matrix), grid, D, log_rate


def _rotation(random):
    angle = random.uniform(0, 2 * np.pi)
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def _disguised(random, matrix, stiffness=(0.5, 3), bend=0.5):
    """The model of `x = matrix @ (y, followers)`, the range of each component of `x`, D and the rate."""
    p, followers = _shape(random), len(matrix) - 1
    p |= {"stiffness": random.uniform(*stiffness, followers), "bend": random.uniform(-bend, bend, followers)}
    p |= {"matrix": matrix, "inverse": np.linalg.inv(matrix)}
    sigma = random.uniform(0.5, 1, followers)
    D, ends, log_rate = _escape(random, _force(_Y, p, np))
    reach = np.sqrt(2 * (HEIGHTS[1] + _RISE) * D / p["stiffness"]) * sigma
    bent = np.sort([0 * p["bend"], p["bend"] * np.max(ends**2)], axis=0)
    box = np.column_stack([ends, bent + np.array([-reach, reach])])
    return fmc.Model(_disguised_drift, np.zeros(len(matrix)), p, matrix * [1, *sigma]), box, D, log_rate


def _around(box, rows, cells):
    """Axes for `rows @ z` that hold every `z` in the box."""
    corners = np.sort(box[:, None] * rows, axis=0).sum(axis=-1)
    return [(low, high, cells) for low, high in corners.T]


def _plane(random, **options):
    matrix = _rotation(random) @ [[1, random.uniform(-0.5, 0.5)], [0, 1]]
    model, box, D, log_rate = _disguised(random, matrix, **options)
    return model, fmc.Grid(_around(box, matrix, _PLANE_CELLS)), D, log_rate


def _walled_plane(random):
    """The noise is correlated, so that reflection is oblique. It is then along the follower, and leaves `y` alone."""
    matrix = np.array([[1, random.choice([-1, 1]) * random.uniform(0.2, 0.7)], [0, 1]])
    free, box, D, log_rate = _disguised(random, matrix)
    box[0, 1] = wall = random.uniform(-1, 0.5) * np.sqrt(D / free.params["stiffness"][0])
    model = fmc.Model(free.drift, matrix @ [0, max(wall, 0)], free.params, free.noise, bounds=[None, (wall, None)])
    return model, fmc.Grid(_around(box, matrix, _PLANE_CELLS)), D, log_rate


def _hidden(random):
    """Four components, binned on their mean, which is `y` with a little of each follower."""
    leaning = np.eye(4)
    leaning[0, 1:] = random.uniform(-0.15, 0.15, 3)
    model, box, D, log_rate = _disguised(random, _MIXING @ leaning)
    return model, fmc.Grid(_around(box, leaning[:1], _LINE_CELLS), coordinates=_mean), D, log_rate


FAMILIES = {
    "stiff": _stiff,
    "soft": _soft,
    "kinked": _kinked,
    "driven": _driven,
    "rotating": _rotating,
    "uneven, Ito": lambda random: _uneven(random, "ito"),
    "uneven, Stratonovich": lambda random: _uneven(random, "stratonovich"),
    "odd units": _odd_units,
    "hidden": _hidden,
    "plane": _plane,
    "stiff plane": lambda random: _plane(random, stiffness=(8, 20), bend=0.2),
    "wall": _walled,
    "wall in a plane": _walled_plane,
}
