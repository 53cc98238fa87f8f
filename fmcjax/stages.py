"""The sampler's pure steps, for people who build their own loop. They work under `jit`, `vmap` and `lax.scan`.

`simulate` runs these same steps, and also chooses the time step, refines the grid, finds other attractors and checks
the result. Here all that is the caller's to do: the grid must hold one basin, and resolve Φ to a few D a cell.

>>> import jax, jax.numpy as jnp, fmcjax as fmc
>>> grid = fmc.Grid([(-1.6, 0.4, 100)])
>>> def climb(D, key):
...     def stage(state, key):
...         return stitch(state, run_stage(state, key, steps=512), level_gap=2 * D)
...     first, rest = jax.random.split(key)
...     state = start(fmc.models.double_well(), grid, D=D, dt=0.02, key=first, replicas=4)
...     state, pieces = jax.lax.scan(stage, state, jax.random.split(rest, 14))
...     return log_density(state)[0]
>>> D = jnp.array([0.01, 0.02])
>>> result = jax.jit(jax.vmap(climb, (0, None)))(D, jax.random.key(0))
>>> barrier = D * (result[:, 30] - result[:, 80])  # From x = −1 to x = 0, where escape halves the density.
>>> bool(jnp.allclose(barrier, 0.25 + D * jnp.log(2), atol=0.01))
True

With `sensitivities=True` in `start`, `jax.grad` and `jax.jvp` go through `log_density` too, in the model's `params`.
"""

import dataclasses
import functools
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._montecarlo.planning.cells import check_size, refined
from fmcjax._montecarlo.planning.confinement import confine, edge_planes
from fmcjax._montecarlo.planning.obstacles import Probes
from fmcjax._montecarlo.planning.roots import find_roots
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._montecarlo.stage import steps as _steps
from fmcjax._montecarlo.stage import stitching
from fmcjax._montecarlo.stage.arrival import linear_part
from fmcjax._montecarlo.stage.boundaries import Confinement
from fmcjax._montecarlo.stage.kernel import BLOCK, Schedule
from fmcjax._montecarlo.stage.levels import CellLevels
from fmcjax._montecarlo.stage.pool import Replica
from fmcjax._montecarlo.stage.process import Process, make_process
from fmcjax._montecarlo.stage.refill import Refill
from fmcjax._montecarlo.stage.runge_kutta import Heun, SteadyKick
from fmcjax._montecarlo.stage.scores import count_parameters
from fmcjax._montecarlo.stage.steps import Task, make_schedule, run_stacked, walkers_in_each
from fmcjax._montecarlo.stage.stitching import Counts
from fmcjax._montecarlo.variation import Variation, Varying
from fmcjax._problem.closures import without_closures
from fmcjax._problem.consistency import as_they_are, check_variables
from fmcjax._problem.grid import Grid, as_given
from fmcjax._problem.model import Model, System
from fmcjax._support.checks import is_traced, positive_number, whole_number
from fmcjax._support.host import transforms
from fmcjax._support.precision import cast, float64_on_host, working_dtype
from fmcjax._support.types import AnyArray, Scalar, Tree

__all__ = ["Stage", "State", "log_density", "run_stage", "start", "stitch"]

# A stage gives up on excursions that last this many times longer than its injection.
_PATIENCE = 100


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """All that a climb carries from stage to stage. It is a pytree of device arrays, of fixed shapes.

    >>> import jax, fmcjax as fmc
    >>> state = start(fmc.models.double_well(), fmc.Grid([(-1.6, 0.4, 50)]), D=0.02, dt=0.02, key=jax.random.key(0))
    >>> float(state.level), bool(state.converged)
    (0.0, True)
    """

    grid: Grid = dataclasses.field(metadata={"static": True})
    _process: Process
    _ladder: stitching.Ladder
    _replicas: Replica
    _table: Array
    _sound: Array
    _variation: Variation | None = None

    @property
    def level(self) -> Array:
        """The value of Φ from which the next stage reinjects; 0 before the first, which is plain Monte Carlo."""
        return self._process.scheme.D * self._ladder.level

    @property
    def converged(self) -> Array:
        """False once a walker has blown up or been trapped, or a replica has failed to cross a level."""
        return self._sound


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stage:
    """What `run_stage` gives to `stitch`.

    Attributes:
        counts: Each replica's histogram, of shape `(replicas, *grid.shape)`.
        steps: The walker-steps that each replica took.

    >>> import jax, fmcjax as fmc
    >>> state = start(fmc.models.double_well(), fmc.Grid([(-1.6, 0.4, 50)]), D=0.02, dt=0.02, key=jax.random.key(0))
    >>> run_stage(state, jax.random.key(1), steps=64).counts.shape
    (16, 50)
    """

    counts: Array
    steps: Array
    _counts: Counts
    _replicas: Replica


