"""Fields of any number of axes, brought down to the one or two that a picture can show."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import logsumexp

from fmcjax._plot.style import axis_labels
from fmcjax._problem.grid import Grid
from fmcjax._results.landscape import Landscape
from fmcjax._results.section import check_time, field_axes, interpolate
from fmcjax._support.types import AnyArray

Shown = Sequence[int] | int | None
Cuts = Mapping[int, float] | None


class View:
    """Which axes of a grid are shown, which are cut at a value, and which are left to be projected out."""

    def __init__(self, grid: Grid, period: float | None, axes: Shown, at: Cuts, t: float | None) -> None:
        self._all = field_axes(grid, period)
        self._cuts = dict(at or {})
        if t is not None:
            check_time(grid, t)
            self._cuts[len(grid.axes)] = t
        for index, value in self._cuts.items():
            if index not in range(len(self._all)) or not self._all[index].holds(value):
                raise ValueError(f"at asks for {value} on axis {index}, which is not in {grid}. Axes count from 0.")
        free = [index for index in range(len(self._all)) if index not in self._cuts]
        shown = free[:2] if axes is None else np.ravel(axes).tolist()
        if len(shown) not in (1, 2) or len(set(shown) & set(free)) != len(shown):
            raise ValueError(f"axes must be one or two of those that at and t leave free, {free}, got {shown}.")
        self._order = [*self._cuts, *shown, *(index for index in free if index not in shown)]
        self.shown = shown
        self.axes = [self._all[index] for index in shown]
        self.labels = [axis_labels(grid)[index] for index in shown]

    def cut(self, field: AnyArray, *, extend: bool = True) -> np.ndarray:
        """`field` with the shown axes first, and one last axis over the cells that lie behind one another."""
        values = np.asarray(field, float).transpose(self._order)
        if self._cuts:
            point = np.array(list(self._cuts.values()), float)
            values = interpolate(values, [self._all[index] for index in self._cuts], point, extend=extend)
        return values.reshape(*(axis.cells for axis in self.axes), -1)

    def phi(self, result: Landscape) -> tuple[np.ndarray, np.ndarray | None]:
        """Φ and its standard error. Behind each shown cell, the density of the known cells is added up."""
        log_density = -np.nan_to_num(self.cut(result.phi), nan=np.inf, posinf=np.inf) / result.D
        total = logsumexp(log_density, axis=-1)
        total[np.isinf(total)] = np.nan
        peak = np.fmax.reduce(total, axis=None) if log_density.shape[-1] > 1 else 0.0
        phi = result.D * (peak - total)
        if result.phi_stderr is None:
            return phi, None
        errors = np.where(np.isfinite(log_density), self.cut(result.phi_stderr, extend=False), 0)
        return phi, np.sum(np.exp(log_density - total[..., None]) * errors, axis=-1)
