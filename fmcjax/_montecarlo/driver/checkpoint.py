"""Rounds on disk, from which they resume exactly, or go deeper or further."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from fmcjax._montecarlo.climbing.climb import Climb, Stage
from fmcjax._montecarlo.climbing.sampler import Sampler
from fmcjax._montecarlo.climbing.step_check import StepCheck
from fmcjax._montecarlo.driver.rounds import Basin, Rounds
from fmcjax._montecarlo.planning.cells import refined
from fmcjax._montecarlo.planning.devices import Hardware
from fmcjax._montecarlo.planning.plan import Plan
from fmcjax._montecarlo.planning.schemes import ByHeun, ByIterating
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.terrain import Terrain
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.stage.bins import capacity
from fmcjax._montecarlo.stage.stitching import Ladder, Tally
from fmcjax._noiseless.attractor import SAMPLES, Attractor
from fmcjax._problem.evaluation import binned, linearise
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import Map, System
from fmcjax._results.archive import PathLike, read_archive, write_archive
from fmcjax._support.precision import working_dtype

# Settings that shape the random numbers or the estimate. The depth, the tolerance and the budget may change.
_FIXED = {"D": "D", "key": "key", "dt": "dt", "reinjection": "reinjection", "gap": "level_gap", "margin": "levels"}
_FIXED |= {"replicas": "replicas", "walkers": "walkers", "effort": "effort", "scored": "sensitivities"}
# Writing costs about as much as this many walker-steps, times ten.
_STEPS_BETWEEN_WRITES = 2**28
_OLD_ARRIVALS = (
    "This run began under a release that could count false escapes, at a root of the noise or where coordinates hide "
    "an attractor. Check log_rate against a run with a new checkpoint."
)


class Checkpoint:
    """It holds the rounds in each attractor's own basin, and then any in basins that were merged."""

    def __init__(self, path: PathLike) -> None:
        self._path, self._written = path, 0
        self._stored = read_archive(path, "checkpoint") if os.path.exists(os.path.expanduser(path)) else {}

    def sizes(self) -> dict[str, int | None]:
        """The stored run's walkers and replicas, which may have followed from the devices that it had."""
        identity = self._stored.get("identity", {})
        walkers, replicas = identity.get("walkers"), identity.get("replicas")
        return {"walkers": walkers and walkers * replicas, "replicas": replicas}

    def claim(self, system: System, grid: Grid | None, settings: Settings) -> None:
        """Refuse a file that belongs to another run."""
        identity = identity_of(system, grid, settings)
        require_same(self._path, "function", self._stored.get("identity", {}).get("function", "simulate"), "simulate")
        for name, value in identity.items() if self._stored else ():
            pair = [self._stored["identity"].get(name), value]
            if name == "walkers":  # They are stored for each replica.
                pair = ["left out" if count is None else count * settings.replicas for count in pair]
            require_same(self._path, name, *pair)
        self._stored["identity"] = identity

    @property
    def in_float64(self) -> bool | None:
        """Whether the stored run had to use float64; `None` if there is none."""
        return self._stored.get("float64")

    def resumed(self, wells: list[Well], settings: Settings, hardware: Hardware) -> Rounds | None:
        """The stored rounds in these wells, if there are any."""
        stored = self._stored.get(_part(wells[0], settings))
        if stored is None:
            return None
        rounds = Rounds(
            wells, settings, hardware, [_basin(*pair, len(wells), settings) for pair in zip(stored, wells, strict=True)]
        )
        for own, (sampler, basin) in enumerate(zip(rounds.samplers, stored, strict=True)):
            rounds.basins[own] = dataclasses.replace(rounds.basins[own], climb=_climb(basin, sampler))
        self._written = rounds.steps
        return rounds

    def save(self, rounds: Rounds, if_due: bool = False) -> None:
        """When it is due depends on steps and not on the clock, so that several hosts agree."""
        part = _part(rounds.samplers[0].well, rounds.settings)
        unsaved = (rounds.steps - self._written * (part in self._stored)) * rounds.work
        if unsaved <= if_due * min(_STEPS_BETWEEN_WRITES, rounds.steps / 4) or not rounds.climbs:
            return
        basins = []
        for basin, climb in zip(rounds.basins, rounds.climbs, strict=True):
            leaves = jax.tree.leaves(rounds.samplers[0].layout.fetch(climb.replicas))
            basins.append(to_store(dataclasses.replace(basin, climb=dataclasses.replace(climb, replicas=leaves))))
        self._stored |= {"float64": working_dtype() == np.float64, part: basins}
        self._write()
        self._written = rounds.steps

    def save_check(self, rounds: Rounds) -> None:
        check = {"of_steps": rounds.steps, "steps": rounds.other_steps, "result": list(rounds.check)}
        self._stored[_check_part(rounds)] = check
        self._write()

    def restore_check(self, rounds: Rounds) -> bool:
        """Give the rounds their stored check of the step, and say whether there is one for just these."""
        stored = self._stored.get(_check_part(rounds))
        if stored is None or stored["of_steps"] != rounds.steps:
            return False
        rounds.check, rounds.other_steps = StepCheck(*stored["result"]), stored["steps"]
        return True

    def _write(self) -> None:
        if jax.process_index() == 0:
            write_archive(self._path, "checkpoint", self._stored)


def _part(well: Well, settings: Settings) -> str:
    name = "basins" + "".join(f" through {attractor}" for attractor in well.merged)
    return f"{name} after {settings.halvings} halvings" if settings.halvings else name