def start(
    model: Model,
    grid: Grid,
    *,
    D: Scalar,
    dt: Scalar,
    key: Array,
    level_gap: Scalar | None = None,
    warm_up: int = 1024,
    walkers: int = 8192,
    replicas: int = 16,
    sensitivities: bool = False,
) -> State:
    """Release walkers at `model.start`, let them settle for `warm_up` steps, and find the first level.

    That level lies `level_gap` above the minimum of Φ; `2 * D` by default. `walkers` are shared among the replicas.
    With a drive, `dt` is lowered to divide a phase cell.

    With `sensitivities`, the walkers carry a score for every real number in `params`, and `log_density` has
    derivatives in those that push along the noise. Any other is an error that names it. A score remembers the whole
    run, so a needlessly long warm-up or first stage adds to its noise.

    >>> import jax, fmcjax as fmc
    >>> state = start(fmc.models.double_well(), fmc.Grid([(-1.6, 0.4, 50)]), D=0.02, dt=0.02, key=jax.random.key(0))
    >>> state.grid.shape
    (50,)
    """
    if not isinstance(model, Model) or model.start.ndim != 1:
        raise TypeError("stages needs a Model with one state in start. For a Map or several attractors use simulate.")
    model, grid = as_they_are(model, grid)
    check_variables(grid, model.dim)
    if grid.phases is not None and model.period is None:
        raise ValueError("The grid has phases, so the model needs a period.")
    check_size(model, grid)
    D, dt = (value if is_traced(value) else positive_number(name, value) for name, value in (("D", D), ("dt", dt)))
    replicas = whole_number("replicas", replicas, 2)
    walkers, warm_up = walkers_in_each(whole_number("walkers", walkers), replicas), whole_number("warm_up", warm_up)
    gap = 2 * D if level_gap is None else level_gap
    if not isinstance(sensitivities, bool | np.bool_):
        raise TypeError(f"sensitivities must be True or False, got {sensitivities!r}. jax.grad picks the parameters.")
    scored: tuple[int, ...] = ()
    variation = None
    if sensitivities:
        model = without_closures(model)
        scored = _real_leaves(model)
        solver = Varying(scored, functools.partial(_probes, grid=grid))
        variation = transforms.solve(solver, {"model": model, "D": D, "dt": dt})
        model, D, dt, gap = jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, (model, D, dt, gap))
    numbers = cast(model, working_dtype()), D, dt, key, gap, warm_up, _confined(model, grid)
    state = _start(*numbers, grid, walkers, replicas, scored)
    return dataclasses.replace(state, grid=as_given(grid), _variation=variation)


@jax.jit
def run_stage(state: State, key: Array, steps: Scalar = 2048) -> Stage:
    """Reinject for `steps` steps of each walker, then follow the last excursions to their end.

    The first stage has no inside set, so it is plain Monte Carlo. A replica reinjects for 2³⁰ walker-steps at most.

    >>> import jax, fmcjax as fmc
    >>> state = start(fmc.models.double_well(), fmc.Grid([(-1.6, 0.4, 50)]), D=0.02, dt=0.02, key=jax.random.key(0))
    >>> int(run_stage(state, jax.random.key(1), steps=64).steps.sum()) // 8192
    64
    """
    plain, length = ~state._ladder.inside.any(), BLOCK * jnp.ceil(steps / BLOCK)
    return _run(
        state,
        key,
        make_schedule(state._replicas.walkers.number, plain, plain, 0, steps, ~plain * _PATIENCE * length),
        True,
    )


