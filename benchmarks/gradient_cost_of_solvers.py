"""The cost of a gradient in a neural network of 1,000 weights, against that of the solve."""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
from measure import describe_machine, header, row

import fmcjax as fmc

WIDTH = 30


def network(x, layers):
    for weights in layers[:-1]:
        x = jnp.tanh(weights @ x)
    return 0.02 * layers[-1] @ x


def line(x, t, layers):
    return x - x**3 + network(x, layers)


def driven(x, t, layers):
    return line(x, t, layers) + 0.1 * jnp.cos(t)


def plane(x, t, layers):
    return jnp.array([x[0] - x[0] ** 3 - 3 * x[0] * x[1] ** 2, -(1 + x[0] ** 2) * x[1]]) + network(x, layers)


def inertial(x, t, layers):
    return jnp.array([x[1], x[0] - x[0] ** 3 - x[1] + network(x, layers)[1]])


def by_grid(model, grid):
    result = fmc.solve_fokker_planck(model, grid, D=0.02, progress=False)
    return result.log_rate + jnp.nanmean(result.phi)


def by_rays(model, grid):
    theory = fmc.solve_hamiltonian(model, grid, progress=False)
    return theory.barrier + jnp.nanmean(theory.action)


LINE, PLANE = fmc.Grid([(-1.7, 0.6, 64)]), fmc.Grid([(-1.7, 0.6, 32), (-1.1, 1.1, 32)])
CASES = {
    "grid-line": (by_grid, line, LINE, {}),
    "grid-driven": (by_grid, driven, LINE, {"period": 2 * np.pi}),
    "grid-plane": (by_grid, plane, PLANE, {}),
    "grid-inertial": (by_grid, inertial, PLANE, {"noise": [0.0, 1.0]}),
    "rays-line": (by_rays, line, LINE, {}),
    "rays-plane": (by_rays, plane, PLANE, {}),
}


def seconds(function, layers):
    """Of the second call, with other numbers, which compiles nothing."""
    function(layers)
    began = time.process_time()
    jax.block_until_ready(function([1.01 * weights for weights in layers]))
    return time.process_time() - began


def measure(name):
    solve, drift, grid, options = CASES[name]
    dim, random = len(grid.axes), np.random.default_rng(0)
    layers = [
        random.normal(size=shape) / np.sqrt(shape[1]) for shape in ((WIDTH, dim), (WIDTH + 2, WIDTH), (dim, WIDTH + 2))
    ]

    def loss(layers):
        return solve(fmc.Model(drift, [-1.0, 0.0][:dim], layers, **options), grid)

    plain, both = seconds(loss, layers), seconds(jax.value_and_grad(loss), layers)
    row(name, sum(weights.size for weights in layers), plain, both, both / plain)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), metavar="NAME")
    arguments = parser.parse_args()
    describe_machine()
    header("case", "parameters", "solve, CPU s", "with the gradient", "ratio")
    for name in arguments.cases:
        measure(name)


if __name__ == "__main__":
    main()
