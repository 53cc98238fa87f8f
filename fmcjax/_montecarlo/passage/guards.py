"""Two measurements of a plan: whether escapes get past its levels, and whether its arrivals have truly left."""

import numpy as np

from fmcjax._montecarlo.passage.ascent import Ascent
from fmcjax._montecarlo.passage.guidance import Guides
from fmcjax._montecarlo.passage.survey import Surveyed
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._noiseless.settling import are_at, at_phase_zero, probe_count, settled

SHALLOW = 8.0  # Below this depth, even a way that the guide misses is sampled.


def share_coming_home(ascent: Ascent) -> float:
    """Of the pilot run's arrivals at other attractors and at infinity: those whose noiseless motion returns."""
    course, well = ascent.climber.course, ascent.climber.well
    entries = [each for destination, each in ascent.entries.items() if destination.kind in ("attractor", "infinity")]
    if not entries or course.home is None:
        return 0.0
    x, t = (np.concatenate(part) for part in zip(*entries, strict=True))
    rows = np.linspace(0, len(x) - 1, min(len(x), probe_count(well.system))).astype(int)
    x = at_phase_zero(well.system, x[rows], t[rows], well.attractor.fastest_rate)
    ends = settled(well.system, x, 0.0, [well.attractor])
    ends = ends[np.isfinite(ends).all(axis=1)]
    return float(np.sum(are_at(well.system, well.attractor, well.width / 2, ends, np.zeros(len(ends)))) / len(x))


def share_eluding(surveyed: Surveyed, guides: Guides) -> float:
    """The share of the scouts that were committed to leaving while still inside the lower half of the levels."""
    climber, top = surveyed.climber, max([0.0, *surveyed.levels[:-1]])
    if top < SHALLOW:
        return 0.0
    cells = climber.mesh.cells_of(guides.committed.x, guides.findings.scouts.steps.time(guides.committed.tick))
    return float(np.mean(binning.field(climber.plan.fine, surveyed.entered)[cells] <= top / 2))
