"""Cells on a guide, which hold all that the scouts saw on their way out."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._montecarlo.passage.findings import Findings
from fmcjax._montecarlo.passage.guidance import Guidance
from fmcjax._montecarlo.passage.scouts import Scouts
from fmcjax._montecarlo.passage.timing import Timing
from fmcjax._montecarlo.passage.trips import Trips
from fmcjax._montecarlo.stage.guides import MOST_PHASES, Box, Guide, Projection
from fmcjax._montecarlo.stage.walkers import split
from fmcjax._problem.evaluation import in_batches, quick_jit
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import System

_STATES, _BATCH = 2**14, 512
_FRINGE, _SCOUTED, _MARGIN = 2e-4, 5.0, 1.35
_FIRST_CELLS, _MOST_CELLS = 60_000, 230_000
_MOST_EQUAL_PHASES = 768  # The rest are for cells that grow from t = 0.


@dataclasses.dataclass(frozen=True, eq=False)
class Mesh:
    guidance: Guidance
    low: np.ndarray
    high: np.ndarray
    cells: np.ndarray  # Along each axis, and then the equal cells of time.
    path: tuple[np.ndarray, np.ndarray] | None  # Times, and the guide's usual values then. The cells move with it.
    period: float | None
    timing: Timing | None
    earliest: float | None  # Where the cells of time begin to grow.
    sigma: np.ndarray  # The guide's standard deviations.
    depth: float = 1.0

    @classmethod
    def of(cls, guidance: Guidance, findings: Findings, timing: Timing | None, depth: float) -> "Mesh":
        (cold, calm), hot, course = findings.cold, findings.scouts, findings.scouts.course
        well, guide, path = course.well, guidance.guide, _usual_path(guidance, *findings.cold)

        def seen(scouts: Scouts, trips: Trips, count: int) -> tuple[np.ndarray, np.ndarray]:
            x, t = scouts.sample(trips, count)
            values, slopes = measure(guide, x, t)
            return values - _on_path(path, t), slopes

        near, slopes = seen(cold, calm, _STATES // 8)
        linear = np.sqrt(np.mean(slopes**2 @ well.width**2, axis=0))
        sigma = np.nanstd(near, axis=0)
        sigma = np.where((linear > 0) & (well.attractor.kind != "point"), np.fmin(sigma, linear), sigma)
        ends = findings.escapes.rows(np.flatnonzero(hot.arrived(findings.escapes)))
        centre, far = np.nanmedian(near, axis=0), np.concatenate([near, seen(hot, findings.calm, _STATES)[0]])
        low, high = np.nanquantile(far, [_FRINGE, 1 - _FRINGE], axis=0) - centre
        # The scouts that stayed went about as deep as the barrier. The climb may have to go further.
        further = _MARGIN * np.clip(math.sqrt(depth * well.D / (_SCOUTED * hot.well.D)), 1, 3)
        low, high = centre + further * low, centre + np.where(high > low, further * high, 1)
        if guidance.rising:
            low[0] = np.nanquantile(near[:, 0], 0.05)
        # A well is seldom more than half as steep as the parabola at its bottom would be at the same depth.
        width = sigma * min(4 / math.sqrt(2 * depth), 0.5)
        cells = np.where(width > 0, np.ceil((high - low) / np.where(width > 0, width, 1)), 1)
        if guidance.routes:
            low[1], high[1], cells[1] = 0, guidance.routes, guidance.routes
        period, earliest = well.system.period, None
        if timing is not None:
            phases = [np.clip(0.15 * depth * timing.until / well.attractor.relaxation_time, 64, 384)]
            earliest = hot.steps.time(ends.tick[:, -1]).min() / 50 if cold.steps.step.stepping.uneven else None
        else:
            phases = [] if period is None else [2 ** np.clip(round(math.log2(0.7 * depth)), 5, 8)]
        mesh = cls(guidance, low, high, np.append(cells, phases), path, period, timing, earliest, sigma, depth)
        # Three axes always prove to need more than the first cells, and then the kernel would be compiled again.
        return mesh.refined(np.ones(len(mesh.cells)), _FIRST_CELLS if len(mesh.cells) < 3 else _MOST_CELLS)

    @classmethod
    def single(cls, system: System, timing: Timing | None) -> "Mesh":
        """One cell, for a climb of one stage."""
        guidance = Guidance("none", Projection(np.zeros(system.dim), np.zeros((1, system.dim))), whole=True)
        phases = [] if system.period is None else [1 if timing is None else _MOST_EQUAL_PHASES]
        earliest = timing.until * 1e-6 if timing else None
        return cls(
            guidance,
            -np.ones(1),
            np.ones(1),
            np.array([1, *phases]),
            None,
            system.period,
            timing,
            earliest,
            np.zeros(1),
        )

    def refined(self, factors: np.ndarray, most: int = _MOST_CELLS) -> "Mesh":
        """With so many times the cells along each axis, or as nearly in proportion as memory allows."""
        wanted, axes = np.ceil(self.cells * factors), len(self.low)
        wanted[axes:] = wanted[axes:].clip(max=_MOST_EQUAL_PHASES)
        fixed = (np.arange(len(wanted)) == 1) & bool(self.guidance.routes)
        for share in np.geomspace(1, 1e-3, 128):
            cells = np.where(fixed, self.cells, np.maximum(share * wanted, np.minimum(wanted, 16))).astype(int)
            mesh = dataclasses.replace(self, cells=cells)
            if np.prod(cells[:axes] + 2) * (mesh.phases or 1) <= most:
                break
        return mesh

    @functools.cached_property
    def edges(self) -> np.ndarray | None:
        """Of the cells of time, under a deadline."""
        return None if self.timing is None else self.timing.edges(int(self.cells[-1]), self.earliest, self.depth)

    @property
    def phases(self) -> int | None:
        return None if self.period is None else int(self.cells[-1]) if self.edges is None else len(self.edges) - 1

    @functools.cached_property
    def grid(self) -> Grid:
        return Grid(list(zip(self.low, self.high, self.cells.tolist(), strict=False)), self.phases)

    @property
    def box(self) -> Box:
        if self.period is None:
            return Box(self.guidance.guide)
        centres = _on_path(self.path, self._starts) + np.zeros(len(self.low))
        return Box(self.guidance.guide, np.pad(centres.T, ((0, 0), (0, MOST_PHASES + 1 - len(centres))), "edge"))

    def cells_of(self, x: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, ...]:
        values = np.nan_to_num(measure(self.guidance.guide, x, t)[0]) - _on_path(self.path, t)
        index = np.clip((values - self.low) / self.grid.widths, 0, self.cells[: len(self.low)] - 1).astype(int)
        if self.period is None:
            return tuple(index.T)
        return (*index.T, (np.searchsorted(self._starts, t, "right") - 1).clip(0, len(self._starts) - 2))

    @property
    def _starts(self) -> np.ndarray:
        return np.linspace(0, self.period or 0, (self.phases or 1) + 1) if self.edges is None else self.edges


def measure(guide: Guide, x: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The guide's values, of shape `(n, axes)`, and their gradients."""
    values, slopes = in_batches(functools.partial(_measure, guide), _BATCH, x, t)
    return np.where(np.isfinite(values), values, np.nan), np.nan_to_num(slopes, posinf=0, neginf=0)


