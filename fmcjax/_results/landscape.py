"""The one result type of all three solvers."""

import dataclasses
import math
import sys
import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._problem.grid import Grid, as_given
from fmcjax._results.archive import PathLike
from fmcjax._results.paths import PathEnsemble
from fmcjax._results.section import Section, field_axes, interpolate, section_points
from fmcjax._support.checks import is_traced
from fmcjax._support.text import encodable, printable
from fmcjax._support.types import Numbers, Params

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ESCAPES = {"edge": "through the edge of the grid", "attractor": "to another attractor"}


class Pieces(NamedTuple):
    """What each stage of a simulation saw. Stage `k` is row `k` of every array.

    Attributes:
        phi: Each stage's own Φ on the grid, with its minimum at 0; NaN where it has no counts.
        shift: `phi[k] + shift[k]` is the piece in place on the whole landscape.
        levels: The values of Φ, shape `(stages, 2)`, at which the stage reinjects and from which its piece is kept.
        steps: The walker-steps that the stage took.
    """

    phi: Array
    shift: Array
    levels: Array
    steps: Array


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Landscape:
    """A density on a grid, and the potential `Φ = −D ln ρ`. Every solver gives one.

    The density is that of the walkers that have not escaped, after a long time. Several other packages report `2Φ`.
    Logarithms are natural. An attribute `name_stderr` is the standard error of `name`, and whatever a solver does not
    give is `None`.

    Under JAX's transformations the estimates are traced. A landscape is no pytree, so a transformed function returns
    its fields. Under `jit` and `vmap`, `messages` and `settings` are empty and `escape` is `None`.

    Attributes:
        grid: The cells.
        D: The noise intensity.
        log_density: `ln` of the density averaged over each cell, of shape `grid.shape`; NaN where nothing is known.
            The density integrates to 1 over the grid, at each phase.
        solver: `"simulation"`, `"theory"` or `"fokker-planck"`.
        period: The period of the drive.
        converged: Whether the result can be trusted. If not, `messages` says why.
        messages: The solver's warnings and notes.
        settings: What the solver was given and what it chose.
        unreliable: True in the cells where the asymptotic theory fails, or that the grid solver does not resolve.
        escape: Where most walkers escaped: through an `"edge"` of the grid, or to another `"attractor"`.
        log_rate: `ln` of the escape rate, averaged over the period; NaN where no escape was seen.
        log_rate_by_phase: `ln` of the escaping flux at each phase.
        log_rates: With several attractors, `log_rates[i, j]` is for going from `i` to `j`.
        log_populations: With several attractors, `ln` of the weight of each.
        pieces: What each stage of a simulation saw.
        steps: All the walker-steps that a simulation took.
        paths: The `PathEnsemble` of a simulation that was asked for one.
        dphi: The derivatives of `phi`: a pytree like `params`, with leaves of shape `leaf.shape + grid.shape`.
        dlog_rate: The derivatives of `log_rate`: a pytree like `params`.

    >>> import fmcjax as fmc
    >>> grid = fmc.Grid([(-1.0, 1.0, 5)])
    >>> result = fmc.Landscape(grid=grid, D=0.1, log_density=0.579 - grid.centres[0] ** 2 / 0.1, solver="theory")
    >>> result
    Landscape from theory at D = 0.1
      grid     Grid([(-1, 1, 5)])
      covered  100% of the cells, to Φ = 0.64 (6.4 D)
      status   converged
    """

    grid: Grid
    D: float
    log_density: Array
    solver: str
    period: float | None = None
    converged: bool = True
    messages: tuple[str, ...] = ()
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    log_density_stderr: Array | None = None
    unreliable: Array | None = None
    escape: str | None = None
    log_rate: float = float("nan")
    log_rate_stderr: float | None = None
    log_rate_by_phase: Array | None = None
    log_rate_by_phase_stderr: Array | None = None
    log_rates: Array | None = None
    log_rates_stderr: Array | None = None
    log_populations: Array | None = None
    log_populations_stderr: Array | None = None
    pieces: Pieces | None = None
    steps: int | None = None
    paths: PathEnsemble | None = None
    dphi: Params = None
    dphi_stderr: Params = None
    dlog_rate: Params = None
    dlog_rate_stderr: Params = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "grid", as_given(self.grid))

    @property
    def phi(self) -> Array:
        """`−D (log_density − its maximum)`."""
        # JAX would round a float64 NumPy array to float32.
        library = np if isinstance(self.log_density, np.ndarray) else jnp
        depth = library.nanmax(self.log_density) - self.log_density
        if not is_traced((self.D, depth)):
            return self.D * depth
        known = ~jnp.isnan(depth)  # Or a cell that a loss leaves out would send 0 × NaN to D and to the peak.
        return jnp.where(known, self.D * jnp.where(known, depth, 0), jnp.nan)

    @property
    def phi_stderr(self) -> Array | None:
        """The standard error of `phi` in each cell; `None` from a deterministic solver."""
        return None if self.log_density_stderr is None else self.D * self.log_density_stderr

    def section(self, *, t: float | None = None, line: Numbers | None = None) -> Section:
        """`points`, `phi` and `phi_stderr` at one time, along a line, or both, interpolated in `log_density`.

        Args:
            t: The time, for a grid with phases. Alone, it gives the centre of every cell.
            line: Two points in the grid's variables, sampled every half cell. On a grid with phases and without `t`,
                each has the time as its last component.

        `points` has shape `(n, axes)`, also for one axis; `t` alone on several axes gives `(*cells, axes)`. Next to
        a cell where nothing is known, `phi` is NaN.

        >>> import numpy as np, fmcjax as fmc
        >>> grid = fmc.Grid([(0.0, 2.0, 2), (0.0, 2.0, 2)])
        >>> result = fmc.Landscape(grid=grid, D=1.0, log_density=-np.array([[0, 1], [2, 3.0]]), solver="theory")
        >>> result.section(line=[(0.5, 0.5), (1.5, 1.5)]).phi
        array([0. , 1.5, 3. ])
        """
        axes, points = field_axes(self.grid, self.period), section_points(self.grid, self.period, t, line)
        # Neighbouring cells err together, so their errors are averaged, not added in quadrature.
        stderr = None if self.phi_stderr is None else interpolate(self.phi_stderr, axes, points, extend=False)
        return Section(points if t is None else points[..., :-1], interpolate(self.phi, axes, points), stderr)

    def save(self, path: PathLike) -> None:
        """Write everything to one `.npz` file at exactly `path`. See `fmcjax.load` for an example."""
        from fmcjax._results.storage import save  # That module builds landscapes, so it imports this one.

        save(self, path)

    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw Φ as a curve or a map, and return the axes. See `fmcjax.plot.landscape` for options and an example."""
        from fmcjax.plot import landscape  # matplotlib is slow to import.

        return landscape(self, ax, **options)

    def __repr__(self) -> str:
        if is_traced(self.log_density):
            return f"Landscape from {self.solver} on {self.grid!r}, with traced fields"
        known = np.isfinite(np.asarray(self.log_density))
        rows = {"grid": repr(self.grid), "covered": f"{known.mean():.0%} of the cells"}
        if known.any():
            depth = np.ptp(np.asarray(self.log_density)[known])
            rows["covered"] += f", to Φ = {self.D * depth:.3g} ({depth:.1f} D)"
        errors = np.empty(0) if self.log_density_stderr is None else np.asarray(self.log_density_stderr)[known]
        if np.isfinite(errors).any():
            rows["error"] = f"{np.median(errors[np.isfinite(errors)]):.2g} in log_density (median standard error)"
        if math.isfinite(self.log_rate):
            error = "" if self.log_rate_stderr is None else f" ± {self.log_rate_stderr:.2g}"
            route = f", {_ESCAPES[self.escape]}" if self.escape in _ESCAPES else ""
            rows["escape"] = f"log_rate = {self.log_rate:.3f}{error}{route}"
        if self.log_populations is not None:
            rows["basins"] = f"log_populations = {np.array2string(np.asarray(self.log_populations), precision=3)}"
        if self.steps is not None:
            stages = "" if self.pieces is None else f" in {len(self.pieces.shift)} stage(s)"
            rows["cost"] = f"{self.steps:.2g} walker-steps{stages}"
        rows["status"] = "converged" if self.converged else "NOT CONVERGED"
        lines = [f"  {name:8} {text}" for name, text in rows.items()]
        notes = [textwrap.fill(text, 100, initial_indent="  - ", subsequent_indent="    ") for text in self.messages]
        text = "\n".join([f"Landscape from {self.solver} at D = {self.D:.6g}", *lines, *notes])
        return printable(text, sys.stdout)

    def __str__(self) -> str:
        """`print` does not say where it writes, and that may be a file on Windows."""
        return encodable(repr(self), "cp1252")
