"""The long-time weights of several attractors, from rates that may differ by hundreds of orders of magnitude."""

import numpy as np
from scipy.special import logsumexp


def log_populations(log_rates: np.ndarray, log_losses: np.ndarray) -> np.ndarray:
    """The quasi-stationary weights, given the rates from `i` to `j` and each attractor's rate of loss.

    They are the stationary weights of the process in which what is lost returns in proportion to them.
    """
    weights = np.full(len(log_losses), -np.log(len(log_losses)))
    for _ in range(200):
        earlier, weights = weights, _stationary(np.logaddexp(log_rates, log_losses[:, None] + weights))
        if np.allclose(earlier, weights, rtol=0, atol=1e-9, equal_nan=True):
            break
    return weights


def _stationary(log_rates: np.ndarray) -> np.ndarray:
    """Grassmann, Taksar and Heyman's elimination. It never subtracts, so it works in logarithms."""
    rates, count = log_rates.copy(), len(log_rates)
    weights = np.zeros(count)
    with np.errstate(invalid="ignore"):
        for last in range(count - 1, 0, -1):
            rates[:last, last] -= logsumexp(rates[last, :last])
            rates[:last, :last] = np.logaddexp(rates[:last, :last], rates[:last, last, None] + rates[last, :last])
        for state in range(1, count):
            weights[state] = logsumexp(weights[:state] + rates[:state, state])
        return weights - logsumexp(weights)
