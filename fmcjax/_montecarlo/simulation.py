"""One call of `simulate`: its checks, its campaign and its paths, and how JAX's transformations see its result."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fmcjax._montecarlo.climbing.choose_grid import first_guess
from fmcjax._montecarlo.driver.campaign import Campaign
from fmcjax._montecarlo.driver.checkpoint import Checkpoint
from fmcjax._montecarlo.driver.differentiable import Request, ScoredSolver, by_leaf, places_of
from fmcjax._montecarlo.driver.escape import subharmonic_remark
from fmcjax._montecarlo.driver.result import Outcome
from fmcjax._montecarlo.driver.sensitivities import asked_leaves, reachable
from fmcjax._montecarlo.driver.slopes import Slopes
from fmcjax._montecarlo.options import checked_settings
from fmcjax._montecarlo.paths.genealogy import check_paths, sample_paths
from fmcjax._montecarlo.planning.cells import check_size
from fmcjax._montecarlo.planning.devices import Hardware, checked_devices
from fmcjax._montecarlo.planning.obstacles import Probes
from fmcjax._montecarlo.planning.plan import Plan, make_plan
from fmcjax._montecarlo.planning.poles import with_poles
from fmcjax._montecarlo.planning.precision import float32_suffices, precision_notes
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.terrain import gaussian_terrain
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.reinjection.choice import choose_rule
from fmcjax._montecarlo.stage.scores import count_parameters, made_real
from fmcjax._noiseless.basins import named_attractors
from fmcjax._noiseless.degenerate import at_noise
from fmcjax._problem.closures import without_closures
from fmcjax._problem.consistency import check_problem
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import System
from fmcjax._results.archive import PathLike, check_writable
from fmcjax._results.landscape import Landscape
from fmcjax._support.checks import warn
from fmcjax._support.host.linearisation import Jacobian, Varied
from fmcjax._support.precision import working_dtype, x64
from fmcjax._support.progress import progress_bar
from fmcjax._support.snapshot import Snapshot
from fmcjax._support.types import UserFunction

_DIFFERENTIABLE = ("log_density", "log_rate", "log_rate_by_phase", "log_rates", "log_populations")
_SENSITIVITIES = ("dphi", "dphi_stderr", "dlog_rate", "dlog_rate_stderr")
_CARRIED = (*_DIFFERENTIABLE, *(f"{name}_stderr" for name in _DIFFERENTIABLE), *_SENSITIVITIES, "pieces")
_MOST_SUMS = 2**28  # Of scores, over all bins, replicas and parameters. A run holds several copies of them.


@dataclasses.dataclass
class Simulation(ScoredSolver[Landscape]):
    """The arguments of `simulate` that hold no number to differentiate. The rest make the request."""

    name, forgets_start = "simulate", True
    remedy = " The sampler's pure steps, in fmcjax.stages, run under all of them."

    model: System
    grid: Grid | None
    reinjection: str
    sensitivities: bool | Sequence[str]
    paths: int | None
    paths_to: UserFunction | None
    checkpoint: PathLike | None
    devices: Sequence[jax.Device] | None
    progress: bool

    def request(self, options: dict[str, Any]) -> Request:
        coordinates = getattr(self.grid, "coordinates", None)
        binned = list(coordinates.traced.values()) if isinstance(coordinates, Snapshot) else []
        return {"model": without_closures(self.model), "coordinates": binned, **options}

    def solve(self, request: Request, varied: Varied) -> tuple[Landscape, Jacobian | None]:
        model, grid = request["model"], self.grid
        check_problem(self.name, model, grid)
        devices = checked_devices(self.devices)
        if self.checkpoint is not None:
            check_writable(self.checkpoint)
        store = None if self.checkpoint is None else Checkpoint(self.checkpoint)
        sizes = {} if store is None else store.sizes()
        given = request | {name: size for name, size in sizes.items() if request[name] is None}
        settings = checked_settings(model, devices, reinjection=self.reinjection, **given)
        if grid is not None:
            check_size(model, grid)
        attractors = [at_noise(model, attractor, settings.D, grid) for attractor in named_attractors(model, grid)]
        paths = check_paths(model, attractors[0], self.paths, self.paths_to)
        wells = [with_poles(Well(model, attractor, settings.D, grid)) for attractor in attractors]
        scored, remarks = self._scored(request, varied, wells)
        if scored:
            settings = dataclasses.replace(settings, scored=scored)
            wells = [dataclasses.replace(well, system=made_real(well.system, scored)) for well in wells]
        choose_rule(self.reinjection, model).check(wells[0], grid, scored)
        if store is not None:
            store.claim(model, grid, settings)

        result, _, slopes = self._run(wells, settings, devices, store, remarks, *paths)
        if self._closed_over(model) and slopes:
            result = dataclasses.replace(result, **{n: getattr(result, n).get("given") for n in _SENSITIVITIES})
        if not (varied and slopes):
            return result, None
        # A cell that was seen too rarely to have a derivative must not poison a loss over all that are finite.
        known = np.isfinite(slopes["log_density"].value).any(axis=0)
        result = dataclasses.replace(result, log_density=jnp.where(known, result.log_density, jnp.nan))
        columns = {name: slope.value for name, slope in slopes.items() if name in self.outputs(result)}
        noisy = _lost_in_noise(model, scored, {i: varied[p] for i, p in places_of(request, varied).items()}, slopes)
        for remark in noisy:
            warn(remark)
        result = dataclasses.replace(result, messages=(*result.messages, *noisy))
        return result, self.jacobian(request, varied, scored, columns)

    def outputs(self, result: Landscape) -> dict[str, Any]:
        return {name: getattr(result, name) for name in _CARRIED if getattr(result, name) is not None}

    def assemble(self, outputs: dict[str, Any], result: Landscape | None) -> Landscape:
        assert result is not None
        return dataclasses.replace(result, **outputs)

    def differentiable(self, output: str) -> bool:
        return output in _DIFFERENTIABLE

    def _closed_over(self, model: System) -> int:
        """How many traced values `without_closures` has put before the user's own parameters."""
        return len(jax.tree.leaves(model.params)) - len(jax.tree.leaves(self.model.params))

    def _scored(self, request: Request, varied: Varied, wells: list[Well]) -> tuple[tuple[int, ...], tuple[str, ...]]:
        """The places of the leaves that are varied or asked for, and any warnings."""
        model, first = request["model"], self._closed_over(request["model"])
        asked = {first + index: name for index, name in asked_leaves(self.model.params, self.sensitivities).items()}
        if not (asked or varied):
            return (), ()
        probes = Probes.of_wells(wells)
        needed = self.scored(request, varied, probes)
        found, remarks = reachable(model, asked, probes, strict=self.sensitivities is not True)
        return tuple(sorted({*needed, *found})), remarks

    def _run(
        self,
        wells: list[Well],
        settings: Settings,
        devices: Sequence[jax.Device] | None,
        store: Checkpoint | None,
        remarks: tuple[str, ...],
        paths: int | None,
        paths_to: UserFunction | None,
    ) -> Outcome:
        system, guesses = wells[0].system, _first_plans(wells, settings)
        _check_room(system, settings, guesses[0])
        dtype, in_float64 = working_dtype(), None if store is None else store.in_float64
        if in_float64 is None:
            in_float64 = dtype == np.float64 or not all(map(float32_suffices, wells, guesses))
        remarks += precision_notes(in_float64)
        hardware = Hardware(devices, in_float64)
        notes: tuple[str, ...] = ()
        if flips := subharmonic_remark(system, wells[0].attractor):
            remarks, notes = (remarks + flips, notes) if settings.depth is None else (remarks, notes + flips)
        for remark in remarks:
            warn(remark)

        with x64(in_float64), jax.default_device(hardware.host), progress_bar(self.progress) as bar:
            rounds, (result, concerns, slopes) = Campaign(settings, hardware, store, bar, dtype).run(wells)
            if paths and not rounds.climbs[0].trouble:
                bar.reset(total=rounds.basins[0].plan.stages)
                bar.set_description("tracing paths")
                result, more = sample_paths(rounds.samplers[0], rounds.climbs[0], result, paths, paths_to, bar.update)
                concerns += more
        for concern in concerns:
            warn(concern)
        return Outcome(
            dataclasses.replace(result, messages=(*result.messages, *remarks, *hardware.notes, *notes)),
            concerns,
            slopes,
        )


