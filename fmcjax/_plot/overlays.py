"""Lines to draw over a map: the theory's rays and singularities, and paths."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fmcjax._plot import style as look
from fmcjax._plot.view import Shown, View
from fmcjax._problem.consistency import check_variables
from fmcjax._problem.evaluation import binned
from fmcjax._rays.solve import HamiltonianSolution
from fmcjax._results.landscape import Landscape
from fmcjax._results.optimal_path import OptimalPath
from fmcjax._results.paths import PathEnsemble
from fmcjax._support.checks import require, whole_number


def rays(theory: HamiltonianSolution, ax: Axes | None = None, *, count: int = 60, **style: Any) -> Axes:
    """At most `count` of the rays of what `solve_hamiltonian` gave, in the plane `(x, y)` or `(x, t mod period)`.

    >>> import fmcjax as fmc
    >>> theory = fmc.solve_hamiltonian(fmc.models.driven_duffing(), fmc.Grid([(-1.4, -0.2, 24)], phases=16))
    >>> ax = fmc.plot.rays(theory, count=20)
    """
    lines = _checked(theory).rays
    rows = np.unique(np.linspace(0, len(lines), whole_number("count", count), endpoint=False).astype(int))
    return _draw_theory(theory, ax, [lines[row] for row in rows[: len(lines)]], _faint(ax, 0.8, "rays", style))


def caustics(theory: HamiltonianSolution, ax: Axes | None = None, **style: Any) -> Axes:
    """The caustics of what `solve_hamiltonian` gave: the folds at which neighbouring rays cross.

    >>> import fmcjax as fmc
    >>> theory = fmc.solve_hamiltonian(fmc.models.driven_duffing(), fmc.Grid([(-1.4, -0.2, 24)], phases=16))
    >>> ax = fmc.plot.caustics(theory, fmc.plot.rays(theory))
    """
    return _draw_theory(theory, ax, _checked(theory).caustics, _bold(look.VERMILION, "-", "caustics", style))


def switching_lines(theory: HamiltonianSolution, ax: Axes | None = None, *, D: float = 0.0, **style: Any) -> Axes:
    """The lines across which the most probable path to a point changes, at noise intensity `D`.

    >>> import fmcjax as fmc
    >>> theory = fmc.solve_hamiltonian(fmc.models.driven_duffing(), fmc.Grid([(-1.4, -0.2, 24)], phases=16))
    >>> ax = fmc.plot.switching_lines(theory, theory.landscape(D=0.01).plot(), D=0.01)
    """
    style = _bold(look.BLACK, "--" if D else "-", f"switching lines, $D = {D:g}$", style)
    return _draw_theory(theory, ax, _checked(theory).switching_lines(D), style)


def paths(
    path: OptimalPath | PathEnsemble,
    ax: Axes | None = None,
    *,
    on: Landscape | None = None,
    axes: Shown = None,
    count: int = 30,
    **style: Any,
) -> Axes:
    """An `OptimalPath`, or paths from a `PathEnsemble`, in a plane or against time.

    Args:
        path: What to draw.
        ax: Where to draw.
        on: The landscape whose map the paths go over. They are then in its grid's variables and wrap as it does, and
            time is taken modulo the period.
        axes: Two components for a plane, or one to draw against time. The default is the first two there are.
        count: The most paths of an ensemble to draw. They are picked in proportion to their weights.
        style: For `plot`.

    >>> import numpy as np, fmcjax as fmc
    >>> t, x = np.arange(-2.0, 1), np.ones((1, 3, 1))
    >>> one = fmc.PathEnsemble(t=t, x=x, noise=x, weights=np.ones(1), arrival=np.zeros(1), replica=np.zeros(1))
    >>> fmc.plot.paths(one).get_xlabel()
    '$t$'
    """
    if isinstance(path, PathEnsemble):
        count = whole_number("count", count)
        rows = np.unique(np.searchsorted(np.cumsum(np.asarray(path.weights)), (np.arange(count) + 0.5) / count))
        states = np.asarray(path.x)[rows]
        style = _faint(ax, 0.6, "paths", style)
    elif hasattr(path, "control"):
        states, style = np.asarray(path.x)[None], _bold(look.PURPLE, "-", "optimal path", style)
    else:
        hint = " Give its paths, or one of them." * hasattr(path, "paths")
        raise TypeError(f"path must be an OptimalPath or a PathEnsemble, not {type(path).__name__}.{hint}")
    t = np.asarray(path.t)
    lines, labels = _in_plane(states, t, axes) if on is None else _on_grid(states, t, on, axes)
    return _draw_lines(ax, lines, labels, style)


def _in_plane(states: np.ndarray, t: np.ndarray, axes: Shown) -> tuple[list[np.ndarray], list[str]]:
    dim = states.shape[-1]
    shown = list(range(dim))[:2] if axes is None else np.ravel(axes).tolist()
    if len(shown) not in (1, 2) or any(index not in range(dim) for index in shown):
        raise ValueError(f"axes must be one or two of the components 0 to {dim - 1}, got {shown}.")
    columns, labels = [dim, *shown][-2:], [*look.symbols("x", dim), look.TIME]
    return [np.column_stack([x, t])[:, columns] for x in states], [labels[column] for column in columns]


def _on_grid(states: np.ndarray, t: np.ndarray, on: Landscape, axes: Shown) -> tuple[list[np.ndarray], list[str]]:
    require("on", on, Landscape)
    check_variables(on.grid, states.shape[-1])
    view = View(on.grid, on.period, axes, None, None)
    if len(view.shown) != 2:
        raise ValueError("on must be a landscape with a map, of two axes. Leave it out to draw against time.")
    phase = t % (on.period or 1.0)
    turns = [axis.high - axis.low if axis.wraps else np.inf for axis in view.axes]
    lines = [np.column_stack([binned(on.grid, x), phase])[:, view.shown] for x in states]
    return [_broken(line, turns) for line in lines], view.labels


def _broken(line: np.ndarray, turns: Sequence[float]) -> np.ndarray:
    """`line` carried on past the edge wherever it wraps, and broken there so that it does not cross the picture."""
    steps = np.diff(line, axis=0)
    wraps = np.abs(steps) > np.divide(turns, 2)
    jumps = np.flatnonzero(wraps.any(axis=1))
    laps = np.where(wraps, np.copysign(turns, steps), 0)[jumps]
    bridges = np.stack([line[jumps + 1] - laps, np.full_like(laps, np.nan), line[jumps] + laps], axis=1)
    return np.insert(line, np.repeat(jumps + 1, 3), bridges.reshape(-1, 2), axis=0)


def _checked(theory: HamiltonianSolution) -> HamiltonianSolution:
    if not hasattr(theory, "switching_lines"):
        raise TypeError(f"theory must be what solve_hamiltonian gave, not {type(theory).__name__}.")
    return theory


def _faint(ax: Axes | None, alpha: float, label: str, given: look.Style) -> look.Style:
    grey = "0.75" if look.has_map(ax) else "0.45"  # It shows on white, and on both ends of a map.
    return look.line_style({"color": grey, "linewidth": 0.5, "alpha": alpha, "label": label}, given)


def _bold(colour: str, dashes: str, label: str, given: look.Style) -> look.Style:
    style = look.line_style({"color": colour, "linestyle": dashes, "linewidth": 1.4, "label": label}, given)
    return {"path_effects": look.casing(style["linewidth"]), "zorder": 3} | style


def _draw_theory(theory: HamiltonianSolution, ax: Axes | None, lines: Iterable[np.ndarray], style: look.Style) -> Axes:
    labels = [*look.axis_labels(theory.grid), look.TIME][:2]
    ax = look.axes_or_new(ax)
    if not ax.has_data():  # Show the whole grid, however short the lines.
        ax.set(**{name: axis[:2] for name, axis in zip(("xlim", "ylim"), theory.grid.axes, strict=False)})
        ax.margins(0)
    return _draw_lines(ax, lines, labels, style)


def _draw_lines(ax: Axes | None, lines: Iterable[np.ndarray], labels: list[str], style: look.Style) -> Axes:
    """All as one artist, which has one entry in a legend. A map underneath keeps its limits."""
    axes = look.axes_or_new(ax)
    gap = np.full((1, 2), np.nan)
    points = np.concatenate([gap, *(part for line in lines for part in (np.asarray(line), gap))])
    if look.has_map(axes):
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
    axes.plot(*points.T, **style)
    look.label_axes(axes, *labels)
    return axes
