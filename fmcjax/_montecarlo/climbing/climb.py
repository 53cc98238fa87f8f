"""How far a climb has come, and the reasons to doubt its last stage."""

import dataclasses
from typing import NamedTuple

import numpy as np

from fmcjax._montecarlo.climbing.replicas import Placed
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._montecarlo.stage.kernel import Schedule
from fmcjax._montecarlo.stage.stitching import Counts, Ladder, Piece, jackknife_error
from fmcjax._noiseless.attractor import Attractor

_LEAST_CROSSINGS = 20  # In each replica.
PATIENCE = 1000.0  # The longest that an excursion may last, in relaxation times.
_MISMATCH, _MISMATCH_ERRORS = 0.3, 6.0  # Pieces disagree beyond this in ln ρ, and this many standard errors.
_BLOWN_UP = "Some walkers stopped being finite."


class Stage(NamedTuple):
    """The record of one finished stage."""

    log_density: np.ndarray  # Its own piece on the user's grid, relative to the peak.
    level: float
    steps: int


@dataclasses.dataclass(frozen=True)
class Climb:
    number: int  # Keys its random numbers.
    effort: float  # Walker-steps of an ordinary stage.
    ladder: Ladder
    replicas: Placed
    stages: tuple[Stage, ...] = ()
    passes: int = 0  # Stages and trials.
    steps: int = 0
    drained: int = 0  # The steps that the last of them waited for its last excursion to end.
    found: tuple[Attractor, ...] = ()  # Attractors that the plan lacks, to which walkers strayed. They absorb.
    patience: float = PATIENCE
    pace: float | None = None  # The mean number of substeps in a step, once a plain stage has measured it.
    exhausted: bool = False  # Nothing is left beyond the level.
    trouble: str | None = None  # Why it cannot go on.
    starved: bool = False  # The reason is that too few walkers crossed.
    stuck: bool = False  # The reason is one that no other levels would cure.
    doubts: tuple[str, ...] = ()  # Reasons not to trust it.
    cautions: tuple[str, ...] = ()  # Reasons to read it with care.

    @property
    def depth(self) -> np.ndarray:
        return np.asarray(self.ladder.depth)

    @property
    def level(self) -> float:
        return float(self.ladder.level)

    @property
    def resolved(self) -> float:
        return float(self.ladder.resolved)


def judged(climb: Climb, counts: Counts, piece: Piece, phi: float) -> Climb:
    """With any reason to doubt its last stage, which started from the level `phi`."""
    if np.median(counts.crossings) < _LEAST_CROSSINGS:
        trouble = f"Too few walkers crossed the next level from Φ = {phi:.4g}. Lower level_gap, or raise effort."
        starved, exhausted = climb.trouble is None, not counts.crossings.any()
        return dataclasses.replace(climb, trouble=climb.trouble or trouble, starved=starved, exhausted=exhausted)
    mismatch = np.asarray(piece.mismatch)
    if not abs(mismatch[-1]) > max(_MISMATCH, _MISMATCH_ERRORS * jackknife_error(mismatch)):
        return climb
    doubt = (
        f"The piece from Φ = {phi:.4g} disagrees with those before it where they overlap, by {mismatch[-1]:.2g} in "
        "ln ρ. Raise effort."
    )
    return dataclasses.replace(climb, doubts=(*climb.doubts, doubt))


def trouble_in(counts: Counts, schedule: Schedule, dt: float, remedy: str) -> str | None:
    """`remedy` says how the user can end walkers sooner."""
    if counts.visits[:, binning.BLOWN].any():
        return (
            f"{_BLOWN_UP} Either the time step dt={dt:.3g} makes them blow up, so lower it, or "
            f"the equation is not defined everywhere that they go. {remedy}"
        )
    if schedule.drain and counts.unfinished.any():
        return (
            f"Some walkers neither returned nor escaped in {PATIENCE:.0f} relaxation times. Something holds them that "
            f"is no attractor, such as a plateau, a slow runaway or a place where the noise vanishes. {remedy}"
        )
    return None


def blew_up(trouble: str | None) -> bool:
    return trouble is not None and trouble.startswith(_BLOWN_UP)
