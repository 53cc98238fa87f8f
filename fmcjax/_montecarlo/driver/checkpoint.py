"""Rounds on disk, from which they resume exactly, or go deeper or further."""

import dataclasses
import os
from typing import Any

import jax
import numpy as np

from fmcjax._montecarlo.climbing.climb import Climb, Stage
from fmcjax._montecarlo.driver.rounds import Basin, Rounds
from fmcjax._montecarlo.planning.plan import Plan
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.terrain import Terrain
from fmcjax._montecarlo.stage.stitching import Ladder, Tally
from fmcjax._problem.evaluation import binned, linearise
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import System
from fmcjax._results.archive import PathLike, read_archive, write_archive
from fmcjax._support.precision import working_dtype

# Settings that shape the random numbers or the estimate. The depth, the tolerance and the budget may change.
_FIXED = {"D": "D", "key": "key", "dt": "dt", "reinjection": "reinjection", "gap": "level_gap", "margin": "levels"}
_FIXED |= {"replicas": "replicas", "walkers": "walkers", "effort": "effort", "scored": "sensitivities"}
# Writing costs about as much as this many walker-steps, times ten.
_STEPS_BETWEEN_WRITES = 2**28


class Checkpoint:
    def __init__(self, path: PathLike, system: System, grid: Grid | None, settings: Settings) -> None:
        self._path, self._grid, self._written = path, grid, 0
        self._identity = _identity(system, grid, settings)
        self._stored = read_archive(path, "checkpoint") if os.path.exists(os.path.expanduser(path)) else None
        for name, value in self._identity.items() if self._stored else ():
            _require_same(path, name, self._stored["identity"].get(name), value)  # type: ignore[index]

    @property
    def in_float64(self) -> bool | None:
        """Whether the stored run had to use float64; `None` if there is none."""
        return None if self._stored is None else self._stored["float64"]

    def basins(self) -> list[Basin]:
        """What was stored, without the climbs."""
        return [_basin(stored, self._grid) for stored in self._stored["basins"]] if self._stored else []

    def resume(self, rounds: Rounds) -> None:
        """Give rounds that were built from `basins` their climbs."""
        for own, stored in enumerate(self._stored["basins"] if self._stored else ()):
            sampler, climb = rounds.samplers[own], stored["climb"]
            like = sampler.layout.fetch(sampler.begin(0, 1.0).replicas)
            replicas = sampler.layout.place(jax.tree.unflatten(jax.tree.structure(like), climb["replicas"]))
            ladder = Ladder(**climb["ladder"] | {"tally": Tally(**climb["ladder"]["tally"])})
            stages = tuple(Stage(**stage) for stage in climb["stages"])
            climb = Climb(**climb | {"ladder": ladder, "replicas": replicas, "stages": stages})
            rounds.basins[own] = dataclasses.replace(rounds.basins[own], climb=climb)
        self._written = rounds.steps if self._stored else 0

    def save(self, rounds: Rounds, if_due: bool = False) -> None:
        """When it is due depends on steps and not on the clock, so that several hosts agree."""
        unsaved = (rounds.steps - self._written) * rounds.system.dim
        due = min(_STEPS_BETWEEN_WRITES * rounds.settings.power, rounds.steps / 4) if if_due else 0
        if unsaved <= due or not rounds.climbs:
            return
        layout = rounds.samplers[0].layout
        basins = []
        for basin, climb in zip(rounds.basins, rounds.climbs, strict=True):
            leaves = jax.tree.leaves(layout.fetch(climb.replicas))
            basins.append(_plain(dataclasses.replace(basin, climb=dataclasses.replace(climb, replicas=leaves))))
        if jax.process_index() == 0:
            contents = {"identity": self._identity, "float64": working_dtype() == np.float64, "basins": basins}
            write_archive(self._path, "checkpoint", contents)
        self._written = rounds.steps


def _plain(value: object) -> object:
    """Records as the dicts that an archive holds."""
    if isinstance(value, Grid):
        return {"axes": value.axes, "phases": value.phases, "periodic": value.periodic}
    if dataclasses.is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if hasattr(value, "_asdict"):
        return {name: _plain(field) for name, field in value._asdict().items()}
    return type(value)(map(_plain, value)) if isinstance(value, tuple | list) else value


def _basin(stored: dict[str, Any], grid: Grid | None) -> Basin:
    stored["plan"].pop("bridge", None)  # Format 1 kept it, though it follows from the rest.
    plan = Plan(**stored["plan"] | {"grid": grid or Grid(**stored["plan"]["grid"])})
    earlier = stored["earlier"] and Tally(**stored["earlier"])
    return Basin(**dict(stored, plan=plan, terrain=Terrain(**stored["terrain"]), earlier=earlier, climb=None))


def _identity(system: System, grid: Grid | None, settings: Settings) -> dict[str, Any]:
    """What must match. Functions cannot be stored, so their values at some states stand for them."""
    start = np.atleast_2d(np.asarray(system.start, float))
    random = np.random.default_rng(0)
    sizes = (np.abs(start).max() or np.sqrt(settings.D)) * np.geomspace(1e-2, 30, 32)[:, None]
    x = start[0] + sizes * random.standard_normal((32, system.dim))
    local = linearise(system, x, random.random(32) * (system.period or 0.0))
    identity: dict[str, Any] = {"kind of model": type(system).__name__, "start": start.tolist()}
    for path, leaf in jax.tree.leaves_with_path(system.params):
        identity["params" + jax.tree_util.keystr(path)] = np.asarray(leaf).tolist()
    identity |= {name: getattr(settings, field) for field, name in _FIXED.items()}
    identity |= {"period": system.period, "calculus": system.calculus, "grid": grid and _plain(grid)}
    identity |= {"drift": local.drift, "noise": local.diffusion[:4], "precision": working_dtype().name}
    return identity | {"coordinates": None if grid is None else binned(grid, x)}


def _require_same(path: PathLike, name: str, stored: Any, given: object) -> None:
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
