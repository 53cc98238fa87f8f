"""Where along a level line the walkers cross it: measured, and by the paper's analytic rule."""

import dataclasses
from typing import Any

import contourpy
import jax
import numpy as np
from scipy import spatial

from fmcjax._montecarlo.climbing.next_level import GAP, GivenContours
from fmcjax._montecarlo.climbing.replicas import choose_layout
from fmcjax._montecarlo.climbing.sampler import Sampler
from fmcjax._montecarlo.options import key_words
from fmcjax._montecarlo.planning.plan import make_plan
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.terrain import gaussian_terrain
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.reinjection.level_lines import Analytic, Uniform, level_line_points
from fmcjax._montecarlo.stage.pool import Pool
from fmcjax._noiseless.basins import named_attractors, other_attractors
from fmcjax._noiseless.degenerate import at_noise
from fmcjax._problem.consistency import as_they_are, check_problem
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import Model, System
from fmcjax._results.landscape import Landscape
from fmcjax._support.checks import positive_number, warn, whole_number

_STREAM = 3


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class ReinjectionProbability:
    """How often each stretch of a level line is crossed, per unit length (or time, with a drive), with a mean of 1.

    Attributes:
        points: The middle of each stretch, `(x, y)` or `(x, t)`, in order along each branch of the line.
        branch: Which branch each belongs to.
        length: Each stretch's share of the line.
        measured: From the simulation, with its error in `measured_stderr`.
        analytic: From the paper's rule for small steps, `|σᵀ n|` with `n` the normal.
        dt: The time step that was measured with.
        converged: Whether the climb to the line succeeded.

    >>> import jax, fmcjax as fmc
    >>> model, grid = fmc.models.driven_duffing(), fmc.Grid([(-1.6, -0.4, 60)], phases=32)
    >>> theory = fmc.solve_hamiltonian(model, grid).landscape(0.01)
    >>> line = fmc.reinjection_probability(model, theory, 0.03, key=jax.random.key(0), effort=1e6)
    >>> sorted(set(line.branch.tolist())), round(float(line.length @ line.measured), 3)  # One on each side of the well.
    ([0, 1], 1.0)
    """

    points: np.ndarray
    branch: np.ndarray
    length: np.ndarray
    measured: np.ndarray
    measured_stderr: np.ndarray
    analytic: np.ndarray
    dt: float
    converged: bool