def _check_part(rounds: Rounds) -> str:
    return f"check of {_part(rounds.samplers[0].well, rounds.settings)}"


def to_store(value: object) -> object:
    """Records as the dicts that an archive holds."""
    if isinstance(value, Grid):
        return {"axes": value.axes, "phases": value.phases, "periodic": value.periodic}
    if isinstance(value, Attractor) and value.kind == "point":
        value = dataclasses.replace(value, x=value.x[:1], t=value.t[:1])
    if dataclasses.is_dataclass(value):
        return {field.name: to_store(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if hasattr(value, "_asdict"):
        return {name: to_store(field) for name, field in value._asdict().items()}
    return type(value)(map(to_store, value)) if isinstance(value, tuple | list) else value


def stored_attractors(stored: Sequence[dict[str, Any]]) -> tuple[Attractor, ...]:
    def whole(fields: dict[str, Any]) -> dict[str, Any]:
        return fields | {name: np.broadcast_to(fields[name], (SAMPLES, *fields[name].shape[1:])) for name in "xt"}

    return tuple(Attractor(**whole(each)) for each in stored)


def _basin(stored: dict[str, Any], well: Well, named: int, settings: Settings) -> Basin:
    plan = stored["plan"] | {"grid": well.grid or Grid(**stored["plan"]["grid"])}
    plan = _from_format_1(plan, stored["terrain"], well, named, settings) if "terrain" in stored else plan
    plan |= {"others": stored_attractors(plan["others"]), "terrain": Terrain(**plan["terrain"])}
    return Basin(Plan(**plan), stored["steps"], stored["earlier"] and Tally(**stored["earlier"]), stored["effort"])


def _from_format_1(
    plan: dict[str, Any], terrain: dict[str, Any], well: Well, named: int, settings: Settings
) -> dict[str, Any]:
    """It had one scheme, and knew other attractors only by their cells."""
    plan = {name: value for name, value in plan.items() if name != "bridge"}
    stepping = (ByIterating if isinstance(well.system, Map) else ByHeun)(well, plan["grid"], Terrain(**terrain))
    plan["bias"] = max(plan.pop("first_order_bias"), stepping.bias(plan["dt"]))
    plan |= {"terrain": terrain, "scheme": stepping.name, "work": 1.0, "walkers": settings.walkers}
    size, sinks = capacity(refined(plan["grid"], plan["refinement"])), np.minimum(plan["sinks"], named + 1)
    return plan | {"named": named, "others": (), "labels": (), "size": size, "sinks": sinks}


def _climb(basin: dict[str, Any], sampler: Sampler) -> Climb:
    stored, like = basin["climb"], sampler.layout.fetch(sampler.begin(0, 1.0).replicas)
    parts = {
        "replicas": sampler.layout.place(jax.tree.unflatten(jax.tree.structure(like), stored["replicas"])),
        "ladder": Ladder(**stored["ladder"] | {"tally": Tally(**stored["ladder"]["tally"])}),
        "stages": tuple(Stage(**stage) for stage in stored["stages"]),
        "found": stored_attractors(stored.get("found", ())),
    }
    projected = sampler.plan.grid.coordinates is not None and sampler.plan.sinks.any()
    if "terrain" in basin and (projected or sampler.well.roots):
        parts["cautions"] = (*stored["cautions"], _OLD_ARRIVALS)
    return Climb(**stored | parts)


def identity_of(system: System, grid: Grid | None, settings: Settings, until: float | None = None) -> dict[str, Any]:
    """What must match. Functions cannot be stored, so their values at some states stand for them."""
    start = np.atleast_2d(np.asarray(system.start, float))
    random = np.random.default_rng(0)
    sizes = (np.abs(start).max() or np.sqrt(settings.D)) * np.geomspace(1e-2, 30, 32)[:, None]
    x = start[0] + sizes * random.standard_normal((32, system.dim))
    local = linearise(system, x, random.random(32) * (until or system.period or 0.0))
    identity: dict[str, Any] = {"kind of model": type(system).__name__, "start": start.tolist()}
    for path, leaf in jax.tree.leaves_with_path(system.params):
        identity["params" + jax.tree_util.keystr(path)] = np.asarray(leaf).tolist()
    identity |= {name: getattr(settings, field) for field, name in _FIXED.items()}
    identity |= {"period": system.period, "calculus": system.calculus, "grid": grid and to_store(grid)}
    identity |= {"drift": local.drift, "noise": local.diffusion[:4], "precision": working_dtype().name}
    identity["bounds"] = None if system.bounds is None else np.asarray(system.bounds).tolist()
    return identity | {"coordinates": None if grid is None else binned(grid, x)}


def require_same(path: PathLike, name: str, stored: Any, given: object) -> None:
    if isinstance(given, np.ndarray):
        scale = np.abs(np.nan_to_num(given, posinf=0, neginf=0)).max(axis=-1, keepdims=True)
        same = np.shape(stored) == given.shape and np.isclose(stored, given, 0, 1e-9 * scale, equal_nan=True).all()
        difference = f"its {name} is another function"
    else:
        same, difference = stored == given, f"its {name} is {stored}, not {given}"
    if not same:
        raise ValueError(
            f"The checkpoint {path} belongs to another run: {difference}. It is unchanged. Repeat that run's "
            "arguments, or give another path."
        )
