"""The one result type of all three solvers."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fmcjax._core.grid import Grid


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
    """A density on a grid, and the potential `Φ = −D ln ρ`."""

    grid: Grid
    D: float
    log_density: Array
    solver: str  # "simulation", "theory" or "fokker-planck"
    period: float | None = None
    converged: bool = True
    messages: tuple[str, ...] = ()
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    log_density_stderr: Array | None = None
    unreliable: Array | None = None
    escape: str | None = None  # "edge", "attractor", or None where no escape was seen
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
    paths: Any = None
    dphi: Any = None
    dphi_stderr: Any = None
    dlog_rate: Any = None
    dlog_rate_stderr: Any = None

    @property
    def phi(self) -> Array:
        """`−D (log_density − its maximum)`."""
        return self.D * (jnp.nanmax(self.log_density) - self.log_density)

    @property
    def phi_stderr(self) -> Array | None:
        """The standard error of `phi` in each cell; `None` from a deterministic solver."""
        return None if self.log_density_stderr is None else self.D * self.log_density_stderr
