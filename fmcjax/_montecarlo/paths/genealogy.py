"""Whole trajectories, joined across the stages.

A climb of its own notes, for each state in each pool, which state of the pool before it began from, and which
walker carried it during which steps. Nothing else is stored: kicks are addressed by step and walker, so the chosen
lines of descent can be played again.
"""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike
from scipy.special import softmax

from fmcjax._montecarlo.climbing.climb import Climb
from fmcjax._montecarlo.climbing.sampler import OnStage, Sampler
from fmcjax._montecarlo.paths.replay import Segments, replay
from fmcjax._montecarlo.planning.plan import fit_for
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._montecarlo.stage.arrival import Target
from fmcjax._montecarlo.stage.kernel import shared_draws
from fmcjax._montecarlo.stage.pool import Pool
from fmcjax._noiseless.attractor import Attractor
from fmcjax._problem.evaluation import at_each
from fmcjax._problem.functions import checked_snapshot
from fmcjax._problem.model import Map, System
from fmcjax._results.landscape import Landscape
from fmcjax._results.paths import PathEnsemble
from fmcjax._support.checks import whole_number
from fmcjax._support.precision import cast
from fmcjax._support.types import UserFunction

_STREAM = 2
_MOST_PATHS = 2**15
_WORK = 2**23  # Of a stage.


class Generation(NamedTuple):
    """Some of the states in one replica's pool, and how each came about."""

    x: np.ndarray
    tick: np.ndarray
    parent: np.ndarray  # Its row in the generation before.
    walker: np.ndarray
    born: np.ndarray
    end: np.ndarray
    key: np.ndarray

    def rows(self, index: np.ndarray) -> "Generation":
        return Generation(*(column[index] for column in self))


def check_paths(
    system: System, attractor: Attractor, paths: object, target: UserFunction | None
) -> tuple[int | None, UserFunction | None]:
    """The number of paths, and their target as it is now."""
    if paths is None:
        if target is not None:
            raise ValueError("paths_to says where paths end, so also say how many: paths=256, for example.")
        return None, None
    if target is not None:
        target = checked_snapshot("paths_to", "(x, t)", target, np.zeros(system.dim), 0.0)
        if target.shape != ():
            raise ValueError("paths_to must return one truth value, such as x[0] > 0, and not an array.")
        if np.any(at_each(target, attractor.x, attractor.t % (system.period or 1.0))):
            raise ValueError(f"paths_to is already true on {attractor}. Give a region away from it.")
    return checked_count(system, paths), target


def checked_count(system: System, paths: object) -> int | None:
    if paths is None:
        return None
    count = whole_number("paths", paths)
    if count > _MOST_PATHS:
        raise ValueError(f"paths can be at most {_MOST_PATHS}, got {count}. Repeat the run with other keys for more.")
    if isinstance(system, Map):
        raise ValueError("paths needs a Model, since a Map's kicks are tilted. optimal_path gives a Map's likeliest.")
    return count


def sample_paths(
    main: Sampler, after: Climb, result: Landscape, count: int, target: UserFunction | None, on_stage: OnStage
) -> tuple[Landscape, tuple[str, ...]]:
    """The result with its paths, and any reasons to doubt them."""
    settings = dataclasses.replace(main.settings.measured(), scored=(), traced=True)
    plan = fit_for(main.well, main.plan, settings)
    sampler = Sampler.of(main.well, settings, plan, main.layout, (main.stream[0], _STREAM))
    goal = main.plan.exits >= 0 if target is None else np.arange(len(main.absorbing)) == binning.ARRIVED
    sampler = dataclasses.replace(sampler, goal=goal, arrivals=() if target is None else (Target(target),))
    first = sampler.begin(0, max(_WORK / sampler.plan.work, after.effort / 4), after)
    climb, lines = lines_of_descent(sampler, first, sampler.to_goal(first, 8 * count), on_stage)
    paths, doubts = ensemble(sampler, climb, lines, count, result.log_density.dtype)
    changes = {"steps": (result.steps or 0) + climb.steps, "converged": result.converged and paths is not None}
    return dataclasses.replace(result, paths=paths, messages=(*doubts, *result.messages), **changes), doubts  # type: ignore[arg-type]