@jax.jit
def stitch(state: State, stage: Stage, level_gap: Scalar | None = None) -> tuple[State, Array]:
    """Add a stage to the estimate, move up one level, and set the next `level_gap` higher: `2 * D` by default.

    Returns the new state, and the stage's own piece of Φ, in place, with NaN where it has no counts.

    >>> import jax, fmcjax as fmc
    >>> state = start(fmc.models.double_well(), fmc.Grid([(-1.6, 0.4, 50)]), D=0.02, dt=0.02, key=jax.random.key(0))
    >>> state, piece = stitch(state, run_stage(state, jax.random.key(1), steps=64))
    >>> round(float(state.level), 3), piece.shape
    (0.04, (50,))
    """
    D, counts = state._process.scheme.D, stage._counts
    trapped = state._ladder.inside.any() & counts.unfinished.any()
    state, piece = _stitched(state, stage, 2 * D if level_gap is None else level_gap, advance=True)
    state = dataclasses.replace(state, _sound=state._sound & ~trapped & counts.crossings.all())
    log_piece, (tilt, known) = _on_grid(state, piece.log_probability), _tilt(state)
    peak = jnp.argmin(_on_grid(state, state._ladder.depth))
    return state, -D * jnp.where(jnp.isfinite(log_piece) & known, log_piece + tilt - tilt.ravel()[peak], jnp.nan)


@jax.jit
def log_density(state: State) -> tuple[Array, Array]:
    """The estimate so far and its standard error, NaN where unknown. To `jax.grad` the error is a constant.

    >>> import jax, fmcjax as fmc
    >>> state = start(fmc.models.double_well(), fmc.Grid([(-1.6, 0.4, 50)]), D=0.02, dt=0.02, key=jax.random.key(0))
    >>> value, stderr = log_density(state)
    >>> round(float(value[15]), 1)  # At the bottom of the well.
    1.3
    """
    rows, (tilt, known) = _on_grid(state, state._ladder.tally.log_probability()), _tilt(state)
    error = stitching.jackknife_error(stitching.normalised(state.grid, rows))
    value = stitching.normalised(state.grid, rows[-1:] + tilt)[0]
    return jnp.where(jnp.isfinite(error) & known, value, jnp.nan), jnp.where(known, error, jnp.nan)


@functools.partial(jax.jit, static_argnums=(7, 8, 9, 10))
def _start(
    model: Model,
    D: Scalar,
    dt: Scalar,
    key: Array,
    gap: Scalar,
    warm_up: Array,
    ends: tuple[AnyArray, Confinement],
    grid: Grid,
    walkers: int,
    replicas: int,
    scored: tuple[int, ...],
) -> State:
    x, t = model.start[None], jnp.zeros(1)
    if model.period is not None:
        cell = model.period / (grid.phases or 1)
        dt = cell / jnp.ceil(cell / dt - 1e-4)
        # Walkers start at all phases, so that each phase is sampled alike.
        x, t = jnp.tile(x, (walkers, 1)), jnp.arange(walkers) / walkers * model.period
    inner = _with_phases(grid, model)
    size = binning.capacity(inner, parameters=count_parameters(model, scored))
    process = make_process(SteadyKick if callable(model.noise) else Heun, model, inner, D, dt, *ends, size, scored)
    ladder, replica = _steps.start(process, x, t, walkers, replicas)
    ladder, table = stitching.raise_level(ladder, _absorbing(inner, size), ladder.depth, ladder.level)
    stacked = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (replicas, *leaf.shape)), replica)
    state = State(grid, process, ladder, stacked, table, jnp.bool_(True))
    trial = _run(state, key, make_schedule(walkers, True, True, warm_up, 4 * BLOCK, 0), advance=False)
    return _stitched(state, trial, gap, advance=False)[0]


