"""A set that is thin or small could be stepped across, with both ends of the step and its bridge outside."""

import math

import numpy as np

from fmcjax._montecarlo.passage.findings import Findings

_KICKS_ACROSS = 5.0
_PROBES, _REACH = 16, 6.0  # Arrivals, and the scouts' kicks to either side of each.


def longest_step(findings: Findings) -> float:
    """With which the sets that the scouts reached are several kicks thick."""
    scouts, course = findings.scouts, findings.scouts.course
    trips = findings.escapes.rows(np.flatnonzero(scouts.arrived(findings.escapes))[:_PROBES])
    if course.sets is None or len(trips.x) == 0 or not scouts.scheme.continuous:
        return math.inf
    x, t, sets = trips.x[:, -1], scouts.steps.time(trips.tick[:, -1]), course.sets
    which, everyone = sets.values(x, t).argmax(axis=1), np.arange(len(x))
    normals = np.nan_to_num(sets.gradients(x, t)[everyone, which])
    directions = normals @ course.well.samples[1].diffusion.mean(axis=0)
    sizes = np.sqrt(np.sum(normals * directions, axis=1, keepdims=True))
    directions = np.divide(directions, sizes, out=np.zeros_like(x), where=sizes > 0)
    offsets = np.linspace(-_REACH, _REACH, 1024) * math.sqrt(2 * scouts.well.D * scouts.steps.step.dt)
    lines = (x[:, None] + offsets[:, None] * directions[:, None]).reshape(-1, x.shape[1])
    inside = sets.values(lines, np.repeat(t, len(offsets))).reshape(len(x), len(offsets), -1)[everyone, :, which] >= 0
    thin = inside.any(axis=1) & ~inside[:, 0] & ~inside[:, -1]
    if thin.mean() < 0.5:
        return math.inf
    thickness = np.median(inside[thin].sum(axis=1)) * (offsets[1] - offsets[0])
    return (thickness / _KICKS_ACROSS) ** 2 / (2 * course.well.D)
