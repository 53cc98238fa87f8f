"""The limits on a substep."""

from collections.abc import Sequence

import numpy as np

from fmcjax._montecarlo.planning.schemes import Stepping
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.stage.substeps import Substeps
from fmcjax._problem.sets import Sets

# Times the scheme's own limit on λ dt, so that the states for which the step was planned need no substeps.
_RATE_MARGIN = 1.5
# The density beside a pole errs by about a third of λ h. A rate does not, since so few walkers are there.
_FOR_A_DENSITY = 0.04
# A kick is at most this share of the distance to a set. A third leaves mean times 3% too long.
_OF_THE_DISTANCE = 0.3
_LEAST_SHARE = 2.0**-20  # Float32 holds sums of these exactly.
_ROUGH_LEAST_SHARE = 2.0**-12  # For scouts, which only have to find the way.


def make_substeps(
    stepping: Stepping,
    fineness: float,
    settings: Settings,
    sets: Sets | None = None,
    curved: Sequence[bool] = (),
) -> Substeps | None:
    """They are shortened beside those of the `sets` that are `curved`. A step that the user gave is never divided."""
    if not fineness:
        return None
    well = stepping.well
    home = well.attractor.x.mean(axis=0)
    scale = well.width + np.ptp(well.attractor.x, axis=0) / 2
    scale = np.where(scale > 0, scale, np.maximum(np.abs(home), scale.max()))
    random = np.random.default_rng(0)
    probe = random.uniform(0.5, 1, len(home)) * random.choice([-1, 1], len(home))
    least_share = _ROUGH_LEAST_SHARE if settings.leeway > 1 else _LEAST_SHARE
    if settings.dt is not None:
        least_share = 1.0
    is_binned = well.has_poles and stepping.grid is not None
    rate_limit = fineness * (_FOR_A_DENSITY if is_binned else _RATE_MARGIN * stepping.reach)
    substeps = Substeps(home, scale, probe / np.abs(probe).max(), rate_limit, least_share)
    if not any(curved):
        return substeps
    return substeps._replace(sets=sets, set_limits=np.where(curved, _OF_THE_DISTANCE * fineness**0.5, np.inf))
