"""The host's side of reinjection. A rule is a subclass of `Rule`, listed in `choice.RULES`."""

import dataclasses
from typing import ClassVar

import numpy as np

from fmcjax._montecarlo.planning.plan import Plan
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.stage.pool import Pool
from fmcjax._montecarlo.stage.refill import Refill
from fmcjax._montecarlo.stage.stitching import Ladder
from fmcjax._problem.grid import Grid


@dataclasses.dataclass(frozen=True)
class Rule:
    """Walkers start again where those of the last stage crossed. That is exact for the discretised process."""

    name: ClassVar[str] = "measured"
    exact: ClassVar[bool] = True  # Pieces must then agree, and each level be well crossed.
    staged: ClassVar[bool] = True  # Whether there is more than the first stage.
    biased: ClassVar[bool] = False  # Even for small steps.

    refill: type[Refill] = Refill  # The kernel's side.

    def check(self, well: Well, grid: Grid | None, scored: tuple[int, ...]) -> None:
        """Refuse a problem that the rule cannot serve."""

    def pool(self, well: Well, plan: Plan, ladder: Ladder, measured: Pool, random: np.random.Generator) -> Pool:
        """What a replica reinjects from, given what its last stage left. Only a rule that is not exact is asked."""
        return measured


class Plain(Rule):
    """No reinjection: plain Monte Carlo."""

    name, staged = "none", False
