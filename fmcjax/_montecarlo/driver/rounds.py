"""Rounds of climbs, one in each basin, until the error is small enough."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from fmcjax._montecarlo.climbing.climb import Climb
from fmcjax._montecarlo.climbing.next_level import borders
from fmcjax._montecarlo.climbing.replicas import choose_layout
from fmcjax._montecarlo.climbing.sampler import Sampler
from fmcjax._montecarlo.climbing.step_check import StepCheck
from fmcjax._montecarlo.driver.estimate import Combined, combine, estimate, rms_error
from fmcjax._montecarlo.planning.devices import Hardware
from fmcjax._montecarlo.planning.plan import Plan
from fmcjax._montecarlo.planning.settings import REPLICAS, WALKERS, Settings
from fmcjax._montecarlo.planning.terrain import allowance
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.stage.stitching import Tally, add_tallies, jackknife_error

_STREAM = 1
# The work of an ordinary stage: in the first round, and at most. A longer stage would overfill its pool and keep
# Ctrl-C waiting, so more effort goes into more rounds.
_FIRST_WORK, _MOST_WORK = 2**22, 2**25
# However dear a step is, a stage needs this many to cross its level, and this many for each in a relaxation time.
_LEAST_STEPS, _LEAST_RELAXATIONS = 2**20, 2**14
# With no tolerance given, the rms error aimed for lies between these two. Past a few seconds' work, error
# is traded against time: a run stops at `work = _PRICE · error²`.
_FINE, _COARSE, _CHEAP, _PRICE = 0.02, 0.06, 2.6e8, 2.5e11
_PLAIN_STAGES = 32  # Plain Monte Carlo gets the effort of this many.
_BUDGET, _BUDGET_FOR_A_TOLERANCE = 4e9, 4e10


@dataclasses.dataclass(frozen=True)
class Basin:
    """The work so far on the basin of one attractor."""

    plan: Plan
    steps: int  # Before the present climb.
    earlier: Tally | None = None
    effort: float = 0.0  # That of the earlier climbs, added up.
    climb: Climb | None = None

    @property
    def tally(self) -> Tally | None:
        return self.earlier if self.climb is None else add_tallies(self.earlier, self.climb.ladder.tally)


class Rounds:
    """`basins` is replaced as a whole after each stage, so an interruption always finds it consistent."""

    def __init__(self, wells: Sequence[Well], settings: Settings, hardware: Hardware, basins: list[Basin]) -> None:
        self.system, self.settings, self.basins = wells[0].system, settings, basins
        numbers = max(basin.plan.walkers for basin in basins) * settings.replicas * self.system.dim
        layout = choose_layout(hardware.for_rounds(numbers))
        self.samplers = [
            Sampler.of(wells[own], settings, b.plan, layout, (own, _STREAM)) for own, b in enumerate(basins)
        ]
        self.rule = self.samplers[0].rule
        default = _BUDGET if settings.tolerance is None else _BUDGET_FOR_A_TOLERANCE
        self.work = max(basin.plan.work for basin in basins)  # Of a step.
        self.budget = settings.max_steps or default / self.work
        self.check = StepCheck()
        self.other_steps = 0  # Of the check, and of any earlier tries with a longer step.

    @property
    def steps(self) -> int:
        return sum(basin.steps + (basin.climb.steps if basin.climb else 0) for basin in self.basins)

    @property
    def total_steps(self) -> int:
        return self.steps + self.other_steps

    @property
    def effort(self) -> float:
        """That of all rounds so far, added up."""
        return self.basins[0].effort + self.climbs[0].effort

    @property
    def climbs(self) -> list[Climb]:
        return [basin.climb for basin in self.basins if basin.climb is not None]

    @property
    def finished(self) -> bool:
        """Whether every climb of this round is as high as was asked, or can go no higher."""
        pairs = zip(self.samplers, self.climbs, strict=False)
        return sum(sampler.finished(climb) for sampler, climb in pairs) == len(self.basins)

    def run(self, on_round: Callable[[int], object], on_stage: Callable[[], object]) -> None:
        """`on_round` gets the number of stages that are expected until the run ends, or its error is first known."""
        wanted = None if self.climbs else self._first_effort()
        while True:
            count = 1 if wanted is None else math.ceil(wanted / self.most_effort())
            if wanted is not None:
                pairs = zip(self.samplers, self.basins, strict=True)
                self.basins = [self._begun(*pair, wanted / count) for pair in pairs]
            on_round(sum(max(count * b.plan.stages - len(b.climb.stages), 0) for b in self.basins if b.climb))
            for own, sampler in enumerate(self.samplers):
                while not sampler.finished(self.climbs[own]):
                    if self.steps >= (self.settings.max_steps or math.inf) and self.climbs[own].stages:
                        return
                    basin = dataclasses.replace(self.basins[own], climb=sampler.stage(self.climbs[own]))
                    self.basins = [*self.basins[:own], basin, *self.basins[own + 1 :]]
                    on_stage()
            wanted = self._next_effort()
            if wanted is None:
                return

    def combined(self) -> Combined:
        estimates = [estimate(basin.plan, basin.tally) for basin in self.basins if basin.tally]
        return combine(estimates, self.depths())

    def depths(self) -> list[float]:
        """How far below its own peak each basin's density is reported."""
        if not self.rule.staged:
            return [self.settings.depth or climb.resolved - math.log(100) for climb in self.climbs]
        asked = (self.settings.depth or self.basins[0].plan.depth) if len(self.basins) == 1 else None
        # An earlier round reached the depth asked, even if this one is cut short.
        reached = [
            math.inf if climb.exhausted else max(climb.level, basin.plan.terrain.depth * (basin.earlier is not None))
            for basin, climb in zip(self.basins, self.climbs, strict=True)
        ]
        # Cells that the steps jump over can be told apart only on a grid over the whole state.
        cliffs = [math.inf if b.plan.grid.coordinates is None else b.plan.cliff for b in self.basins]
        return [min(depth, cliff, asked or math.inf) for depth, cliff in zip(reached, cliffs, strict=True)]

    def rate_error(self, combined: Combined) -> float:
        """That of the escape rate, if the climb went as far as a way out, and otherwise 0."""
        plan, climb = self.basins[0].plan, self.climbs[0]
        reached = len(self.basins) == 1 and min(borders(plan, climb.depth).values()) <= climb.level
        return float(jackknife_error(combined.log_rate)) if reached else 0.0

    def _begun(self, sampler: Sampler, basin: Basin, effort: float) -> Basin:
        last = basin.climb
        if last is None:
            return dataclasses.replace(basin, climb=sampler.begin(0, effort))
        climb = sampler.begin(last.number + 1, effort, last)
        steps, effort = basin.steps + last.steps, basin.effort + last.effort
        return dataclasses.replace(basin, earlier=basin.tally, climb=climb, steps=steps, effort=effort)

    def _first_effort(self) -> float:
        settings = self.settings
        if settings.effort is not None:
            return settings.effort
        slowest = max(basin.plan.relaxation_time / basin.plan.dt for basin in self.basins)
        effort = min(max(_FIRST_WORK / self.work, _LEAST_STEPS, _LEAST_RELAXATIONS * slowest), _FIRST_WORK)
        effort *= 1 if self.rule.staged else _PLAIN_STAGES
        stages = sum(basin.plan.stages for basin in self.basins)
        return min(effort, max((settings.max_steps or math.inf) - self.steps, 1) / (2 * stages))

    def _next_effort(self) -> float | None:
        """The effort of all further rounds, or `None` if none is needed or the budget allows none."""
        settings, last = self.settings, self.climbs[0].effort
        if any(climb.trouble for climb in self.climbs):
            return None
        spent = self.effort
        affordable = (self.budget - self.steps) / sum(climb.steps for climb in self.climbs) * last
        if settings.tolerance is not None:
            shortfall = (rms_error(self.combined()) / settings.tolerance) ** 2
            wanted = 0.0 if shortfall <= 1 else max(spent * (1.15 * shortfall - 1), spent / 4)
        elif settings.effort is not None:
            return settings.effort - spent if settings.effort - spent > last / 2 else None
        else:
            growth = self._worthwhile_steps() / self.steps - 1 if self.rule.staged else 0.0
            wanted = spent * growth if growth > 0.3 else 0.0
        effort = min(wanted, 0.9 * affordable)
        return effort if effort >= min(spent, last) / 8 else None

    def _worthwhile_steps(self) -> float:
        combined = self.combined()
        errors = [rms_error(combined), *jackknife_error(combined.log_rates).ravel(), self.rate_error(combined)]
        deepest = max(climb.level for climb in self.climbs)
        cost = (np.nanmax(errors) / allowance(deepest)) ** 2 * self.steps * self.work
        traded = max(_CHEAP, math.sqrt(cost * _PRICE))
        return float(np.clip(traded, cost / _COARSE**2, cost / _FINE**2)) / self.work

    def most_effort(self) -> float:
        walkers = max(self.basins[0].plan.walkers * self.settings.replicas / (WALKERS * REPLICAS), 1)
        return max(_MOST_WORK * walkers / self.work, _FIRST_WORK)
