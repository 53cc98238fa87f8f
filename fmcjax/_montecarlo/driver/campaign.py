"""A whole run: survey each basin, climb it in rounds, and climb again as one those that prove not to be separate."""

import contextlib
import dataclasses
import time

import jax
from jax.typing import DTypeLike

from fmcjax._montecarlo.climbing.choose_grid import choose_grid
from fmcjax._montecarlo.climbing.climb import blew_up
from fmcjax._montecarlo.climbing.step_check import should_refine
from fmcjax._montecarlo.climbing.survey import survey
from fmcjax._montecarlo.driver.checkpoint import Checkpoint
from fmcjax._montecarlo.driver.estimate import rms_error
from fmcjax._montecarlo.driver.halving import HalfStepRounds
from fmcjax._montecarlo.driver.merging import merged_wells
from fmcjax._montecarlo.driver.result import Outcome, landscape, with_rates_of
from fmcjax._montecarlo.driver.rounds import Basin, Rounds
from fmcjax._montecarlo.planning.devices import Hardware
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.well import Well
from fmcjax._noiseless.basins import other_attractors
from fmcjax._noiseless.degenerate import at_noise
from fmcjax._problem.model import Map
from fmcjax._support.progress import Bar

_BETWEEN_ERRORS = 50  # The bar's error is worked out again after this many times as long as that took.
_MERGED_DEPTH = 15.0  # Basins that are not separate are shallow, so the density is followed at least this far.


@dataclasses.dataclass(frozen=True)
class Campaign:
    settings: Settings
    hardware: Hardware
    store: Checkpoint | None
    bar: Bar
    dtype: DTypeLike  # Of the result's arrays.

    def run(self, wells: list[Well]) -> tuple[Rounds, Outcome]:
        """The rounds in each well's own basin, and what came of the whole run."""
        rounds = self._refined(wells)
        if len(wells) == 1 or not rounds.finished or any(climb.trouble for climb in rounds.climbs):
            return rounds, landscape(rounds, self.dtype)
        times = [basin.plan.relaxation_time for basin in rounds.basins]
        fewer = merged_wells(wells, rounds.combined().log_rates[-1], times)
        if len(fewer) == len(wells):
            return rounds, landscape(rounds, self.dtype)
        return rounds, with_rates_of(rounds, landscape(self._refined(fewer, rounds), self.dtype))

    def _refined(self, wells: list[Well], separate: Rounds | None = None, spent: int = 0) -> Rounds:
        """Again with shorter steps, for as long as walkers blow up or the check of the step fails."""
        rounds = self._climbed(wells, separate)
        rounds.other_steps += spent
        spent = rounds.total_steps
        blown = any(blew_up(climb.trouble) for climb in rounds.climbs)
        if spent >= rounds.budget or not should_refine(self.settings, rounds.system, rounds.check, blown):
            return rounds
        return dataclasses.replace(self, settings=self.settings.refined())._refined(wells, separate, spent)

    def _check(self, rounds: Rounds) -> None:
        if isinstance(rounds.system, Map) or not rounds.finished or any(climb.trouble for climb in rounds.climbs):
            return
        if self.store is not None and self.store.restore_check(rounds):
            return
        halved = HalfStepRounds(rounds, self.bar.update)
        self.bar.reset(total=halved.climbs_in_a_share * sum(len(climb.stages) for climb in rounds.climbs))
        self.bar.set_description("checking the step")
        rounds.check = halved.check()
        rounds.other_steps = halved.steps
        if self.store is not None:
            self.store.save_check(rounds)

    def _climbed(self, wells: list[Well], separate: Rounds | None) -> Rounds:
        store, bar, due = self.store, self.bar, 0.0
        rounds = store and store.resumed(wells, self.settings, self.hardware)
        rounds = rounds or Rounds(wells, self.settings, self.hardware, self._surveyed(wells, separate))

        def on_round(stages: int) -> None:
            bar.reset(total=stages)
            bar.set_description(f"round {rounds.climbs[0].number + 1}")

        def on_stage() -> None:
            nonlocal due
            bar.total = max(bar.total, bar.n + 1)
            if not bar.disable and (now := time.monotonic()) > due and all(climb.stages for climb in rounds.climbs):
                bar.set_postfix_str(f"error {rms_error(rounds.combined()):.2g}", refresh=False)
                due = now + _BETWEEN_ERRORS * (time.monotonic() - now)
            bar.update()
            if store is not None:
                store.save(rounds, if_due=True)

        try:
            rounds.run(on_round, on_stage)
            if store is not None:
                store.save(rounds)
            self._check(rounds)
        except KeyboardInterrupt as interrupt:
            # Saving gathers from every host, and the others may not have been interrupted.
            if store is not None and jax.process_count() == 1:
                store.save(rounds)
            with contextlib.suppress(ValueError, IndexError):  # No stage may have finished yet.
                vars(interrupt)["landscape"] = landscape(separate or rounds, self.dtype).result
            raise
        return rounds

    def _surveyed(self, wells: list[Well], separate: Rounds | None) -> list[Basin]:
        self.bar.set_description("surveying")
        system, grid, depth, steps = wells[0].system, wells[0].grid, None, 0
        if separate is not None:
            grid, depth = separate.basins[0].plan.grid, max(_MERGED_DEPTH, *(c.level for c in separate.climbs))
        elif grid is None:
            grid, depth, steps = choose_grid(wells, self.settings, self.bar.update)
        known, basins = [well.attractor for well in wells], []
        others = other_attractors(system, grid, [*known, *wells[0].merged])
        known += [at_noise(system, other, self.settings.D, grid) for other in others]
        for well in wells:
            found = survey(well, grid, known, len(wells), self.settings, self.bar.update, depth)
            basins.append(Basin(found.plan, found.steps + steps))
            known, steps = found.attractors, 0
        return basins
