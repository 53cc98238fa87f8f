"""Attractors that are not separate states.

The basins' densities add up to the whole only if a walker forgets how it came before it leaves again. Where it does
not, one climb covers both basins, with the time to pass between them.
"""

import dataclasses

import numpy as np

from fmcjax._montecarlo.planning.well import Well

_SEPARATE = 0.05  # The share of walkers that may leave in a relaxation time. The basins' sum errs by a third of it.


def merged_wells(wells: list[Well], log_rates: np.ndarray, relaxation_times: list[float]) -> list[Well]:
    """Those that are left when each that is soon left is climbed through from its neighbours."""
    rates, times = np.exp(np.nan_to_num(log_rates, nan=-np.inf)), np.array(relaxation_times)
    kept, merged = list(range(len(wells))), []
    while (rates.sum(axis=1) * times).max() > _SEPARATE:
        gone = int(np.argmax(rates.sum(axis=1) * times))
        leaving = rates[gone].sum()
        neighbours = (rates[gone] > 0) | (rates[:, gone] > 0)
        times[neighbours] = np.maximum(times[neighbours], times[gone] + 1 / leaving)
        rates += np.outer(rates[:, gone], rates[gone] / leaving)
        rates[gone], rates[:, gone] = 0, 0
        np.fill_diagonal(rates, 0)
        kept.remove(gone)
        merged.append(wells[gone].attractor)
    return [dataclasses.replace(wells[own], merged=tuple(merged), mixing_time=times[own]) for own in kept]