def _usual_path(guidance: Guidance, scouts: Scouts, trips: Trips) -> tuple[np.ndarray, np.ndarray] | None:
    attractor, period = scouts.well.attractor, scouts.well.system.period
    if scouts.course.until is not None:
        frames = np.flatnonzero(np.sum(trips.ended == 0, axis=0) >= min(16, len(trips.x)))
        alive = [trips.rows(np.flatnonzero(trips.ended[:, frame] == 0)) for frame in frames]
        x = np.array([np.median(each.x[:, frame], axis=0) for each, frame in zip(alive, frames, strict=True)])
        t = scouts.steps.time(np.array([each.tick[0, frame] for each, frame in zip(alive, frames, strict=True)]))
    elif period is not None and attractor.kind == "orbit" and (attractor.period or 0) < 1.5 * period:
        x, t = attractor.x[::4], attractor.t[::4]
    else:
        return None
    values = np.nan_to_num(measure(guidance.guide, x, t)[0])
    return t, values * ((np.arange(values.shape[1]) != 1) | (not guidance.routes))


def _on_path(path: tuple[np.ndarray, np.ndarray] | None, t: np.ndarray) -> np.ndarray:
    if path is None:
        return np.zeros((len(t), 1))
    return np.column_stack([np.interp(t, path[0], column) for column in path[1].T])


@quick_jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def _measure(guide: Guide, x: Array, t: Array) -> tuple[Array, Array]:
    def values(y: Array) -> Array:
        return jnp.stack(guide(split(y), t))

    return values(x), jax.jacrev(values)(x)
