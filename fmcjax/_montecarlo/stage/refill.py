"""What becomes of a walker that falls inside, and how the next pool is filled."""

import dataclasses
from typing import ClassVar

import jax
from jax import Array

from fmcjax._montecarlo.stage.levels import Levels
from fmcjax._montecarlo.stage.pool import Replica
from fmcjax._montecarlo.stage.process import Process
from fmcjax._montecarlo.stage.stitching import Counts, Ladder
from fmcjax._montecarlo.stage.walkers import Walkers, choose


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Refill:
    """It starts again from the pool, and the next pool is the stage's crossings. Subclasses do otherwise."""

    excursions: ClassVar[bool] = True  # Whether walkers end, so that a stage needs no warm-up.
    kicks_in_a_step: ClassVar[int] = 0  # The work of `next_pool`, for each step that injects.

    @classmethod
    def towards(cls, ladder: Ladder) -> "Refill":
        """For the stage that reaches the ladder's next level."""
        return cls()

    @classmethod
    def prepared(cls, replica: Replica) -> Replica:
        """A first replica, with whatever this keeps from stage to stage."""
        return replica

    def survivor(self, old: Walkers, new: Walkers, spare: Walkers, fell: Array, escaped: Array) -> Walkers:
        return choose(fell | escaped, spare, new)

    def recorded(self, beyond: Array, crossed: Array) -> Array:
        """Which steps of a block to keep, given those beyond the next level and those that crossed it, as bits."""
        return crossed

    def next_pool(
        self, process: Process, levels: Levels, replica: Replica, counts: Counts, blocks: Array, key: Array
    ) -> Replica:
        """The replica for the next stage, from one whose pool holds what was recorded in `blocks` of injection."""
        return replica