def _first_plans(wells: list[Well], settings: Settings) -> list[Plan]:
    """From the linearised motion alone."""
    grid = wells[0].grid or first_guess(wells, settings.depth)
    return [make_plan(w, grid, [w.attractor], 1, gaussian_terrain(w, grid, settings.depth), settings) for w in wells]


def _lost_in_noise(system: System, scored: tuple[int, ...], names: dict[int, str], slopes: Slopes) -> list[str]:
    """A warning for each named leaf in which no derivative stands out. `jax.grad` shows no error bars."""
    rows = by_leaf(system, scored, np.arange(count_parameters(system, scored)))
    return [
        f"The derivatives in {name} are mostly noise. Either it has little effect, or it pushes much harder than the "
        "noise does. Lower tolerance to see which."
        for index, name in names.items()
        if all(slopes[field].is_noise(rows[index]) for field in ("log_density", "log_rate"))
    ]


def _check_room(system: System, settings: Settings, plan: Plan) -> None:
    parameters = count_parameters(system, settings.scored)
    if (sums := parameters * plan.size * settings.replicas) > _MOST_SUMS:
        raise ValueError(
            f"Derivatives in {parameters} parameters on this grid need {sums:.2g} sums, too many to hold. "
            "Differentiate in fewer, or use a grid with fewer cells or axes."
        )
