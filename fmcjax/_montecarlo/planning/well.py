"""An attractor under noise, with what planning needs to know of it worked out once."""

import dataclasses
import functools
import math

import numpy as np

from fmcjax._noiseless import drive
from fmcjax._noiseless.attractor import Attractor
from fmcjax._problem.evaluation import BATCH, Local, linearise
from fmcjax._problem.model import System

_PROBE_DEPTH = 30.0


@dataclasses.dataclass(frozen=True, eq=False)
class Well:
    system: System
    attractor: Attractor
    D: float

    @property
    def width(self) -> np.ndarray:
        """The standard deviation of each component."""
        return self.attractor.spread * np.sqrt(self.D)

    def scattered(self, widths: float, count: int | None = None) -> np.ndarray:
        """States around the attractor, about so many `widths` off it."""
        x = self.attractor.x[:count]
        return x + widths * np.random.default_rng(0).standard_normal(x.shape) * self.width

    @functools.cached_property
    def samples(self) -> tuple[np.ndarray, Local]:
        """Some states of the attractor, and the equation there."""
        rows = slice(None, None, len(self.attractor.x) // BATCH)
        return self.attractor.x[rows], linearise(self.system, self.attractor.x[rows], self.attractor.t[rows])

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