def _confined(model: Model, grid: Grid) -> tuple[AnyArray, Confinement]:
    """The grid's linear part, and what walls and roots do. Roots are found only in a model that is not traced."""
    size = _extent(model, grid) / 20
    scatter = size * np.random.default_rng(0).standard_normal((32, model.dim))
    if is_traced(model):
        normals = linear_part(grid, model.start + scatter)
        return normals, confine(model, grid, edge_planes(grid, normals))
    with jax.core.eval_context(), float64_on_host():
        normals = np.asarray(linear_part(grid, model.start + scatter))
        edges = edge_planes(grid, normals)
        return normals, confine(model, grid, edges, find_roots(model, np.asarray(model.start), size / 5, edges))


def _extent(model: Model, grid: Grid) -> np.ndarray:
    """Of the grid, roughly, along each component of the state."""
    lengths = np.ptp(np.array(grid.axes)[:, :2], axis=1)
    return lengths if grid.coordinates is None else np.full(model.dim, lengths.min())


def _real_leaves(model: Model) -> tuple[int, ...]:
    kinds = map(jnp.result_type, jax.tree.leaves(model.params))
    if real := tuple(index for index, kind in enumerate(kinds) if jnp.issubdtype(kind, jnp.floating)):
        return real
    raise ValueError("sensitivities needs a real number in params, such as 1.0, and the model has none.")


def _probes(model: Model, grid: Grid) -> Probes:
    probes = Probes.around(model, np.atleast_2d(model.start), _extent(model, grid) / 2, model.period or 0.0, grid)
    return probes._replace(rooted=_confined(model, grid)[1].has_roots)


def _tilt(state: State) -> tuple[Array, Array]:
    """Zeros on the grid that have the derivatives of each cell's log probability, and where those are known."""
    if state._variation is None:
        return jnp.zeros(state.grid.shape, state._ladder.depth.dtype), jnp.bool_(True)
    scores, known = (array[-1] for array in state._ladder.tally.score_by_bin())
    return state._variation.along(_on_grid(state, scores.T)), _on_grid(state, known)


@jax.custom_jvp
def _counted(states: Tree) -> Tree:
    return states


@_counted.defjvp
def _refuse(primals: object, tangents: object) -> NoReturn:
    raise TypeError(
        "The stages give counts, which have no derivative in the model, D or dt. For the derivatives of log_density in "
        "params, give start sensitivities=True. Otherwise use jax.lax.stop_gradient on what goes in."
    )


def _with_phases(grid: Grid, model: System) -> Grid:
    return grid if model.period is None else refined(grid, [1] * (len(grid.axes) + 1))


def _absorbing(grid: Grid, size: int) -> np.ndarray:
    return binning.flat(grid, np.zeros(grid.shape, bool), True, size)


def _on_grid(state: State, values: AnyArray) -> Array:
    field = binning.field(_with_phases(state.grid, state._process.scheme.system), jnp.asarray(values))
    return field.reshape(*values.shape[:-1], *state.grid.shape)


def _run(state: State, key: Array, schedule: Schedule, advance: bool) -> Stage:
    task = Task(state._process, CellLevels(state._table), Refill(), schedule, advance)
    keys = jax.random.bits(key, (len(state._ladder.log_weight), 2), jnp.uint32)
    report, replicas = run_stacked(task, state._replicas, keys, in_turn=jax.default_backend() == "cpu")
    replicas = replicas._replace(walkers=replicas.walkers._replace(x=_counted(replicas.walkers.x)))
    steps = report.counts.blocks * (BLOCK * replicas.walkers.number)
    return Stage(_on_grid(state, report.counts.visits), steps, report.counts, replicas)


def _stitched(state: State, stage: Stage, level_gap: Scalar, advance: bool) -> tuple[State, stitching.Piece]:
    absorbing = _absorbing(_with_phases(state.grid, state._process.scheme.system), state._process.bins.size)
    ladder, piece = stitching.stitch(state._ladder, stage._counts, absorbing, advance, stitching.ByFlux())
    level = (ladder.level + level_gap / state._process.scheme.D).astype(ladder.level.dtype)
    ladder, table = stitching.raise_level(ladder, absorbing, ladder.depth, level)
    sound = state._sound & ~stage._counts.visits[:, binning.BLOWN].any()
    return dataclasses.replace(state, _ladder=ladder, _replicas=stage._replicas, _table=table, _sound=sound), piece


def __dir__() -> list[str]:
    return __all__
