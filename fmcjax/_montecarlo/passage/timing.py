"""The steps from t = 0 to a deadline: short at first, and wherever a pulse or a moving set asks for it."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.stage.guides import MOST_PHASES
from fmcjax._problem import equation
from fmcjax._problem.evaluation import in_batches, quick_jit
from fmcjax._problem.model import Map, System
from fmcjax._problem.sets import Sets
from fmcjax._problem.time_dependence import marked_times, reads_time
from fmcjax._support.snapshot import Snapshot

_SAMPLES, _BATCH = 2**17, 2048
_MOST_TICKS = 2**21
_GROWTH = 0.06  # The longest step, as a share of the time gone. Early arrivals are driven the harder, the earlier.
_MISSED, _PUSHED = 1e-3, 6.0  # In ln ρ: what a step may miss of a drive, and what a pulse may do in it.
_SWEPT = 3.0  # The same in a cell.
_SET_MISSED = 0.01  # Of how far a set is from the start.
_SHORTEST, _SHORTEST_FOR_A_SET = 2.0**-36, 2.0**-18  # As shares of the deadline.
_FORCES = 3  # The first signals. The rest are the sets'.


class Timing:
    def __init__(self, well: Well, sets: Sets, until: float) -> None:
        self._well, self._sets, self.until = well, sets, until
        self._discrete = isinstance(well.system, Map)
        self._varies = not self._discrete and (reads_time(well.system) or sets.moving)

    def edges(self, count: int, earliest: float | None, depth: float) -> np.ndarray:
        """Of `count` equal cells of time, the first of which give way to cells that grow from the time `earliest`.

        A cell in which a pulse sweeps the walkers along is split, or no level could follow them through it.
        """
        edges = self._regular_edges(count, earliest)
        if not self._varies:
            return edges
        for coarser in 2.0 ** np.arange(12):
            split = self._through_the_drive(edges, depth, _SWEPT * coarser, _SWEPT * coarser, for_cells=True)
            if len(split) <= MOST_PHASES:
                return split
        return edges

    def _regular_edges(self, count: int, earliest: float | None) -> np.ndarray:
        if self._discrete:
            return np.unique(np.round(np.linspace(0, self.until, count + 1)))
        equal, first = np.linspace(0, self.until, count + 1), round(1 / (2 * _GROWTH))
        first = min(first, count)
        if earliest is None or earliest >= equal[1]:
            return equal
        growing = np.geomspace(earliest, equal[first], math.ceil(math.log(equal[first] / earliest) / (2 * _GROWTH)))
        return np.concatenate([[0.0], growing[:-1], equal[first:]])

    def times(self, edges: np.ndarray, dt: float, depth: float, uneven: bool) -> np.ndarray:
        """They divide each cell. Without `uneven`, only a drive can make them unequal."""
        longest = np.minimum(dt, _GROWTH * edges[1:]) if uneven and not self._discrete else dt
        counts = np.ceil(np.diff(edges) / longest - 1e-6)
        self._check(counts.sum(), dt)
        times = np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), edges)
        return self._through_the_drive(times, depth, _MISSED, _PUSHED) if self._varies else times

    def suits_float32(self, depth: float) -> bool:
        """Whether rounding the time changes what a drive does by little."""
        if not self._varies:
            return True
        t, signals = self._sampled
        order = np.argsort(t)
        jumps = np.abs(np.diff(signals[order, :2], axis=0)).max(axis=1)
        return bool(np.max(jumps * t[order][1:]) * depth**0.5 * np.finfo(np.float32).eps < 10 * _MISSED)

    def _through_the_drive(
        self, times: np.ndarray, depth: float, most_missed: float, most_pushed: float, for_cells: bool = False
    ) -> np.ndarray:
        """Halve each step until a straight line between its ends stands for what happens in it."""
        t, signals = self._sampled
        weights = np.append([depth**0.5, depth**0.5, depth], np.ones(self._sets.count))
        usual, fresh, longest = np.median(signals[:, :_FORCES], axis=0), times, np.diff(times).max()
        while len(fresh):
            t, rows = np.unique(np.append(t, fresh), return_index=True)
            signals = np.concatenate([signals, self._signals(fresh)])[rows]
            starts, steps = np.searchsorted(t, times), np.diff(times)
            lines = np.column_stack([np.interp(t, times, column[starts]) for column in signals.T])
            off = np.abs(signals - lines) * weights
            missed, pushed = (
                np.add.reduceat((each[1:] + each[:-1]) / 2 * np.diff(t)[:, None], starts[:-1]).max(axis=1)
                for each in (off[:, :_FORCES], np.abs(signals[:, :_FORCES] - usual) * weights[:_FORCES])
            )
            jumped = np.maximum.reduceat(off[:-1, _FORCES:], starts[:-1]).max(axis=1) > _SET_MISSED
            if for_cells:  # A drive that lasts, however strong, is one that the state has caught up with.
                pushed, jumped = pushed * (steps < longest / 4), False
            split = ((missed > most_missed) | (pushed > most_pushed)) & (steps > _SHORTEST * self.until)
            split |= jumped & (steps > _SHORTEST_FOR_A_SET * self.until)
            eighths = times[:-1][split, None] + steps[split, None] * np.arange(1, 8) / 8
            times, fresh = np.sort(np.append(times, eighths[:, 3])), eighths.ravel()
            self._check(len(times), longest)
        return times

    @functools.cached_property
    def _sampled(self) -> tuple[np.ndarray, np.ndarray]:
        system = self._well.system
        functions = (system._function, system._noise_function, self._sets.function)
        marked = np.concatenate([marked_times(system, f.program) for f in functions if isinstance(f, Snapshot)])
        t = np.append(np.linspace(0, self.until, _SAMPLES), marked[marked < self.until])
        return t, self._signals(t)

    def _signals(self, t: np.ndarray) -> np.ndarray:
        """How fast the drift and the noise change ln ρ at a depth of 1, and where the sets are."""
        well, width = self._well, self._well.width
        # Unequal weights keep the components from cancelling, and a state off the start shows a parametric drive.
        uneven = np.random.default_rng(0).uniform(0.7, 1.3, len(width)) * np.sqrt(2 / len(width))
        slope = np.divide(uneven, width, out=np.zeros_like(width), where=width > 0)
        x = well.attractor.x[0] + np.outer([0, 2], uneven * width)
        values = in_batches(functools.partial(_signals, well.system._bare(), self._sets, x, slope, well.D), _BATCH, t)
        return np.nan_to_num(values[0], posinf=0, neginf=0)

    def _check(self, ticks: float, dt: float) -> None:
        if ticks > _MOST_TICKS:
            raise ValueError(
                f"Reaching until={self.until:g} takes {ticks:.2g} steps of at most dt={dt:.3g}, too many. Where the "
                "model is steady or periodic, the probability is 1 - exp(-rate * until), with the rate of escape_rate."
            )


@quick_jit
def _signals(system: System, sets: Sets, x: Array, slope: Array, D: Array, times: Array) -> tuple[Array]:
    def at(t: Array) -> Array:
        forces = jax.vmap(lambda y: slope @ equation.drift(system, y, t))(x)
        spreading = D * jnp.sum((slope @ equation.noise_matrix(system, x[0], t)) ** 2)
        return jnp.concatenate([forces, spreading[None], sets(x[0], t) / jnp.abs(sets(x[0], 0.0))])

    return (jax.vmap(at)(times),)
