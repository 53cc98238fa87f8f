"""Two measurements of a plan: whether escapes get past its levels, and whether its arrivals have truly left."""

import numpy as np

from fmcjax._montecarlo.passage.ascent import Ascent
from fmcjax._montecarlo.passage.course import INFINITY, Destination
from fmcjax._montecarlo.passage.guidance import Guides
from fmcjax._montecarlo.passage.survey import Surveyed
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._noiseless.settling import at_phase_zero, returning

SHALLOW = 8.0  # Below this depth, even a way that the guide misses is sampled.
_LOOKED_AT = 64  # Arrivals.


def share_coming_home(ascent: Ascent) -> float:
    """Of the pilot run's arrivals at roughly known destinations: those whose noiseless motion returns."""
    course, well = ascent.climber.course, ascent.climber.well

    def is_rough(destination: Destination) -> bool:
        if destination.kind == "attractor":
            return course.landmarks.at(destination.number, well.D).kind == "irregular"
        return destination == INFINITY

    entries = [each for destination, each in ascent.entries.items() if is_rough(destination)]
    if not entries or course.home is None:
        return 0.0
    x, t = (np.concatenate(part)[:_LOOKED_AT] for part in zip(*entries, strict=True))
    x = at_phase_zero(well.system, x, t, well.attractor.fastest_rate)
    return float(np.mean(returning(well.system, None, well.attractor, well.D / 16, x, 0.0)))


def share_eluding(surveyed: Surveyed, guides: Guides) -> float:
    """The share of the scouts that were committed to leaving while still inside the lower half of the levels."""
    climber, top = surveyed.climber, max([0.0, *surveyed.levels[:-1]])
    if top < SHALLOW:
        return 0.0
    cells = climber.mesh.cells_of(guides.committed.x, guides.findings.scouts.steps.time(guides.committed.tick))
    return float(np.mean(binning.field(climber.plan.fine, surveyed.entered)[cells] <= top / 2))
