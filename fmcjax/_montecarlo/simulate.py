"""The sampler's front door."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from fmcjax._montecarlo.climbing.choose_grid import first_guess
from fmcjax._montecarlo.climbing.replicas import choose_layout
from fmcjax._montecarlo.driver.campaign import Campaign
from fmcjax._montecarlo.driver.checkpoint import Checkpoint
from fmcjax._montecarlo.driver.escape import subharmonic_remark
from fmcjax._montecarlo.driver.sensitivities import scored_leaves
from fmcjax._montecarlo.options import checked_settings
from fmcjax._montecarlo.paths.genealogy import check_paths, sample_paths
from fmcjax._montecarlo.planning.cells import check_size
from fmcjax._montecarlo.planning.devices import checked_devices, home_device
from fmcjax._montecarlo.planning.plan import Plan, make_plan
from fmcjax._montecarlo.planning.precision import float32_suffices
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.terrain import gaussian_terrain
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.reinjection.choice import choose_rule
from fmcjax._noiseless.basins import named_attractors
from fmcjax._noiseless.degenerate import at_noise
from fmcjax._problem.consistency import as_they_are, check_problem
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import Map, Model
from fmcjax._results.archive import PathLike, check_writable
from fmcjax._results.landscape import Landscape
from fmcjax._support.checks import is_traced, warn
from fmcjax._support.interrupts import heeding_ctrl_c
from fmcjax._support.precision import working_dtype, x64
from fmcjax._support.progress import progress_bar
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

    Args:
        model: The system. With several rows in `start`, the result spans all those attractors.
        grid: Where to bin. `None` chooses a grid, for up to three dimensions.
        D: The noise intensity.
        key: A JAX random key. One key gives one result, whatever the cores or devices.
        phi_max: Cover every cell with Φ up to this. By default, climb until a way out of the grid is covered.
        dt: The time step; with a drive it is lowered to divide a phase cell. The default keeps the bias of the
            deepest `log_density` near 0.02. To check it, `compare` with a run at half of `result.settings["dt"]`.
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
    if is_traced((D, key, phi_max, dt, tolerance, jax.numpy.zeros(()))):
        raise TypeError(
            "simulate decides on the host when to stop, so it cannot run under jit, vmap or grad. Use fmcjax.stages "
            "for the sampler's pure steps, or sensitivities=True for gradients."
        )
    model, grid = as_they_are(model, grid)
    check_problem("simulate", model, grid)
    devices = checked_devices(devices)
    if checkpoint is not None:
        check_writable(checkpoint)
    store = None if checkpoint is None else Checkpoint(checkpoint)
    sizes = {} if store is None else store.sizes()
    given = {"D": D, "key": key, "phi_max": phi_max, "dt": dt, "tolerance": tolerance, "reinjection": reinjection}
    given |= {"level_gap": level_gap, "levels": levels, "effort": effort, "max_steps": max_steps}
    given |= {"walkers": walkers, "replicas": replicas}
    given |= {name: size for name, size in sizes.items() if given[name] is None}
    settings = checked_settings(model, devices, **given)
    if grid is not None:
        check_size(model, grid)
    attractors = [at_noise(model, attractor, settings.D, grid) for attractor in named_attractors(model, grid)]
    paths, paths_to = check_paths(model, attractors[0], paths, paths_to)
    system, scored, remarks = scored_leaves(model, attractors[0], sensitivities)
    settings = dataclasses.replace(settings, scored=scored)
    wells = [Well(system, attractor, settings.D, grid) for attractor in attractors]
    choose_rule(reinjection, model).check(wells[0], grid, scored)
    if store is not None:
        store.claim(model, grid, settings)

    guesses = _first_plans(wells, settings)
    dtype, in_float64 = working_dtype(), None if store is None else store.in_float64
    if in_float64 is None:
        in_float64 = dtype == np.float64 or not all(map(float32_suffices, wells, guesses))
    if in_float64 and dtype != np.float64:
        remarks += ("float32 cannot resolve this model, so the walkers moved in float64, which is slower.",)
    device, notes = home_device(devices, guesses[0].walkers * settings.replicas * model.dim, in_float64)
    if flips := subharmonic_remark(model, attractors[0]):
        remarks, notes = (remarks + flips, notes) if phi_max is None else (remarks, notes + flips)
    for remark in remarks:
        warn(remark)

    with x64(in_float64), jax.default_device(device), progress_bar(progress) as bar:
        campaign = Campaign(settings, choose_layout(devices), store, bar, dtype)
        rounds, result, concerns = campaign.run(wells)
        if paths and not rounds.climbs[0].trouble:
            bar.reset(total=rounds.basins[0].plan.stages)
            bar.set_description("tracing paths")
            result, more = sample_paths(rounds.samplers[0], rounds.climbs[0], result, paths, paths_to, bar.update)
            concerns += more
    for concern in concerns:
        warn(concern)
    return dataclasses.replace(result, messages=(*result.messages, *remarks, *notes))


def _first_plans(wells: list[Well], settings: Settings) -> list[Plan]:
    """From the linearised motion alone."""
    grid = wells[0].grid or first_guess(wells, settings.depth)
    return [make_plan(w, grid, [w.attractor], 1, gaussian_terrain(w, grid, settings.depth), settings) for w in wells]