def reinjection_probability(
    model: Model,
    landscape: Landscape,
    phi: float,
    *,
    key: jax.Array,
    dt: float | None = None,
    stretches: int = 48,
    effort: float = 8e6,
) -> ReinjectionProbability:
    """Measure the reinjection location probability along the line `Φ = phi` of a planar or a driven landscape.

    It climbs the landscape's own smooth level lines up to that one, with `effort` walker-steps a stage, and sorts the
    outward crossings into about `stretches` parts of the line. The landscape may come from any solver.

    >>> import jax, jax.numpy as jnp, fmcjax as fmc
    >>> model = fmc.Model(lambda x, t, _: jnp.array([x[1], -x[0] - x[1]]), [0, 0], noise=[0, 1])
    >>> exact = fmc.solve_hamiltonian(model, fmc.Grid([(-0.6, 0.6, 60)] * 2)).landscape(0.01)
    >>> line = fmc.reinjection_probability(model, exact, 0.03, key=jax.random.key(0), effort=1e6)
    >>> bool(line.measured.max() > 3 * line.measured.min())  # Noise on the velocity crosses the line unevenly.
    True
    """
    if not isinstance(landscape, Landscape) or len(landscape.grid.shape) != 2 or not isinstance(model, Model):
        raise TypeError("reinjection_probability needs a Model and its Landscape on two axes, or one axis and phases.")
    grid, D = landscape.grid, landscape.D
    model, grid = as_they_are(model, grid)
    check_problem("reinjection_probability", model, grid)
    if (model.period is None) != (grid.phases is None):
        raise ValueError("The level lines of a driven model move, so the landscape needs one axis and phases.")
    level, stretches = positive_number("phi", phi) / D, whole_number("stretches", stretches, 2)
    depth = np.asarray(landscape.phi, float) / D
    if not level < np.nanmax(depth):
        raise ValueError(f"phi={phi} is above the landscape, which is known up to {np.nanmax(depth) * D:.4g}.")
    depth = np.nan_to_num(depth, nan=np.nanmax(depth) + 1)

    settings = Settings(D, key_words(key), level, dt and positive_number("dt", dt))
    well = Well(model, at_noise(model, named_attractors(model, grid)[0], D, grid), D, grid)
    Analytic().check(well, grid, ())
    terrain = gaussian_terrain(well, grid, level)._replace(jumps=np.zeros(2))
    plan = make_plan(
        well, grid, [well.attractor, *other_attractors(model, grid, [well.attractor])], 1, terrain, settings
    )
    lines = GivenContours(depth=plan.flat(np.repeat(depth, plan.refinement[-1], axis=-1), 0))
    sampler = dataclasses.replace(Sampler.of(well, settings, plan, choose_layout(), (0, _STREAM)), contours=lines)
    climb = sampler.begin(0, whole_number("effort", effort))
    for rung in np.linspace(0, level, int(np.ceil(level / GAP)) + 1)[1:]:
        climb = climb if climb.trouble else sampler.rise(climb, rung, climb.effort)
    if climb.trouble:
        warn(climb.trouble)

    vertices, stretch, branch = _stretches(depth, level, stretches)
    nearest = spatial.KDTree(vertices)

    def shares(points: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        totals = np.bincount(stretch[nearest.query(points)[1]], weights, len(branch))
        return totals / max(totals.sum(), 1e-300)

    points, slope = level_line_points(grid, depth, level, 2**21, np.random.default_rng(0))
    crossed = np.array(
        [shares(_in_cells(sampler, grid, replica.pool)) for replica in sampler.layout.fetch(climb.replicas)]
    )
    length, analytic = (
        shares(points, rule.weights(slope, well.samples[1].diffusion[0])) for rule in (Uniform, Analytic)
    )
    kept = length > 0
    middles = vertices[np.searchsorted(stretch, np.arange(len(branch))) + np.bincount(stretch) // 2]
    origin, unit = _frame(grid, model)
    measured = crossed[:, kept] / length[kept]
    return ReinjectionProbability(
        points=(origin + middles * unit)[kept],
        branch=branch[kept],
        length=length[kept],
        measured=measured.mean(axis=0),
        measured_stderr=measured.std(axis=0, ddof=1) / np.sqrt(len(measured)),
        analytic=analytic[kept] / length[kept],
        dt=plan.dt,
        converged=not climb.trouble,
    )


def _frame(grid: Grid, model: System) -> tuple[np.ndarray, np.ndarray]:
    """The low corner and the size of a cell, with time as the second axis of a driven grid."""
    low = np.array(grid.axes)[:, 0]
    if grid.phases is None:
        return low, grid.widths
    return np.append(low, 0), np.append(grid.widths, model.period / grid.phases)


def _in_cells(sampler: Sampler, grid: Grid, pool: Pool) -> np.ndarray:
    rows = np.arange(int(pool.size))
    x, t = pool.states.on_host(rows[~sampler.absorbing[pool.states.bin[rows]]], sampler.plan.dt)
    origin, unit = _frame(grid, sampler.well.system)
    return ((x if grid.phases is None else np.column_stack([x, t])) - origin) / unit


def _stretches(depth: np.ndarray, level: float, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Close-set points on the line, in cells, the stretch that each belongs to, and each stretch's branch."""
    first, second = (np.arange(n) + 0.5 for n in depth.shape)
    lines: Any = contourpy.contour_generator(first, second, depth.T, line_type="Separate").lines(level)
    arcs = [np.append(0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1))) for line in lines]
    total, per_stretch = sum(arc[-1] for arc in arcs), 64
    vertices, branch = [], []
    for index, (line, arc) in enumerate(zip(lines, arcs, strict=True)):
        parts = max(1, round(count * arc[-1] / total))
        along = (np.arange(parts * per_stretch) + 0.5) / (parts * per_stretch) * arc[-1]
        vertices.append(np.column_stack([np.interp(along, arc, column) for column in line.T]))
        branch += [index] * parts
    return np.concatenate(vertices), np.repeat(np.arange(len(branch)), per_stretch), np.array(branch)
