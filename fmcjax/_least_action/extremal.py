"""A local minimum of the action on one mesh, over one horizon."""

import dataclasses
from typing import NamedTuple

import numpy as np

from fmcjax._least_action import newton
from fmcjax._least_action.collocation.lagrangian import energy
from fmcjax._least_action.origin import Origin
from fmcjax._least_action.scheme import Path


class Effort(NamedTuple):
    saving: float  # What Newton's method may leave unsaved, relative to the action.
    miss: float  # How far the path may end from its target, relative to its size.
    iterations: int
    # The momentum left at an open end, in units of the action over the size of the path. The relative error of the
    # action is of its square, and that of a gradient of its first power.
    slack: float


ROUGH = Effort(saving=1e-6, miss=1e-3, iterations=60, slack=3e-3)
FULL = Effort(saving=1e-12, miss=1e-7, iterations=200, slack=1e-5)

# Stiffnesses of the spring on the last state, in units of the action over the size of the path squared.
_SOFTEST = 1e3
_STIFFEST = 1e11
_LOOSE = 10.0  # Across a conserved quantity, where the steps miss by a little whatever the force.
_MOST_UNCONSERVED = 2e-3  # By how much `end` may differ in such a quantity, relative to the size of the path.

UNREACHED = "no path was found that arrives, and the noise may be unable to take the system there"
NO_MINIMUM = "Newton's method found no minimum, as happens where b has a kink"
UNSETTLED = "the action still changes as the path is given more time"
WALLED = (
    "the cheapest way meets a wall, and the theory holds only while its paths keep off the walls. The action leaves "
    "them out; use simulate"
)


@dataclasses.dataclass(frozen=True)
class Extremal:
    """A path to `end`. If that is on the boundary of the basin, `across` is an offset through the boundary there."""

    path: Path
    end: np.ndarray
    across: np.ndarray | None = None
    doubt: str | None = None  # Why it cannot be trusted.

    @property
    def action(self) -> float:
        """Corrected to first order for what the path misses its end by."""
        return max(self.path.action + float(self.path.p[-1] @ (self.end - self.path.x[-1])), 0.0)

    def doubted(self, doubt: str) -> "Extremal":
        return dataclasses.replace(self, doubt=self.doubt or doubt)


def relax(origin: Origin, guess: Extremal, effort: Effort) -> Extremal | None:
    """The local minimum next to a guess that need not obey the equation, or `None` if it cannot be followed."""
    path, end = guess.path, guess.end
    away = origin.norm(origin.family.offset(end) if origin.family else end - origin.attractor.x)
    scale = (path.action or float(np.min(away) ** 2 / 2)) + origin.negligible_action
    lengths = origin.lengths(path, scale)
    spring, force = newton.Spring(end, np.diag(_SOFTEST * scale / lengths**2), path.p[-1]), path.p[-1]
    quick = np.sqrt(origin.relaxation_time * path.h)
    steered = newton.steer(origin, path, spring, 10 * scale / lengths**2 / quick)
    if steered is None:
        return None

    path, stiffness, last_miss = steered, _SOFTEST, np.inf
    while True:
        weights = scale / lengths**2 / origin.relaxation_time
        loose = newton.unsteerable(origin, path, lengths, weights, scale)
        held = np.eye(len(end)) - loose
        matrix = (stiffness * held + _LOOSE * loose) * scale / np.outer(lengths, lengths)
        spring = newton.Spring(end, matrix, held @ (force * lengths) / lengths)
        path, stationary = newton.descend(origin, path, spring, weights, scale, effort.saving, effort.iterations)
        miss = np.max(np.abs(held @ ((path.x[-1] - end) / lengths)))
        # On the boundary the momentum vanishes, so the spring needs no help.
        arrived = miss <= (effort.miss if guess.across is None else 1e-2)
        rescaled = scale > 4 * (path.action + origin.negligible_action)
        if (arrived and not rescaled) or stiffness > _STIFFEST or not (stationary or rescaled or miss < last_miss / 2):
            break
        stiffness, last_miss = stiffness * (30 if miss > last_miss / 30 and not arrived else 1), miss
        scale = path.action + origin.negligible_action
        lengths, force = origin.lengths(path, scale), spring.momentum(path) * stationary

    unconserved = loose @ ((path.x[-1] - end) / lengths)
    found = Extremal(path, end if guess.across is None else end + unconserved * lengths, guess.across)
    if not arrived or (guess.across is None and np.abs(unconserved).max() > _MOST_UNCONSERVED):
        return found.doubted(UNREACHED)
    if ends_on_a_wall(origin, found) or np.any(origin.beyond_walls(path.x[:-1]) > effort.miss * lengths):
        return found.doubted(WALLED)
    return found if stationary else found.doubted(NO_MINIMUM)


def ends_on_a_wall(origin: Origin, found: Extremal) -> bool:
    """Whether the motion along the boundary has run into a wall."""
    return found.across is not None and bool(np.any(origin.beyond_walls(found.end) >= 0))


def hamiltonian(origin: Origin, path: Path) -> float:
    """`H = p·b + p·a p` at the end of a path of a flow, which is `−∂S/∂t` there."""
    return energy(origin.smooth, path.x[-1], path.p[-1], path.t[-1])
