"""The cost of accuracy on the double well, against WESTPA's weighted ensemble.

WESTPA gets every advantage that can be given: its splitting and merging run in memory with no files or work manager,
the dynamics are vectorised, bins are spaced evenly in the exact potential, every step is histogrammed, the ensemble
starts from the exact density so that it needs no burn-in, and the best of several settings counts.

The cells compared lie between the well and the barrier, so WESTPA has one bin for the whole wall behind the well.
fmcjax runs both ways: with that wall folded into one cell, which is the same task, and climbing the wall too.
"""

import functools
import time

import jax
import jax.numpy as jnp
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
DT, SECONDS = 0.025, 2.0  # WESTPA's step is the one that fmcjax chooses.
# The best setting is measured again on other seeds, or its luck would count.
TRIAL_SEEDS, SEEDS = range(8), range(100, 148)
# Steps between resamplings, walkers in a bin, and the bins' spacing in units of D.
SETTINGS = [(4, 16, 1.0), (10, 16, 1.0), (10, 64, 2.0), (10, 64, 1.0), (20, 64, 1.0), (20, 16, 0.5)]
FOLDED = fmc.Grid(GRID.axes, coordinates=lambda x: jnp.maximum(x, -1.01))
OURS = [("fmcjax", FOLDED, {}), ("fmcjax", FOLDED, {"effort": 1.5e7}), ("fmcjax, with the wall", GRID, {})]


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


def staged(D, grid, options, seed):
    key = jax.random.key(seed)
    return fmc.simulate(fmc.models.double_well(), grid, D=D, key=key, progress=False, **options).log_density


def cost(run, truth, seeds):
    """Squared error × CPU seconds, and its relative standard error."""
    runs = [timed(functools.partial(run, seed)) for seed in seeds]
    costs = [np.mean((np.asarray(log_density) - truth)[COMPARED] ** 2) * cpu for log_density, _, cpu in runs]
    return np.mean(costs), np.std(costs, ddof=1) / np.mean(costs) / len(costs) ** 0.5


def main():
    describe_machine()
    header("D", "Sampler", "Setting", "Error² × CPU s", "Its relative error", "WESTPA's cost over this")
    for D in (0.02, 0.01):
        truth = known.cell_average(known.double_well_with_escape(D, 0.5), GRID)
        theirs = {setting: functools.partial(weighted_ensemble, D, truth, *setting) for setting in SETTINGS}
        best = min(theirs, key=lambda setting: cost(theirs[setting], truth, TRIAL_SEEDS)[0])
        peer = cost(theirs[best], truth, SEEDS)
        row(D, "WESTPA", best, *peer, "")
        for name, grid, options in OURS:
            staged(D, grid, options, 0)  # Compiles.
            ours = cost(functools.partial(staged, D, grid, options), truth, SEEDS)
            row(D, name, options or "defaults", *ours, peer[0] / ours[0])


if __name__ == "__main__":
    main()
