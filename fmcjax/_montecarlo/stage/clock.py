"""Steps of unequal lengths, from t = 0 to a deadline."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._montecarlo.stage.fusion import gather
from fmcjax._support.types import AnyArray, Scalar

MOST_MOMENTS = 1024


class Clock(NamedTuple):
    """Tables with an entry for each tick. They are padded, so that another deadline seldom compiles anything."""

    times: AnyArray
    steps: AnyArray  # From each tick to the next.
    phases: AnyArray  # In cells of time.
    moments: AnyArray  # The first at or after the end of each step.
    last: Scalar  # The tick of the deadline.

    @classmethod
    def of(cls, times: np.ndarray, edges: np.ndarray, moments: np.ndarray, room: int) -> "Clock":
        """The `edges` of the cells of time, and the `moments` at which arrivals are summed, are among the `times`.

        The tables have `room` for at least so many ticks.
        """
        phases = np.minimum(np.interp(times, edges, np.arange(len(edges))), len(edges) - 1.001)
        size = 2**12 * 8 ** int(np.ceil(np.log(max(room / 2**12, 1)) / np.log(8)))
        tables = (times, np.diff(times), phases, np.searchsorted(moments, times[1:]).astype(float))
        padded = (np.pad(table, (0, size - len(table)), "edge") for table in tables)
        return cls(*padded, float(len(times) - 1))  # type: ignore[call-arg]

    def read(self, table: AnyArray, tick: Array) -> Array:
        return gather(table, jnp.clip(tick, 0, self.last).astype(jnp.int32))
