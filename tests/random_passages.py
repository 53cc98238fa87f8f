"""Seeded random problems with no grid: poles, small and thin sets, spikes, and starts beside a set.

Each is a problem on a line, or on a radius, with its answer by quadrature or finite volumes. The sets are fixed and
the models are scaled to them, so that the cases of a family share their compiled programs.
"""

import jax.numpy as jnp
import numpy as np
from known import log_arrived
from scipy.special import logsumexp
from step_models import by_deadline, first_share, mean_time, one_or_zero, past, rate

import fmcjax as fmc

PAST_ONE = past(1.0)


def family_of(seed):
    """Successive seeds take the families in turn."""
    return list(FAMILIES)[seed % len(FAMILIES)]


def random_passage(seed):
    return FAMILIES[family_of(seed)](np.random.default_rng(seed))


def _exponent(force, D, x):
    """`∫ b dx / D` along the points `x`."""
    return np.append(0, np.cumsum(force((x[1:] + x[:-1]) / 2) * np.diff(x))) / D


def _log_time(force, D, behind, start, end):
    """From `start` to `end`, on either side of it, with a wall at `behind`."""
    x = np.concatenate([np.linspace(behind, start, 100_000, endpoint=False), np.linspace(start, end, 100_001)])
    exponent, widths = _exponent(force, D, x), np.abs(np.gradient(x))
    held = np.logaddexp.accumulate(exponent + np.log(widths))
    return logsumexp((held - exponent)[100_000:], b=widths[100_000:]) - np.log(D)


def _radial(r, t, p):
    return p["pole"] / r - p["k"] * r * (1 + p["stiffening"] * r)


def _with_a_pole(random):
    """It has the strength of a radius in two to five dimensions. The rise from the well to r = 1 is 7 to 14 D."""
    D, stiffening = 10 ** random.uniform(-2, 1), random.uniform(0, 1)
    p = {"pole": D * random.choice([1, 2, random.uniform(1, 4)]), "stiffening": stiffening}
    p["k"] = random.uniform(11, 18) * D / (1 / 2 + stiffening / 3)
    r = np.linspace(1e-3, 1, 100_001)
    well = r[np.argmin(np.abs(_radial(r, 0, p)))]
    return fmc.Model(_radial, [well], p, bounds=[(0, None)] if random.random() < 0.5 else None), D, well


def _pole(random):
    model, D, well = _with_a_pole(random)
    return rate(model, D, PAST_ONE, -_log_time(lambda r: _radial(r, 0, model.params), D, 0, well, 1))


def _pole_by_a_deadline(random):
    model, D, well = _with_a_pole(random)
    until = random.uniform(1, 4) / model.params["k"]
    right = log_arrived(lambda r, t: _radial(r, t, model.params), D, 0, well, 1, np.array([until]))[0]
    return by_deadline(model, D, PAST_ONE, until, right)


def _line(x, t, p, xp=jnp):
    y = x / p["length"] - p["centre"]
    return -p["length"] * (y + p["ripple"] * xp.sin(2 * y))


def _slab(x, t):
    return 1 - jnp.abs(x[0])


def _thin_set(random, centre):
    """The slab is 30 to 1,000 times thinner than the well, whose centre is so many widths off."""
    p = {"length": 10 ** random.uniform(1.5, 3), "centre": centre, "ripple": random.uniform(-0.3, 0.3)}
    start = p["length"] * (centre - random.uniform(0.2, 1.5))
    return fmc.Model(_line, [start], p), p["length"] ** 2, start, lambda x, t=0: _line(x, t, p, np)


def _thin_set_nearby(random):
    model, D, start, force = _thin_set(random, -random.uniform(0, 1.5))
    return mean_time(model, D, _slab, _log_time(force, D, -10 * D**0.5, start, -1))


def _thin_set_far_off(random):
    model, D, start, force = _thin_set(random, -random.uniform(3.5, 5.5))
    return mean_time(model, D, _slab, _log_time(force, D, -14 * D**0.5, start, -1))


def _turning(x, t, p):
    return -x + p["omega"] * jnp.zeros_like(x).at[:2].set(jnp.array([-x[1], x[0]]))


def _ball(x, t):
    return 1 - jnp.linalg.norm(x)


def _squared_ball(x, t):
    return 1 - x @ x


def _small_set(random, dim, to, least):
    """A ball at the bottom of a round well that turns, 5 to `1 / least` times smaller than the well."""
    width = 1 / np.exp(random.uniform(np.log(least), np.log(0.2)))
    direction, distance = random.standard_normal(dim), width * random.uniform(0.5, 2)
    model = fmc.Model(_turning, distance * direction / np.linalg.norm(direction), {"omega": random.uniform(0, 2)})
    D = width**2
    return mean_time(model, D, to, _log_time(lambda r: (dim - 1) * D / r - r, D, 9 * width, distance, 1))


def _slope(x, t, p, xp=jnp):
    return -p["push"] * (1 + p["ripple"] * xp.sin(p["k"] * x))


def _start_beside_a_set(random):
    D, start = 10 ** random.uniform(-2, 1), 10 ** random.uniform(-3.3, -1.7)
    p = {"push": D * random.uniform(2, 14), "ripple": random.uniform(-0.5, 0.5), "k": random.uniform(2, 8)}
    x = np.concatenate([np.linspace(0, start, 1000, endpoint=False), np.linspace(start, 1, 100_001)])
    scale = np.exp(-_exponent(lambda x: _slope(x, 0, p, np), D, x))
    right = np.log(np.trapezoid(scale[:1001], x[:1001]) / np.trapezoid(scale, x))
    return first_share(fmc.Model(_slope, [start], p), D, one_or_zero, right)


def _spiking(v, t, p, xp=jnp):
    return p["sharpness"] * xp.exp((v - p["threshold"]) / p["sharpness"]) - v


def _spike(random):
    """An exponential neuron, whose drift at v = 1 is e⁶ to e¹² times its usual size."""
    threshold = random.uniform(0.2, 0.4)
    p = {"threshold": threshold, "sharpness": (1 - threshold) / random.uniform(6, 12)}
    D, until = threshold**2 / 2 / random.uniform(4, 9), random.uniform(1.5, 4)
    right = log_arrived(lambda v, t: _spiking(v, t, p, np), D, -0.8, 0, 1, np.array([until]), 3000)[0]
    return by_deadline(fmc.Model(_spiking, [0.0], p), D, PAST_ONE, until, right)


FAMILIES = {
    "pole": _pole,
    "pole by a deadline": _pole_by_a_deadline,
    "thin set nearby": _thin_set_nearby,
    "thin set far off": _thin_set_far_off,
    "small disc": lambda random: _small_set(random, 2, _squared_ball, 0.01),
    "small ball": lambda random: _small_set(random, 3, _ball, 0.07),
    "start beside a set": _start_beside_a_set,
    "spike": _spike,
}
