"""The cost of accuracy on the double well, against WESTPA's weighted ensemble.

WESTPA gets every advantage that can be given: its splitting and merging run in memory with no files or work manager,
the dynamics are vectorised, bins are spaced evenly in the exact potential, every step is histogrammed, the ensemble
starts from the exact density so that it needs no burn-in, and the best of several settings counts.
"""

import time

import jax
import numpy as np
import westpa
from measure import describe_machine, header, row, timed
from westpa.core.binning import RectilinearBinMapper
from westpa.core.segment import Segment
from westpa.core.systems import WESTSystem
from westpa.core.we_driver import WEDriver

import fmcjax as fmc

import known  # isort: skip  `measure` puts it on the path.

GRID = fmc.Grid([(-1.8, 0.5, 115)])
X = GRID.centres[0]
COMPARED = (X > -1) & (X < 0)
DT, SECONDS, RUNS = 0.01, 1.0, 6
# Steps between resamplings, walkers in a bin, and the bins' spacing in units of D.
SETTINGS = [(10, 16, 1.0), (25, 16, 1.0), (25, 64, 2.0), (50, 64, 1.0)]


def weighted_ensemble(D, truth, steps, per_bin, spacing, seed):
    """`ln ρ` after `SECONDS` of CPU time."""
    heights = np.arange(spacing * D, 0.25, spacing * D)
    edges = np.concatenate([[-np.inf], -np.sqrt(1 - 2 * np.sqrt(heights)), [0.0, 0.1, np.inf]])
    system = WESTSystem(westpa.rc)
    system.bin_mapper = RectilinearBinMapper([edges])
    system.bin_target_counts = np.full(system.bin_mapper.nbins, per_bin)
    driver, random = WEDriver(westpa.rc, system), np.random.default_rng(seed)
    driver.rng = random
    segments = [
        Segment(n_iter=0, seg_id=index, weight=weight, pcoord=np.full((2, 1), x, np.float32), wtg_parent_ids=set())
        for index, (x, weight) in enumerate(zip(X, np.exp(truth) * GRID.widths[0], strict=True))
    ]
    totals, start = np.zeros(len(X)), time.process_time()
    while time.process_time() - start < SECONDS:
        driver.new_iteration()
        driver.assign(segments)
        driver.construct_next()
        segments = list(driver.next_iter_segments)
        x, weights = np.array([(s.pcoord[0, 0], s.weight) for s in segments]).T
        trail = np.sqrt(2 * D * DT) * random.standard_normal((steps, len(x)))
        for kick in trail:
            slope = x - x * x * x
            guess = x + DT * slope + kick
            x = x + DT / 2 * (slope + guess - guess * guess * guess) + kick
            x[x > 0.5] = -1.0
            kick[:] = x
        cells = np.clip((trail.ravel() + 1.8) / GRID.widths[0], 0, len(X) - 1).astype(int)
        totals += np.bincount(cells, np.tile(weights, steps), len(X))
        for index, (segment, end) in enumerate(zip(segments, x, strict=True)):
            segment.seg_id, segment.pcoord[-1] = index, end
    with np.errstate(divide="ignore"):
        return np.log(totals / totals.sum() / GRID.widths[0])


def main():
    describe_machine()
    header("D", "fmcjax: error² × CPU s", "WESTPA", "Its best setting", "Ratio")
    for D in (0.02, 0.01):
        truth = known.cell_average(known.double_well_with_escape(D, 0.5), GRID)

        def squared_error(log_density, truth=truth):
            return np.mean((np.asarray(log_density) - truth)[COMPARED] ** 2)

        def staged(seed, D=D):
            return fmc.simulate(fmc.models.double_well(), GRID, D=D, key=jax.random.key(seed), progress=False)

        staged(0)  # Compiles.
        runs = [timed(lambda seed=seed: staged(seed)) for seed in range(RUNS)]
        ours = np.mean([squared_error(result.log_density) * cpu for result, _, cpu in runs])
        theirs = {
            setting: SECONDS * np.mean([squared_error(weighted_ensemble(D, truth, *setting, s)) for s in range(RUNS)])
            for setting in SETTINGS
        }
        best = min(theirs, key=theirs.get)
        row(D, ours, theirs[best], best, theirs[best] / ours)


if __name__ == "__main__":
    main()