def ensemble(
    sampler: Sampler, climb: Climb, lines: list[list[Generation]], count: int, dtype: DTypeLike
) -> tuple[PathEnsemble | None, tuple[str, ...]]:
    """About `count` of the lines that end in the last pools, played again, and any reasons to doubt them."""
    share = -(-count // sampler.settings.replicas)
    if climb.trouble or not any(len(line[-1].x) for line in lines):
        return None, (f"No paths were found. {climb.trouble or 'No walker reached their target.'}",)

    chosen, random = [], np.random.default_rng(sampler.keys(climb).ravel())
    for line in lines:
        chosen.append(random.permutation(len(line[-1].x))[:share])
    replica = np.repeat(np.arange(len(lines)), [len(rows) for rows in chosen])
    weights = softmax(np.asarray(climb.ladder.log_weight, float)[replica] - np.log(np.bincount(replica)[replica]))
    stages: list[Segments] = []
    for age in range(len(lines[0]) - 1, 0, -1):
        ends = [line[age].rows(rows) for line, rows in zip(lines, chosen, strict=True)]
        chosen = [end.parent for end in ends]
        starts = [line[age - 1].rows(rows) for line, rows in zip(lines, chosen, strict=True)]
        start, end = (Generation(*map(np.concatenate, zip(*part, strict=True))) for part in (starts, ends))
        stages.insert(
            0, Segments(start.x, start.tick, end.x, end.tick, end.key, end.walker, end.born, end.end - end.born)
        )
    paths = replay(sampler, stages, weights, replica)
    arrays = {name: value for name, value in vars(paths).items() if isinstance(value, np.ndarray)}
    paths = dataclasses.replace(paths, **jax.device_put(cast(arrays, dtype)))
    doubts = () if paths.converged else ("Some paths have gaps: the motion is too chaotic to be played again exactly.",)
    return paths, doubts


def lines_of_descent(
    sampler: Sampler, first: Climb, stages: Iterable[Climb], on_stage: OnStage
) -> tuple[Climb, list[list[Generation]]]:
    """The climb after its last stage, and each replica's generations."""
    climb = first
    lines = [[_generation(replica.pool, np.zeros(2), 1)] for replica in sampler.layout.fetch(climb.replicas)]
    for climb in stages:
        keys = sampler.keys(climb, -1)
        for line, replica, key in zip(lines, sampler.layout.fetch(climb.replicas), keys, strict=True):
            line.append(_generation(replica.pool, key, len(line[-1].x)))
            _prune(line)
        on_stage()
    return climb, lines


def _generation(pool: Pool, key: np.ndarray, parents: int) -> Generation:
    x, tick = pool.states.on_host(np.arange(int(pool.size)), 1.0)
    parent, walker, born, end = descent(pool, key, parents)
    return Generation(x, tick, parent, walker, born, end, np.broadcast_to(key, (len(x), 2)))


def descent(pool: Pool, key: np.ndarray, parents: int) -> tuple[np.ndarray, ...]:
    """For each state of a pool: its row among the `parents`, its walker, and the steps of its birth and crossing."""
    size = int(pool.size)
    end, walker, born = (np.asarray(column)[:size] for column in jax.tree.leaves((pool.address, pool.states.born)))
    offsets = np.asarray(_shared_draws(key.astype(np.uint32), pool.states.born, np.int32(parents))[0])[:size]
    return (offsets + walker) % max(parents, 1), walker, born, end


_shared_draws = jax.jit(shared_draws)


def _prune(line: list[Generation]) -> None:
    """Forget the states that have no descendants left. Few survive, so the memory stays that of a few pools."""
    for age in range(len(line) - 1, 0, -1):
        kept, parent = np.unique(line[age].parent, return_inverse=True)
        if len(kept) == len(line[age - 1].x):
            break
        line[age], line[age - 1] = line[age]._replace(parent=parent), line[age - 1].rows(kept)
