"""How and when fluctuations happen: the prehistory, the noise that drove it, and the rate through the period."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fmcjax._plot import style as look
from fmcjax._problem.evaluation import binned
from fmcjax._problem.grid import Grid
from fmcjax._results.landscape import Landscape
from fmcjax._results.paths import PathEnsemble
from fmcjax._results.section import Axis
from fmcjax._support.checks import require


def prehistory(
    ensemble: PathEnsemble,
    grid: Grid,
    ax: Axes | None = None,
    *,
    axis: int = 0,
    ridge: bool = True,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """The density of the paths along one `axis` of a grid, against time, with its `ridge`.

    >>> import numpy as np, fmcjax as fmc
    >>> t, x = np.arange(-2.0, 1), np.ones((1, 3, 1))
    >>> one = fmc.PathEnsemble(t=t, x=x, noise=x, weights=np.ones(1), arrival=np.zeros(1), replica=np.zeros(1))
    >>> ax = fmc.plot.prehistory(one, fmc.Grid([(0, 2, 9)]))
    """
    require("ensemble", ensemble, PathEnsemble)
    require("grid", grid, Grid)
    if axis not in range(len(grid.axes)):
        raise ValueError(f"axis must be from 0 to {len(grid.axes) - 1}, got {axis}.")
    # One cell along each of the other axes sums over them, without the memory of the whole grid at every time.
    strip = Grid(
        [(low, high, cells if index == axis else 1) for index, (low, high, cells) in enumerate(grid.axes)],
        coordinates=grid.coordinates,
        periodic=grid.periodic,
    )
    t = np.asarray(ensemble.t, float)
    density = ensemble.prehistory(strip).reshape(len(t), -1) * np.delete(strip.widths, axis).prod()
    density[density == 0] = np.nan
    half_step = (t[-1] - t[0]) / max(len(t) - 1, 1) / 2
    axes = [Axis(t[0] - half_step, t[-1] + half_step, len(t), False), Axis(*grid.axes[axis], False)]
    if not np.isfinite(density).any():
        raise ValueError(f"No path passes through {grid}. Widen it.")
    if "norm" not in style:
        # All paths meet at the target, and that spike would take the whole range of colours.
        style = {"vmin": 0, "vmax": np.nanquantile(density, 0.995)} | style
    ax = look.axes_or_new(ax)
    look.draw_map(ax, axes, density, "prehistory density" if colorbar else None, {"cmap": "Blues"} | style)
    known = t[np.isfinite(density).any(axis=1)]
    ax.set_xlim(known[0] - half_step, known[-1] + half_step)
    if ridge:
        line = binned(grid, ensemble.ridge())[:, axis]
        ax.plot(t, line, color=look.VERMILION, linewidth=1.4, path_effects=look.casing(1.4), label="ridge")
    look.label_axes(ax, look.TIME, look.axis_labels(grid)[axis])
    return ax


def mean_noise(ensemble: PathEnsemble, ax: Axes | None = None, *, component: int | None = None, **style: Any) -> Axes:
    """The mean force of the noise against time, in a band of two standard errors: one `component`, or all.

    >>> import numpy as np, fmcjax as fmc
    >>> t, x = np.arange(-2.0, 1), np.ones((1, 3, 1))
    >>> one = fmc.PathEnsemble(t=t, x=x, noise=x, weights=np.ones(1), arrival=np.zeros(1), replica=np.zeros(1))
    >>> ax = fmc.plot.mean_noise(one)
    """
    require("ensemble", ensemble, PathEnsemble)
    mean, stderr = ensemble.mean_noise()
    names = look.symbols("u", mean.shape[1])
    if component is not None and component not in range(len(names)):
        raise ValueError(f"component must be from 0 to {len(names) - 1}, got {component}.")
    ax = look.axes_or_new(ax)
    for index in range(len(names)) if component is None else [component]:
        look.draw_curve(ax, np.asarray(ensemble.t), mean[:, index], stderr[:, index], {"label": names[index]} | style)
    if component is None and len(names) > 1:
        ax.legend(frameon=False)
    look.label_axes(ax, look.TIME, "mean noise $u$")
    return ax


def rate_by_phase(result: Landscape, ax: Axes | None = None, **style: Any) -> Axes:
    """The logarithm of the escaping flux through one period, in a band of two standard errors.

    >>> import dataclasses, numpy as np, fmcjax as fmc
    >>> grid = fmc.Grid([(0, 1, 2)], phases=3)
    >>> result = fmc.Landscape(grid=grid, D=0.1, period=1.0, log_density=np.zeros((2, 3)), solver="theory")
    >>> ax = fmc.plot.rate_by_phase(dataclasses.replace(result, log_rate_by_phase=np.array([-9.0, -7.0, -8.0])))
    """
    require("result", result, Landscape)
    if result.log_rate_by_phase is None or result.period is None:
        raise ValueError(
            "This landscape has no rate by phase. It takes a driven model, a Grid with phases, and escape."
        )
    log_rate = np.asarray(result.log_rate_by_phase, float)
    log_rate = np.where(np.isfinite(log_rate), log_rate, np.nan)
    stderr = None if result.log_rate_by_phase_stderr is None else np.asarray(result.log_rate_by_phase_stderr)
    ax = look.axes_or_new(ax)
    phases = Axis(0.0, result.period, len(log_rate), True)
    look.draw_curve(ax, phases.centres, log_rate, stderr, {"label": result.solver} | style)
    ax.set_xlim(0, result.period)
    look.label_axes(ax, look.TIME, r"$\ln$ escape rate")
    return ax
