"""Which of several attractors are separate states, and which the noise has merged with their neighbours."""

import numpy as np

from fmcjax._fokker_planck.refine import Solution

# The share of walkers that may leave a state in its relaxation time. A sum of states is wrong by about as much.
_SEPARATE = 3e-3


def exchange(solutions: list[Solution]) -> np.ndarray:
    """The log of the rate from each attractor to each other one."""
    count = len(solutions)
    between = np.full((count, count), -np.inf)
    between[~np.eye(count, dtype=bool)] = np.ravel([each.mean_log_fluxes[1:count] for each in solutions])
    return between


def separate_states(solutions: list[Solution]) -> list[int]:
    """The attractors that are left once the quickest has, again and again, become a mere stop between the others."""
    rates, kept = np.exp(exchange(solutions)), list(range(len(solutions)))
    memory = np.array([each.memory for each in solutions])
    leaks = np.array([np.exp(np.delete(each.mean_log_fluxes, kept[1:])).sum() for each in solutions])
    while len(kept) > 1:
        totals = rates.sum(axis=1) + leaks
        # One that is left mostly by escape has a density of its own, however briefly.
        haste = np.where(rates.sum(axis=1) > _SEPARATE * leaks, totals * memory, 0.0)
        if haste[quickest := int(np.argmax(haste))] <= _SEPARATE:
            break
        kept.remove(quickest)
        onward, arriving = rates[quickest] / totals[quickest], rates[:, quickest].copy()
        memory = np.maximum(memory, onward / totals[quickest])
        rates, leaks = rates + np.outer(arriving, onward), leaks + arriving * leaks[quickest] / totals[quickest]
        rates[quickest] = rates[:, quickest] = 0.0
        np.fill_diagonal(rates, 0.0)
    return kept
