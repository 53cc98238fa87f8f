"""Which schemes can solve a problem, and which is likely to be the quicker."""

import numpy as np

from fmcjax._fokker_planck.domain import End
from fmcjax._fokker_planck.feller import power_laws
from fmcjax._fokker_planck.level import Scheme
from fmcjax._fokker_planck.problem import Problem
from fmcjax._fokker_planck.splitting import levels as splitting
from fmcjax._fokker_planck.volumes import levels as volumes

_STIFF = 8.0  # The ratio of time scales beyond which explicit steps are the slower way.
_FAST_OUTFLOW = 16.0  # The same for the flow through an edge.
_MANY_RADIANS = 50.0  # Turned in a relaxation time, beyond which the volumes smear the motion on any mesh.
_DEEP = 64.0  # The extent in widths of the density, across which a Gaussian falls by 500.
_REPELLING = 3.0  # From this repulsion on, the false flux into a root falls so fast that the error estimate shows it.


def schemes(problem: Problem) -> list[Scheme]:
    """In the order in which to try them."""
    model, ends = problem.model, problem.domain.ends
    if model.dim == 1 and model.period is None:
        return [volumes.steady_levels]
    split: list[Scheme] = [splitting.levels] if all(_splits(problem, end) for end in ends) else []
    if problem.oblique or (model.dim == 1 and not ends):
        if not split:
            raise ValueError(
                "solve_fokker_planck cannot take a wall or a root of the noise where one noise drives both components. "
                "Change variables so that it drives only one, or use simulate."
            )
        return split
    implicit = volumes.steady_levels if model.period is None else volumes.driven_levels
    if len(problem.attractor.free):
        return [implicit]
    if split and model.dim == 2 and problem.radians > _MANY_RADIANS and not _is_stiff(problem):
        return split
    # Under rotation the split steps' levels can agree by chance, on a rate that is off by up to 0.1.
    diffuses = model.dim == 1 or bool(problem.strength.all())
    first = _is_stiff(problem) or any(end.singular for end in ends) or (diffuses and not _is_deep(problem))
    return [implicit, *split] if first else [*split, implicit]


def _splits(problem: Problem, end: End) -> bool:
    """Split steps know only the grid's edges. They count the flux into a root only if the drift does not repel."""
    if not end.singular:
        return end.absorbs
    edge = problem.grid.axes[end.axis][(1 + end.outward) // 2]
    laws = power_laws(problem.model, problem.D, end, problem.domain.along(end, 16))
    counted = (laws.speed > 0) & (laws.repulsion < 0.01) & (laws.order > 0.99)
    return end.position == edge and bool(np.all(counted | (laws.repulsion > _REPELLING)))


def _is_deep(problem: Problem) -> bool:
    """Whether the density may fall further than the volumes can follow it."""
    return bool(np.any(problem.domain.high - problem.domain.low > _DEEP * problem.length))


def _is_stiff(problem: Problem) -> bool:
    domain = problem.domain
    outflow = max((problem.outflow_rates(domain.along(end, 32), 0.0).max() for end in domain.ends), default=0.0)
    if outflow > _FAST_OUTFLOW * problem.rate:
        return True
    spread = problem.rate * problem.memory
    return problem.model.dim == 2 and bool(problem.strength.all()) and spread > _STIFF * max(problem.radians, 1)
