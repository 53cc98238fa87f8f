"""How the estimate changes with the parameters, from the scores that the walkers carry.

The score `s` of a history is the derivative of its log-likelihood, so that of a bin's log probability is `E[s | bin]`,
up to a constant. Tilting the tallies by those, and estimating again, differentiates all that follows from them.
"""

from typing import NamedTuple

import numpy as np

from fmcjax._montecarlo.driver.estimate import Combined, combine, estimate
from fmcjax._montecarlo.driver.rounds import Rounds
from fmcjax._montecarlo.stage.bins import BLOWN, IDLE
from fmcjax._montecarlo.stage.stitching import Tally, with_error

TILT = 1e-6  # The most that it changes a log probability. Rounding and curvature both stay below 1e-6 of a slope.


class Slope(NamedTuple):
    """Both have one row for each number in the scored leaves, followed by the shape of the estimate."""

    value: np.ndarray
    stderr: np.ndarray

    def is_noise(self, rows: np.ndarray) -> bool:
        """Whether the errors in these rows are over half of the values in most cells, or none is known."""
        errors, values = (
            np.sum(each[rows].reshape(np.size(rows), -1) ** 2, axis=0) for each in (self.stderr, self.value)
        )
        known = np.isfinite(errors)
        return not known.any() or bool(np.median(errors[known]) > np.median(values[known]) / 4)


Slopes = dict[str, Slope]  # By the name of a landscape's field.


def find_slopes(rounds: Rounds, peak: int) -> Slopes:
    """`phi` is measured from the cell with the flat index `peak`. A parameter whose scores overflowed has NaN."""
    plans, tallies = zip(*((basin.plan, basin.tally) for basin in rounds.basins if basin.tally), strict=True)
    means, known = zip(*map(_scores, tallies), strict=True)

    def tilted(tilts: list[np.ndarray]) -> dict[str, np.ndarray]:
        visits = [tally.visits * seen * np.exp(tilt) for tally, seen, tilt in zip(tallies, known, tilts, strict=True)]
        parts = [estimate(p, tally._replace(visits=v)) for p, tally, v in zip(plans, tallies, visits, strict=True)]
        return _fields(combine(parts, rounds.depths()), rounds.settings.D, peak)

    level, columns = tilted([np.zeros(seen.shape) for seen in known]), []
    for column in range(means[0].shape[-1]):
        scores = [each[..., column].astype(float) for each in means]
        largest = np.max([np.abs(each).max() for each in scores]) or 1.0
        moved = tilted([each / largest * TILT for each in scores]) if np.isfinite(largest) else level
        with np.errstate(invalid="ignore"):
            columns.append({name: with_error((moved[name] - level[name]) * largest / TILT) for name in level})
    return {name: Slope(*np.stack([column[name] for column in columns], axis=1)) for name in level}


def _scores(tally: Tally) -> tuple[np.ndarray, np.ndarray]:
    means, known = map(np.asarray, tally.score_by_bin())
    means[:, [BLOWN, IDLE]] = 0
    return means, known


def _fields(combined: Combined, D: float, peak: int) -> dict[str, np.ndarray]:
    rows, by_phase = combined.log_density, combined.basins[0].log_rate_by_phase
    with np.errstate(invalid="ignore"):
        fields = {"log_density": rows, "phi": D * (rows.reshape(len(rows), -1)[:, peak] - rows.T).T}
    fields |= {name: getattr(combined, name) for name in ("log_rate", "log_rates", "log_populations")}
    return fields if by_phase is None else fields | {"log_rate_by_phase": by_phase}
