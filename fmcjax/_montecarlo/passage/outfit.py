"""A climber for a course: its step, its walkers and its bins."""

import dataclasses
import math

import numpy as np

from fmcjax._montecarlo.climbing.replicas import choose_layout
from fmcjax._montecarlo.passage.climber import Climber
from fmcjax._montecarlo.passage.course import MANY_ATTRACTORS, Course, Destination
from fmcjax._montecarlo.passage.findings import Findings
from fmcjax._montecarlo.passage.mesh import Mesh, measure
from fmcjax._montecarlo.passage.stepper import Stepper, terrain_along
from fmcjax._montecarlo.planning.plan import Plan, choose_walkers
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.terrain import Terrain
from fmcjax._montecarlo.planning.time_step import check_affordable
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._montecarlo.stage.scores import count_parameters

ROUGH_REPLICAS = 2
_ROOM = 2**10  # Bins for attractors.
_MOST_SUMS = 2**27
_OUTSIDE, _LOST = 3.0, 1e4  # Where infinity begins, in extents of the scouts' cloud: if any ran away, and if none did.
_JUST_BEYOND = 1.25  # The same in those of the nearest attractors, where there is no end of them.


class Outfitter:
    """It remembers the last plan, and keeps to that where it can, so that little is compiled again."""

    def __init__(self) -> None:
        self._compiled: Plan | None = None

    def climber(
        self, stepper: Stepper, stream: tuple[int, ...], findings: Findings | None, mesh: Mesh, terrain: Terrain
    ) -> Climber:
        """It runs few replicas, as a survey does."""
        course, well, grid, compiled = stepper.course, stepper.course.well, mesh.grid, self._compiled
        # A step that is too long for another attractor bounces off it, so that no walker is seen to arrive.
        beyond = max((course.landmarks.at(n, well.D).fastest_rate for n in course.others), default=0.0)
        rates = {"curvature": max(terrain.curvature, beyond**2), "fastest": max(terrain.fastest, beyond / 2)}
        terrain = terrain._replace(exit_gain=terrain.gain_rate * (course.sets is not None), **rates)  # type: ignore[arg-type]
        if compiled is not None and compiled.fineness:  # What was seen once is there still, however seldom it is met.
            stepper = stepper.divided()
        scheme, arrivals = compiled.scheme if compiled else None, findings.arrivals if findings else None
        steps = stepper.steps(well, terrain, mesh.phases or 1, mesh.edges, scheme, arrivals)
        stepping, dt, bias, fineness = steps.step
        relaxation = max(well.attractor.relaxation_time, terrain.return_time / 2)
        walkers = choose_walkers(well.system.dim, relaxation / dt, steps.step.work, compiled)
        check_affordable(well.attractor.relaxation_time, steps.step, walkers, stepper.settings)
        needed = course.bins(Destination("attractor", _ROOM), binning.used(grid)).start
        size = 4 ** math.ceil(math.log(max(needed, 2**12), 4))
        _check_room(course, stepper.settings, size)
        x, local = well.samples
        normals = measure(mesh.guidance.guide, x, well.attractor.t[:: len(well.attractor.t) // len(x)])[1]
        spreading = np.mean(np.sum(normals @ local.diffusion * normals, axis=2), axis=0) * stepping.scheme.continuous
        self._compiled = plan = Plan(
            grid=grid,
            refinement=(1,) * len(grid.shape),
            dt=dt,
            named=0,
            others=(),
            labels=(),
            sinks=np.zeros(grid.shape, np.int16),
            size=size,
            diffusion=well.D * dt * spreading / grid.widths**2,
            relaxation_time=relaxation,
            terrain=terrain,
            scheme=stepping.name,
            bias=bias,
            work=max(steps.step.work + mesh.guidance.work, 1.0),
            walkers=walkers,
            fineness=fineness,
        )
        parts = (plan, stepper.settings, choose_layout(), stream)
        climber = Climber.on(course, mesh, steps, _reach(course, findings), *parts)
        return dataclasses.replace(climber, running=ROUGH_REPLICAS)


def first_terrain(mesh: Mesh, findings: Findings, depth: float) -> Terrain:
    """The climb is taken to be half as fast as in a parabolic well."""
    (cold, trips), well = findings.cold, findings.scouts.course.well
    x, t = cold.sample(trips, 128)
    normals, sigma = measure(mesh.guidance.guide, x, t)[1], np.where(mesh.sigma > 0, mesh.sigma, np.inf)
    spreading = np.mean(np.sum(normals @ well.samples[1].diffusion.mean(axis=0) * normals, axis=2), axis=0)
    rate = max(np.max(well.D * spreading / sigma**2), 1 / well.attractor.relaxation_time)
    x, t = findings.scouts.sample(findings.escapes, 128)
    return terrain_along(well, depth, x, t, depth * rate / 2, normals[0])


def _reach(course: Course, findings: Findings | None) -> np.ndarray:
    well, origin = course.well, course.well.attractor.centre

    def extent(*states: np.ndarray) -> np.ndarray:
        return np.abs(well.attractor.across(np.concatenate(states)) - origin).max(axis=0)

    own = extent(well.attractor.x, origin[None] + well.width)
    if findings is not None:
        arrivals = findings.escapes.x[findings.scouts.arrived(findings.escapes), -1]
        own = np.maximum(own, extent(findings.calm.x.reshape(-1, len(origin)), arrivals))
    others = [extent(each.x[::16]) for each in course.landmarks.attractors]
    whole = np.max([own, *others], axis=0)
    if findings is None or course.home is None:
        reach = _LOST**2 * whole
    elif findings.runaway and course.has_endless_destinations:
        others.sort(key=lambda each: np.linalg.norm(each / np.where(own > 0, own, np.inf)))
        reach = np.maximum(_OUTSIDE * own, _JUST_BEYOND * np.max(others[:MANY_ATTRACTORS], axis=0))
    else:
        reach = (_OUTSIDE if findings.runaway else _LOST) * whole
    return np.where(whole > 0, reach, np.inf)


def _check_room(course: Course, settings: Settings, size: int) -> None:
    parameters = count_parameters(course.well.system, settings.scored)
    if (sums := parameters * size * settings.replicas) > _MOST_SUMS:
        raise ValueError(f"Derivatives in {parameters} parameters need {sums:.2g} sums, too many. Take fewer.")
