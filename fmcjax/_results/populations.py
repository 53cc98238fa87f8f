"""The weights of several attractors, from rates that may differ by hundreds of orders of magnitude."""

import numpy as np


def log_populations(log_rates: np.ndarray, log_leaks: np.ndarray) -> np.ndarray:
    """The long-time shares of the walkers that are left, given the rates from `i` to `j` and out of each `i`.

    They are the leading left eigenvector of the mean times spent in `j` after a start in `i`. Those times come from
    the elimination of Grassmann, Taksar and Heyman, which never subtracts and so can be done in logarithms.
    """
    count = len(log_leaks)
    rates = np.where(np.eye(count, dtype=bool), -np.inf, log_rates)
    # A leak too slow to matter keeps the times finite in a closed system.
    leaks = np.maximum(log_leaks, rates[np.isfinite(rates)].min(initial=0.0) * count - 50)
    # Row i: exit rate × times[i] = Σⱼ rates[i, j] times[j] + δᵢ. Each attractor in turn is put in terms of the rest.
    table = np.column_stack([rates, leaks, np.where(np.eye(count), 0.0, -np.inf)])
    for k in range(count):
        table[k, k] = -np.inf
        table[k] -= np.logaddexp.reduce(table[k, : count + 1])
        table = np.logaddexp(table, table[:, [k]] + table[k])
        table[:, k] = -np.inf
    times = table[:, count + 1 :]
    for _ in range(20):
        times = np.logaddexp.reduce(times[:, :, None] + times, axis=1)
        times -= times.max()
    shares = np.logaddexp.reduce(times, axis=0)
    return shares - np.logaddexp.reduce(shares)
