"""A climb: stage after stage from the attractor upwards, with the host choosing each level and each effort."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from fmcjax._montecarlo.climbing.next_level import GAP, UNSEEN, VISITS_FOR_A_LEVEL, borders, lag_on_walls
from fmcjax._montecarlo.climbing.replicas import Layout, Task
from fmcjax._montecarlo.driver.estimate import coarse_log_sum
from fmcjax._montecarlo.planning.plan import Plan
from fmcjax._montecarlo.reinjection.level_lines import level_line_pool, lines_too_close, sides
from fmcjax._montecarlo.settings import LINE_RULES, Settings
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._montecarlo.stage.kernel import BLOCK, Counts, Schedule
from fmcjax._montecarlo.stage.levels import Zones
from fmcjax._montecarlo.stage.steps import first_replica, make_dynamics
from fmcjax._montecarlo.stage.stitching import (
    Ladder,
    Merge,
    Piece,
    first_ladder,
    jackknife_error,
    raise_level,
    stitch,
    with_fluxes,
)
from fmcjax._noiseless.attractor import Attractor
from fmcjax._problem.model import Map, System
from fmcjax._support.precision import cast, working_dtype

_LEAST_CROSSINGS = 20  # In each replica.
# In relaxation times: the warm-up, the memory of the scores, and the longest that an excursion may last.
_WARM_UP, _MEMORY, _PATIENCE = 6.0, 5.0, 1000.0


class Stage(NamedTuple):
    """The record of one finished stage."""

    log_density: np.ndarray  # Its own piece on the user's grid, relative to the peak.
    level: float
    steps: int


@dataclasses.dataclass(frozen=True)
class Climb:
    number: int  # Keys its random numbers.
    effort: float  # Walker-steps of an ordinary stage.
    ladder: Ladder
    replicas: Any
    stages: tuple[Stage, ...] = ()
    passes: int = 0
    steps: int = 0
    drained: int = 0  # The steps that the last pass waited for its last excursion to end.
    exhausted: bool = False  # Nothing is left beyond the level.
    trouble: str | None = None  # Why it cannot go on.
    doubts: tuple[str, ...] = ()  # Reasons not to trust it.
    cautions: tuple[str, ...] = ()  # Reasons to read it with care.

    @property
    def depth(self) -> np.ndarray:
        return np.asarray(self.ladder.depth)

    @property
    def level(self) -> float:
        return float(self.ladder.level)

    @property
    def resolved(self) -> float:
        return float(self.ladder.resolved)


class Sampler:
    """All that stays fixed while one basin is climbed. `stream` keeps its random numbers apart from other samplers'."""

    def __init__(
        self,
        system: System,
        attractor: Attractor,
        settings: Settings,
        plan: Plan,
        layout: Layout,
        stream: tuple[int, ...],
        running: int | None = None,
        traced: bool = False,
        target: Callable[..., Any] | None = None,
        lines: np.ndarray | None = None,
    ) -> None:
        self.lines = lines  # A depth for each bin, whose smooth level lines stand in for the climb's own sets.
        self.system, self.attractor, self.settings, self.plan, self.layout = system, attractor, settings, plan, layout
        self.stream, self.traced, self.fine = stream, traced, plan.fine
        # A survey runs few replicas and repeats their counts, so that it compiles nothing of its own.
        self.running = running or settings.replicas
        self.dtype, self.gap = working_dtype(), settings.gap or GAP
        self.dynamics = make_dynamics(system, settings.D, plan.dt, settings.scored)
        self.bins = dataclasses.replace(cast(binning.Bins.of(self.fine, plan.bridge), self.dtype), target=target)
        self.absorbing = binning.flat(self.fine, plan.sinks > 0, True)
        self.eligible = np.arange(self.bins.size) >= binning.ARRIVED

    def begin(self, number: int, effort: float) -> Climb:
        x, t = self.attractor.x, self.attractor.t
        replica = first_replica(self.dynamics, self.bins, x, t, self.settings.walkers, self.traced)
        parameters = sum(score[..., 0].size for score in replica.walkers.score)
        ladder = first_ladder(self.settings.replicas, self.bins.size, parameters, self.dtype)
        return Climb(number, effort, ladder, self.layout.place([replica] * self.running))

    def stage(self, climb: Climb) -> Climb:
        """The climb one stage higher, or with the reason why it cannot rise."""
        climb, level = self.look_ahead(climb)
        return climb if climb.trouble else self.rise(climb, level, self.stage_effort(climb))

    def look_ahead(self, climb: Climb) -> tuple[Climb, float]:
        """The next level. The last stage has usually seen that far; if not, trial runs of this one look."""
        for attempt in range(4):
            nearest = self._rank(climb)[self._outside(climb)].min(initial=np.inf)
            level = max(climb.level + self.gap, float(nearest) + 0.01 if nearest < UNSEEN / 2 else 0.0)
            resolved = climb.resolved - math.log(VISITS_FOR_A_LEVEL)
            if climb.passes and level <= resolved:
                return climb, level
            if climb.trouble is None and attempt < 3:
                climb, *_ = self._pass(climb, -np.inf, self.stage_effort(climb) * 4.0 ** (attempt - 1), advance=False)
        trouble = climb.trouble or (
            f"The levels are too far apart: from Φ = {climb.level * self.settings.D:.4g} too few walkers reach "
            f"{level * self.settings.D:.4g}. Lower level_gap, or raise effort."
        )
        return dataclasses.replace(climb, trouble=trouble), level

    def rise(self, climb: Climb, level: float, effort: float) -> Climb:
        before = climb
        climb, counts, piece = self._pass(climb, level, effort, advance=True)
        own = coarse_log_sum(self.plan, binning.field(self.fine, np.asarray(piece.log_probability)))
        done = sum(stage.steps for stage in climb.stages)
        climb = dataclasses.replace(climb, stages=(*climb.stages, Stage(own, before.level, climb.steps - done)))
        if not np.isfinite(climb.depth[self._outside(climb)]).any():
            return dataclasses.replace(climb, exhausted=True)
        where = f"from Φ = {before.level * self.settings.D:.4g}"
        if np.median(counts.crossings) < _LEAST_CROSSINGS and self.settings.reinjection == "measured":
            trouble = f"Too few walkers crossed the next level {where}. Lower level_gap, or raise effort."
            return dataclasses.replace(climb, trouble=climb.trouble or trouble, exhausted=counts.crossings.sum() == 0)
        mismatch = np.asarray(piece.mismatch)
        if self.settings.reinjection == "measured" and abs(mismatch[-1]) > max(0.3, 6 * jackknife_error(mismatch)):
            doubt = (
                f"The piece {where} disagrees with those before it where they overlap, by {mismatch[-1]:.2g} in ln ρ. "
                "Raise effort, or bin coordinates that hold all the slow variables."
            )
            return dataclasses.replace(climb, doubts=(*climb.doubts, doubt))
        return climb

    def stage_effort(self, climb: Climb) -> float:
        """A level that borders many cells takes more steps, and always enough to see the next two levels."""
        if not climb.stages:  # Its trial run counts too, and adds a quarter.
            return climb.effort * (0.8 if self.settings.reinjection == "none" else 1)
        cells = math.exp(self.log_mass_outside(climb) + climb.level)
        to_see = VISITS_FOR_A_LEVEL * cells * math.exp(min(2 * self.gap, 6.0) + 0.5)
        return max(climb.effort * max(cells / np.exp(-climb.depth[~self.absorbing]).sum(), 0.3) ** 0.3, to_see)

    def log_mass_outside(self, climb: Climb) -> float:
        """The probability of being outside the inside set, relative to that of the most probable bin."""
        return float(logsumexp(-climb.depth[self._outside(climb)]))

    def finished(self, climb: Climb, named: int) -> bool:
        """Whether the climb is as high as was asked. The first `named` attractors are those in `start`."""
        if climb.trouble or climb.exhausted or not climb.stages or self.settings.reinjection == "none":
            return bool(climb.trouble or climb.stages)
        wanted = self.settings.depth or self.plan.depth
        if wanted is not None:
            # The user's peak is an average over their cell, so lies lower than that of the internal cells.
            wanted += math.log(math.prod(self.plan.refinement)) - np.max(climb.stages[0].log_density)
            if climb.level < wanted or named == 1:
                return climb.level >= wanted
        reached = {label: depth + 1 <= climb.level for label, depth in borders(self.plan, climb.depth).items()}
        neighbours = [reached[label] for label in reached if 0 < label <= named]
        return all(neighbours) or (any(neighbours) and reached[0]) if named > 1 else any(reached.values())

    def keys(self, climb: Climb) -> np.ndarray:
        """The keys of the climb's next pass."""
        return self.settings.keys((*self.stream, climb.number, climb.passes), self.running)

    def _outside(self, climb: Climb) -> np.ndarray:
        return ~self.absorbing & ~np.asarray(climb.ladder.inside)

    def _rank(self, climb: Climb) -> np.ndarray:
        """The level at which each bin goes inside."""
        rank = np.where(self.eligible, np.minimum(climb.depth, UNSEEN), np.inf)
        if climb.stages and not self.settings.margin:
            rank += lag_on_walls(self.plan, np.minimum(climb.depth, climb.resolved), climb.level, self.gap)
        return rank.astype(self.dtype)

    def _pass(self, climb: Climb, level: float, effort: float, advance: bool) -> tuple[Climb, Counts, Piece]:
        """Run the kernel once on every replica, and stitch what they count."""
        settings, first = self.settings, not climb.stages
        ladder, table = raise_level(climb.ladder, self.absorbing, self._rank(climb), self.dtype.type(level))
        zones, replicas, cautions = Zones(table), climb.replicas, climb.cautions
        on_line = settings.reinjection in LINE_RULES and not first
        if on_line:
            depth = np.minimum(climb.depth, climb.resolved + 1)
            zones = Zones(table, depth.astype(self.dtype), self.dtype.type(climb.level), self.dtype.type(np.inf))
            replicas = self._on_level_line(climb, depth)
        if self.lines is not None:
            zones = Zones(table, *cast((self.lines, -np.inf if first else climb.level, level), self.dtype))
        if settings.margin and not first and advance and not cautions:
            cautions = lines_too_close(self.plan, climb.depth, climb.level, settings)
        shortfall = np.maximum(level - np.minimum(climb.depth, UNSEEN), 0) if isinstance(self.system, Map) else None
        reflect = on_line and settings.reinjection == "reflect"
        schedule = self._schedule(climb, effort, reflect)
        task = Task(self.dynamics, self.bins, zones, schedule, np.bool_(advance), cast(shortfall, self.dtype))
        report, replicas = self.layout.run(task, replicas, self.keys(climb), reflect)

        steps = int(report.counts.blocks.sum(dtype=np.int64)) * BLOCK * settings.walkers
        if isinstance(self.system, Map) and advance:
            steps += int(schedule.inject) * BLOCK * settings.walkers * self.running
        counts, log_flux = jax.tree.map(lambda a: np.resize(a, (settings.replicas, *a.shape[1:])), report)
        merge = None
        if settings.margin and not first:
            merge = Merge(self.dtype.type(settings.margin), sides(self.fine, climb.depth, climb.level))
        ladder, piece = stitch(ladder, counts, self.absorbing, np.bool_(advance), merge)
        ladder = ladder._replace(resolved=np.asarray(ladder.resolved) - math.log(settings.replicas / self.running))
        if log_flux is not None and advance:
            ladder = with_fluxes(ladder, log_flux)
        climb = dataclasses.replace(climb, ladder=ladder, replicas=replicas, passes=climb.passes + 1, cautions=cautions)
        drained = int(np.median(counts.blocks) - schedule.warm - schedule.inject) * BLOCK
        trouble = self._trouble(counts, schedule)
        return dataclasses.replace(climb, steps=climb.steps + steps, drained=drained, trouble=trouble), counts, piece

    def _schedule(self, climb: Climb, effort: float, reflect: bool) -> Schedule:
        first, relaxation = not climb.stages, self.plan.relaxation_time / self.plan.dt / BLOCK
        most = 2**30 // (BLOCK * self.settings.walkers)  # Counts are 32-bit integers.
        inject = min(math.ceil(effort / (self.running * self.settings.walkers * BLOCK)), most)
        # Reflection has no excursions to follow to their end, so it waits out the slow approach to a barrier.
        warm = 4 * _WARM_UP if reflect else _WARM_UP * (first and (self.traced or not climb.passes))
        drain = 0 if first or reflect else min(math.ceil(_PATIENCE * relaxation) + 64, 2**24)
        memory = math.ceil(_MEMORY * relaxation) if first else 2**30
        lengths = np.array([math.ceil(warm * relaxation), inject, drain, memory], np.int32)
        return Schedule(np.bool_(first or reflect), np.bool_(first and not self.traced), *lengths)

    def _on_level_line(self, climb: Climb, depth: np.ndarray) -> Any:
        replicas = self.layout.fetch(climb.replicas)
        seeds = np.random.default_rng(self.keys(climb).ravel()).spawn(len(replicas))
        rule = self.settings.reinjection
        pools = [
            level_line_pool(self.system, self.plan, depth, climb.level, rule, replica.pool, seed)
            for replica, seed in zip(replicas, seeds, strict=True)
        ]
        return self.layout.place([replica._replace(pool=pool) for replica, pool in zip(replicas, pools, strict=True)])

    def _trouble(self, counts: Counts, schedule: Schedule) -> str | None:
        if counts.visits[:, binning.BLOWN].any():
            return (
                f"Some walkers stopped being finite. Either the time step dt={self.plan.dt:.3g} makes them blow up, "
                "so lower it, or the equation is not defined on all of the grid: end the grid where it stops holding."
            )
        if schedule.drain and counts.unfinished.any():
            return (
                f"Some walkers neither returned nor escaped in {_PATIENCE:.0f} relaxation times, so something holds "
                "them. If it is another attractor, bin coordinates that tell it apart, or end the grid before it."
            )
        return None
