"""Guesses for a path to a point: ramps from the attractor, bent at random so that none keeps a symmetry."""

from collections.abc import Iterator

import numpy as np

from fmcjax._least_action.extremal import Extremal
from fmcjax._least_action.origin import Origin
from fmcjax._least_action.scheme import BLOCK, MOST_STEPS, Path
from fmcjax._problem import evaluation


def ramps(origin: Origin, end: np.ndarray, t_end: float | None) -> Iterator[Extremal]:
    """Quick and slow ramps. Every other one arrives early and waits, as a path to a plateau does."""
    random = np.random.default_rng(0)
    if origin.is_chaotic:
        yield from _from_chaos(origin, end, random)
        return
    slide = origin.family.nearest(end) - origin.at(0.0) if origin.family else 0.0
    line = np.linspace(origin.at(0.0) + slide, end, evaluation.BATCH)
    rate = origin.fastest_rate(line, np.linspace(0, origin.period or 0, evaluation.BATCH))
    if not np.isfinite(rate):
        rate = origin.fastest_rate(line[-1:], np.zeros(1))
    h, relaxation = origin.time_step(rate), origin.relaxation_time
    if 30 * relaxation > MOST_STEPS * h / 2:
        raise ValueError(
            f"end={end.tolist()} is out of reach: the equation changes at a rate of {rate:.3g} on the way, while the "
            f"attractor relaxes in {relaxation:.3g}. Choose an end nearer to {origin.attractor}."
        )
    count = 24
    for index, lag in enumerate(origin.lags(random, count)):
        # Multiples of the golden ratio spread the phases evenly, however few of them are used.
        arrival = (origin.period or 0.0) * (index * 0.618034 % 1) if t_end is None else t_end
        rise = max(h, relaxation * 8 ** random.random())
        wait = index % 2 * random.random() * (8 * relaxation + 1.5 * origin.lap)
        steps = int(np.ceil((8 * relaxation + rise + wait) / h))
        t = arrival + h * np.arange(-steps, 1)
        progress = np.sin(np.pi / 2 * np.clip((t - arrival + wait) / rise + 1, 0, 1))[:, None] ** 2
        free = origin.at(t + lag) + slide
        bend = origin.unit * origin.norm(end - free[-1]) * random.standard_normal(len(end)) / np.sqrt(len(end))
        x = free + progress * (end - free) + progress * (1 - progress) * bend * (2 if index % 4 else 0.1)
        yield Extremal(Path.guess(t, x, np.zeros((steps, origin.width)), lag), end)


def _from_chaos(origin: Origin, end: np.ndarray, random: np.random.Generator) -> Iterator[Extremal]:
    """Stretches of the motion on a chaotic attractor that pass close to `end`, with a last jump to it."""
    free = origin.histories(end, BLOCK - 1)
    for index in range(48):
        x = free[:, index // 2 if index % 2 == 0 else random.integers(free.shape[1])].copy()
        x[-1 - index % 2 * random.integers(4) :] = end
        yield Extremal(Path.guess(np.arange(1.0 - BLOCK, 1), x, np.zeros((BLOCK - 1, origin.width)), 0.0), end)
