"""An attractor under noise, with what planning needs to know of it worked out once."""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np

from fmcjax._montecarlo.planning.confinement import edge_planes
from fmcjax._montecarlo.planning.roots import Root, find_roots
from fmcjax._montecarlo.stage.arrival import linear_part
from fmcjax._montecarlo.stage.boundaries import Planes, Walls
from fmcjax._noiseless import drive
from fmcjax._noiseless.attractor import Attractor
from fmcjax._noiseless.flow import mirrored
from fmcjax._problem import equation
from fmcjax._problem.evaluation import BATCH, Local, linearise
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import System
from fmcjax._support import jaxprs
from fmcjax._support.precision import float64_on_host

_PROBE_DEPTH = 30.0
_KINKS = {"abs", "sign", "max", "min", "clamp", "floor", "ceil", "round", "rem", "sort", "sqrt", "lt", "le", "gt", "ge"}
_KINKS |= {"reduce_max", "reduce_min", "lt_to", "le_to"}


@dataclasses.dataclass(frozen=True, eq=False)
class Well:
    system: System
    attractor: Attractor
    D: float
    grid: Grid | None = None  # The user's.
    # Attractors that do not absorb, since walkers soon leave them, and the time that it takes to mix with them.
    merged: tuple[Attractor, ...] = ()
    mixing_time: float = 0.0
    holds: bool = True  # False where the attractor only stands for a start, which walkers may leave far behind.
    has_poles: bool = False  # Whether the drift diverges anywhere within reach.
    has_curved_pole: bool = False
    oblique_walls: tuple[Walls, ...] = ()  # At poles on planes that lie across no single component.

    @property
    def width(self) -> np.ndarray:
        """The standard deviation of each component."""
        return self.attractor.spread * np.sqrt(self.D)

    def heated(self, attractor: Attractor, D: float) -> "Well":
        """The same at another D. It keeps the roots, which are slow to find."""
        other = dataclasses.replace(self, attractor=attractor, D=D)
        vars(other)["roots"] = self.roots
        return other

    def scattered(self, widths: float, count: int | None = None) -> np.ndarray:
        """States around the attractor, about so many `widths` off it."""
        x = self.attractor.x[:count]
        return mirrored(self.system, x + widths * np.random.default_rng(0).standard_normal(x.shape) * self.width)

    @functools.cached_property
    def samples(self) -> tuple[np.ndarray, Local]:
        """Some states of the attractor, and the equation there."""
        rows = slice(None, None, len(self.attractor.x) // (1 if self.attractor.kind == "point" else BATCH))
        return self.attractor.x[rows], linearise(self.system, self.attractor.x[rows], self.attractor.t[rows])

    @property
    def frequency(self) -> float:
        """Of the fastest oscillation around the attractor."""
        return float(np.abs(self._eigenvalues.imag).max())

    @property
    def decay(self) -> float:
        """The fastest rate there at which anything shrinks or grows."""
        return float(np.abs(self._eigenvalues.real).max())

    @functools.cached_property
    def _eigenvalues(self) -> np.ndarray:
        jacobians = self.samples[1].jacobian
        return np.linalg.eigvals(np.nan_to_num(jacobians[:: -(-len(jacobians) // 8)]))

    @functools.cached_property
    def sigma(self) -> np.ndarray:
        """σ as a matrix, at the attractor."""
        with float64_on_host():
            return np.asarray(equation.noise_matrix(self.system._bare(), jnp.asarray(self.attractor.x[0]), 0.0))

    @functools.cached_property
    def noise_varies(self) -> bool:
        """Whether σ reads the state or the time."""
        return callable(self.system.noise) and jaxprs.reads(self.system.noise.program, slice(2))

    @functools.cached_property
    def is_smooth(self) -> bool:
        """Whether there is no wall, and nothing in the drift that can make a kink or a jump."""
        program = self.system._function.program  # type: ignore[attr-defined]
        walled = self.system.bounds is not None or bool(self.oblique_walls)
        return not walled and not any(e.primitive.name in _KINKS for e in jaxprs.reading(program, slice(2)))

    @functools.cached_property
    def bends(self) -> bool:
        """Whether a quantity is conserved that is not linear. Any scheme keeps a linear one."""
        gradients = self.attractor.conserved
        if len(gradients) == 0:
            return False
        local = linearise(self.system, self.scattered(1, 8))
        changes = [np.abs(gradients @ np.nan_to_num(terms)).max(axis=(0, 2)) for terms in local[1:]]
        sizes = [(np.abs(gradients) @ np.abs(np.nan_to_num(terms))).max(axis=(0, 2)) for terms in local[1:]]
        return not np.all(np.array(changes) <= 1e-6 * np.array(sizes))

    def normals(self, grid: Grid) -> np.ndarray:
        with float64_on_host():
            return np.asarray(linear_part(grid, self.scattered(10, 32)))

    @functools.cached_property
    def roots(self) -> list[Root]:
        nowhere = Planes(np.zeros((0, self.system.dim)), np.zeros(0))
        edges = nowhere if self.grid is None else edge_planes(self.grid, self.normals(self.grid))
        return find_roots(self.system, self.attractor.x[0], self.width, edges, self.holds)

    def drive_at(self, depth: float) -> np.ndarray:
        """How fast the drive changes ln ρ all through a period, at `depth` in a Gaussian well."""
        (centre, side), reach = self._drive, math.sqrt(depth / _PROBE_DEPTH)
        return reach * (centre + reach * (side - centre))

    @functools.cached_property
    def _drive(self) -> np.ndarray:
        # Unequal weights keep the components from cancelling, and a state off the attractor shows a parametric drive.
        dim, width = self.system.dim, self.width
        uneven = np.random.default_rng(0).uniform(0.7, 1.3, dim) * np.sqrt(2 * _PROBE_DEPTH / dim)
        slope = np.divide(uneven, width, out=np.zeros_like(width), where=width > 0)
        return np.nan_to_num(drive.scan(self.system, self.attractor.x[0] + np.outer([0, 0.5], uneven * width), slope)).T
