"""How the cost of the sampler's gradient grows with the number of parameters, in CPU seconds after compiling."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from measure import describe_machine, header, row, timed

import fmcjax as fmc

GRID = fmc.Grid([(-1.8, 0.5, 46)])


def drift(x, t, weights):
    """A double well, and a force that is a sum of bumps."""
    centres = np.linspace(-1.0, 0.0, len(weights))
    return x - x**3 + jnp.mean(weights / (1 + 16 * (x - centres) ** 2))


def log_rate(weights):
    model = fmc.Model(drift, [-1.0], weights)
    result = fmc.simulate(model, GRID, D=0.04, key=jax.random.key(0), effort=1e6, progress=False)
    return result.log_rate, (result.dlog_rate_stderr, result.steps)


def cost(function, weights):
    """A long run is not repeated, since compiling is a small part of it."""
    result, _, seconds = timed(lambda: function(weights))
    return result, seconds if seconds > 60 else timed(lambda: function(weights))[2]


if __name__ == "__main__":
    describe_machine()
    header("Parameters", "Plain run, s", "Gradient, s", "Ratio", "Walker-steps", "Error of the gradient")
    for count in map(int, sys.argv[1:] or (1, 10, 100, 1000)):
        _, plain = cost(log_rate, np.zeros(count))
        (slope, (error, steps)), seconds = cost(jax.grad(log_rate, has_aux=True), np.zeros(count))
        row(
            count, plain, seconds, seconds / plain, float(steps), f"{np.linalg.norm(error) / np.linalg.norm(slope):.1%}"
        )
