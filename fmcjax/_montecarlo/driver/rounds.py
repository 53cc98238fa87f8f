"""Rounds of climbs, one in each basin, until the error is small enough."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from fmcjax._montecarlo.climbing.climb import Climb, Sampler
from fmcjax._montecarlo.climbing.next_level import borders
from fmcjax._montecarlo.climbing.replicas import Layout
from fmcjax._montecarlo.driver.estimate import Combined, combine, estimate, rms_error
from fmcjax._montecarlo.planning.plan import Plan
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.terrain import Terrain, allowance
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.stage.stitching import Tally, add_tallies, jackknife_error

_STREAM = 1
# Steps of each walker in an ordinary stage: in the first round, and at most. A longer stage would overfill its pool
# and keep Ctrl-C waiting, so more effort goes into more rounds.
_FIRST_STEPS, _MOST_STEPS = 512, 4096
# With no tolerance given, the rms error aimed for lies between these two. Past a few seconds' worth of steps, error
# is traded against time: a run stops at `steps = _PRICE · error²`.
_FINE, _COARSE, _CHEAP, _PRICE = 0.02, 0.06, 2.6e8, 2.5e11
_PLAIN_STAGES = 32  # Plain Monte Carlo gets the effort of this many.
_BUDGET, _BUDGET_FOR_A_TOLERANCE = 4e9, 4e10


@dataclasses.dataclass(frozen=True)
class Basin:
    """The work so far on the basin of one attractor."""

    plan: Plan
    terrain: Terrain
    names: tuple[str, ...]  # Of all the attractors, as `plan.sinks` numbers them.
    steps: int  # Before the present climb.
    earlier: Tally | None = None
    effort: float = 0.0  # That of the earlier climbs, added up.
    climb: Climb | None = None

    @property
    def tally(self) -> Tally | None:
        return self.earlier if self.climb is None else add_tallies(self.earlier, self.climb.ladder.tally)


class Rounds:
    """`basins` is replaced as a whole after each stage, so an interruption always finds it consistent."""

    def __init__(self, wells: Sequence[Well], settings: Settings, layout: Layout, basins: list[Basin]) -> None:
        self.system, self.settings, self.basins = wells[0].system, settings, basins
        self.samplers = [
            Sampler.of(wells[own], settings, b.plan, layout, (own, _STREAM)) for own, b in enumerate(basins)
        ]
        self.rule = self.samplers[0].rule
        default = _BUDGET if settings.tolerance is None else _BUDGET_FOR_A_TOLERANCE
        self.budget = settings.max_steps or default * settings.power

    @property
    def steps(self) -> int:
        return sum(basin.steps + (basin.climb.steps if basin.climb else 0) for basin in self.basins)

    @property
    def climbs(self) -> list[Climb]:
        return [basin.climb for basin in self.basins if basin.climb is not None]

    @property
    def finished(self) -> bool:
        """Whether every climb of this round is as high as was asked, or can go no higher."""
        pairs = zip(self.samplers, self.climbs, strict=False)
        return sum(sampler.finished(climb, len(self.basins)) for sampler, climb in pairs) == len(self.basins)

    def run(self, on_round: Callable[[int], object], on_stage: Callable[[], object]) -> None:
        """`on_round` gets the number of stages that a round is expected to take."""
        effort = None if self.climbs else self._first_effort()
        while True:
            if effort is not None:
                self.basins = [self._begun(*pair, effort) for pair in zip(self.samplers, self.basins, strict=True)]
            on_round(sum(max(b.plan.stages - len(b.climb.stages), 0) for b in self.basins if b.climb))
            for own, sampler in enumerate(self.samplers):
                while not sampler.finished(self.climbs[own], len(self.basins)):
                    if self.steps >= (self.settings.max_steps or math.inf) and self.climbs[own].stages:
                        return
                    basin = dataclasses.replace(self.basins[own], climb=sampler.stage(self.climbs[own]))
                    self.basins = [*self.basins[:own], basin, *self.basins[own + 1 :]]
                    on_stage()
            effort = self._next_effort()
            if effort is None:
                return

    def combined(self) -> Combined:
        estimates = [estimate(basin.plan, basin.tally, len(basin.names)) for basin in self.basins if basin.tally]
        return combine(estimates, self.depths())

    def depths(self) -> list[float]:
        """How far below its own peak each basin's density is reported."""
        if not self.rule.staged:
            return [self.settings.depth or climb.resolved - math.log(100) for climb in self.climbs]
        asked = (self.settings.depth or self.basins[0].plan.depth) if len(self.basins) == 1 else None
        # An earlier round reached the depth asked, even if this one is cut short.
        reached = [
            math.inf if climb.exhausted else max(climb.level, basin.terrain.depth * (basin.earlier is not None))
            for basin, climb in zip(self.basins, self.climbs, strict=True)
        ]
        return [min(depth, asked or math.inf) for depth in reached]

    def _begun(self, sampler: Sampler, basin: Basin, effort: float) -> Basin:
        last = basin.climb
        if last is None:
            return dataclasses.replace(basin, climb=sampler.begin(0, effort))
        climb = dataclasses.replace(sampler.begin(last.number + 1, effort), doubts=last.doubts)
        steps, effort = basin.steps + last.steps, basin.effort + last.effort
        return dataclasses.replace(basin, earlier=basin.tally, climb=climb, steps=steps, effort=effort)

    def _first_effort(self) -> float:
        settings = self.settings
        if settings.effort is not None:
            return self._shared_out(settings.effort)
        effort = _FIRST_STEPS * settings.usual_walkers * (1 if self.rule.staged else _PLAIN_STAGES)
        stages = sum(basin.plan.stages for basin in self.basins)
        return self._shared_out(min(effort, max((settings.max_steps or math.inf) - self.steps, 1) / (2 * stages)))

    def _next_effort(self) -> float | None:
        """The effort of another round, or `None` if none is needed or the budget allows none."""
        settings, last = self.settings, self.climbs[0].effort
        if any(climb.trouble for climb in self.climbs):
            return None
        spent = self.basins[0].effort + last
        affordable = (self.budget - self.steps) / sum(climb.steps for climb in self.climbs) * last
        if settings.tolerance is not None:
            shortfall = (rms_error(self.combined()) / settings.tolerance) ** 2
            wanted = 0.0 if shortfall <= 1 else max(spent * (1.15 * shortfall - 1), spent / 4)
        elif settings.effort is not None:
            return self._shared_out(settings.effort - spent) if settings.effort - spent > last / 2 else None
        else:
            growth = self._worthwhile_steps() / self.steps - 1 if self.rule.staged else 0.0
            wanted = spent * growth if growth > 0.3 else 0.0
        effort = min(wanted, 0.9 * affordable)
        return self._shared_out(effort) if effort >= min(spent, last) / 8 else None

    def _worthwhile_steps(self) -> float:
        combined = self.combined()
        errors = [rms_error(combined), *jackknife_error(combined.log_rates).ravel()]
        plan, climb = self.basins[0].plan, self.climbs[0]
        if len(self.basins) == 1 and min(borders(plan, climb.depth).values()) <= climb.level:
            errors.append(jackknife_error(combined.log_rate))
        deepest = max(climb.level for climb in self.climbs)
        cost = (np.nanmax(errors) / allowance(deepest)) ** 2 * self.steps
        traded = max(_CHEAP * self.settings.power, math.sqrt(cost * _PRICE * self.settings.power))
        return float(np.clip(traded, cost / _COARSE**2, cost / _FINE**2))

    def _shared_out(self, effort: float) -> float:
        """The effort of each of as few equal rounds as can deliver it."""
        return effort / math.ceil(effort / (_MOST_STEPS * self.settings.walkers * self.settings.replicas))
