"""The sampler's front door."""

from collections.abc import Sequence

import jax

from fmcjax._montecarlo.simulation import Simulation
from fmcjax._problem.consistency import as_they_are, check_problem
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import Map, Model
from fmcjax._results.archive import PathLike
from fmcjax._results.landscape import Landscape
from fmcjax._support.host import transforms
from fmcjax._support.interrupts import heeding_ctrl_c
from fmcjax._support.types import UserFunction


@heeding_ctrl_c
def simulate(
    model: Model | Map,
    grid: Grid | None = None,
    *,
    D: float,
    key: jax.Array,
    phi_max: float | None = None,
    dt: float | None = None,
    tolerance: float | None = None,
    reinjection: str = "measured",
    sensitivities: bool | Sequence[str] = False,
    paths: int | None = None,
    paths_to: UserFunction | None = None,
    checkpoint: PathLike | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = True,
    level_gap: float | None = None,
    levels: tuple[float, float] | None = None,
    walkers: int | None = None,
    replicas: int | None = None,
    effort: float | None = None,
    max_steps: float | None = None,
) -> Landscape:
    """The density `ρ = exp(−Φ / D)` and the escape rate, with error bars, by Monte Carlo in stages.

    Each stage simulates only what happens outside a level set of Φ, so the time grows as a power of `1 / D` and not
    exponentially. The method is that of Bandrivskyy, Beri, Luchinsky, Mannella and McClintock, "Fast Monte Carlo
    simulations and singularities in the probability distributions of non-equilibrium systems".

    Outside `jit`, `jax.grad` and `jax.jvp` go through the density, `phi`, the rates and the populations, in the
    parameters of the drift that push along the noise. Any other is an error that names it.

    Args:
        model: The system. With several rows in `start`, the result spans all those attractors.
        grid: Where to bin. `None` chooses a grid, for up to three dimensions.
        D: The noise intensity.
        key: A JAX random key. One key gives one result, whatever the cores or devices.
        phi_max: Cover every cell with Φ up to this. By default, climb until a way out of the grid is covered.
        dt: The time step; with a drive it is lowered to divide a phase cell. The default keeps the bias of the
            deepest `log_density` near 0.02. A part of the run checks it at half the step. If that
            fails, the default is shortened, and a given step is kept and flagged.
        tolerance: Go on until the rms standard error of `log_density` is below this. By default it ends between
            0.02 and 0.06, the lower where that is cheap.
        reinjection: `"measured"`, which is exact; the paper's rules `"analytic"`, `"uniform"` and `"reflect"`; or
            `"none"` for plain Monte Carlo.
        sensitivities: `True`, or names in `params`: also estimate `dphi` and `dlog_rate`.
        paths: Also return about this many whole trajectories from the (first) attractor, as `result.paths`.
        paths_to: A JAX function `(x, t)` that is true where the paths end. By default they end on escaping.
        checkpoint: A file that the run keeps itself in. The same call resumes from it exactly; a higher `phi_max`
            or a lower `tolerance` carries on from it.
        devices: Spread the replicas over these, such as `jax.devices()`. By default they use every core of the CPU,
            or a GPU if there are enough walkers to fill it.
        progress: Show a progress bar, with the time left and the error so far.
        level_gap: The step in Φ between levels; `2 * D` by default.
        levels: The paper's `(Φ_i, Φ_f)`, such as `(3 * D, 5 * D)`: each stage reinjects `Φ_i` above the last, and its
            piece is discarded below `Φ_f` and merged there by a shift. The paper's rules imply that example.
        walkers: How many move at once, over all replicas. It changes the speed, and brings no bias.
        replicas: The independent copies that give the error bars; 16 by default.
        effort: The walker-steps of an ordinary stage, in place of the automatic choice.
        max_steps: A budget of walker-steps. The stage under way is finished.

    Returns:
        A `Landscape`. If it cannot be trusted, `converged` is false and a `TrustWarning` says why. Ctrl-C raises
        `KeyboardInterrupt` as usual, with the finished stages in its attribute `landscape`.

    >>> import jax, fmcjax as fmc
    >>> grid = fmc.Grid([(-1.8, 0.5, 115)])
    >>> result = fmc.simulate(fmc.models.double_well(), grid, D=0.02, key=jax.random.key(0), progress=False)
    >>> round(result.log_rate)  # One escape in 1.2 million units of time.
    -14
    """
    model, grid = as_they_are(model, grid)
    if not isinstance(model, Model | Map):
        check_problem("simulate", model, grid)
    options = {"D": D, "key": key, "phi_max": phi_max, "dt": dt, "tolerance": tolerance, "level_gap": level_gap}
    options |= {"walkers": walkers, "replicas": replicas, "effort": effort, "max_steps": max_steps, "levels": levels}
    solver = Simulation(model, grid, reinjection, sensitivities, paths, paths_to, checkpoint, devices, progress)
    solver.refuse_jit()
    return transforms.solve(solver, solver.request(options))
