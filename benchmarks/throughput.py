"""Walker-steps a second of a full stage, on whatever device JAX finds.

On a CPU it also times the bare step, diffrax and numba on one core, and the stage on all cores.
"""

import argparse
import dataclasses
import importlib.util
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from measure import best_time, describe_machine, header, row

# isort: split
from hard_models import ring
from sampling import sampler_for  # That of the tests, which `measure` has put on the path.

import fmcjax as fmc
from fmcjax._montecarlo.climbing.replicas import CPU_OPTIONS
from fmcjax._montecarlo.stage import kicks
from fmcjax._montecarlo.stage.fusion import computed_once
from fmcjax._montecarlo.stage.runge_kutta import Heun
from fmcjax._support.precision import cast

SYSTEMS = {
    "driven Duffing": (fmc.models.driven_duffing(), fmc.Grid([(-1.8, 0.6, 240)], phases=64), 0.005, 0.01),
    "Van der Pol": (fmc.models.inverted_van_der_pol(), fmc.Grid([(-2.6, 2.6, 130), (-3.2, 3.2, 160)]), 0.01, 0.02),
}
STEPS = 2**22


def full_stage(model, grid, D, dt):
    """The sixth stage of a climb, as `simulate` runs it: all replicas, the choice of level, and the stitching."""
    power = (1 if jax.default_backend() == "cpu" else 16) / max(model.dim / 2, 1)
    sampler = sampler_for(model, grid, D, dt=dt, walkers=None if jax.default_backend() == "cpu" else 8192)
    sampler = dataclasses.replace(sampler, plan=dataclasses.replace(sampler.plan, scheme="Heun"))
    climb = sampler.begin(0, 4e6 * power)
    for _ in range(5):
        climb = sampler.stage(climb)
    climb = dataclasses.replace(climb, effort=3.2e7 * power)
    return best_time(lambda: sampler.stage(climb).ladder) / (sampler.stage(climb).steps - climb.steps)


def bare_step(model, D, dt, own_numbers):
    """Heun's step and one normal number, with one clock for all walkers, and nothing else."""
    walkers, scheme = 1024, cast(Heun(model, D, dt), np.float32)

    def block(count, x):
        steps = 32 * count + jnp.arange(32)
        if own_numbers:
            (drawn,) = scheme.draw_pairs(np.uint32([1, 2]), steps[::2, None] >> 1, jnp.arange(walkers))
        else:
            drawn = jax.random.normal(jax.random.fold_in(jax.random.key(0), count), (32, walkers))

        def advance(x, row):
            normals = scheme.normals_at((drawn[row >> 1],), row) if own_numbers else (drawn[row],)
            return jax.vmap(scheme.step, (0, None, 0))(x, 1.0 * steps[row], normals), None

        return jax.lax.scan(advance, x, jnp.arange(32))[0]

    run = jax.jit(lambda x: jax.lax.fori_loop(0, STEPS // 32 // walkers, block, x), compiler_options=CPU_OPTIONS)
    start = tuple(jnp.full(walkers, value) for value in model.start)
    return best_time(lambda: run(start)) / STEPS


def bare_ring(units, D, dt, walkers):
    """Heun's step on the ring, written for all walkers at once, with fmcjax's generator and nothing else."""
    size, blocks = np.float32(np.sqrt(2 * D * dt)), 8 * STEPS // (32 * walkers * units)

    def flow(x):
        padded = jnp.concatenate([x[-1:], x, x[:1]])
        return dt * (0.8 * x - x**3 + 0.1 * (padded[2:] + padded[:-2]))

    def advance(x, kick):
        first = flow(x)
        return x + kick + (first + flow(computed_once(x + first + kick))) / 2

    def block(count, x):
        rows, streams = 16 * count + jnp.arange(16)[:, None, None], jnp.arange(x.size).reshape(x.shape)
        pairs = kicks.normal_pair(np.uint32([1, 2]), rows, streams)
        return jax.lax.fori_loop(
            0, 32, lambda n, x: advance(x, size * jnp.where(n & 1, pairs[n >> 1].imag, pairs[n >> 1].real)), x
        )

    run = jax.jit(lambda x: jax.lax.fori_loop(0, blocks, block, x), compiler_options=CPU_OPTIONS)
    return best_time(lambda: run(-jnp.ones((units, walkers)))) / (blocks * 32 * walkers)


def diffrax_heun(model, D, dt, as_one_system):
    """The end points only, with no histogram and one clock for all walkers; the faster of two batch sizes.

    The usual way is `vmap` over walkers. Writing all the walkers as one large system is faster.
    """
    import diffrax

    size = np.float32(np.sqrt(2 * D))

    class OnTheLastComponent(diffrax.ControlTerm):
        def prod(self, vf, control):
            return jnp.zeros((model.dim, *control.shape)).at[-1].set(vf * control)

    def solve(start, key, steps):
        drift = diffrax.ODETerm(lambda t, x, _: model.drift(x, t, model.params))
        kick = OnTheLastComponent(lambda t, x, _: size, diffrax.UnsafeBrownianPath(start.shape[1:], key))
        terms, options = diffrax.MultiTerm(drift, kick), {"adjoint": diffrax.ForwardMode(), "max_steps": steps + 2}
        return diffrax.diffeqsolve(terms, diffrax.Heun(), 0, steps * dt, dt, start, **options).ys

    def seconds(walkers):
        start, keys = jnp.asarray(model.start, jnp.float32), jax.random.split(jax.random.key(0), walkers)
        if as_one_system:
            run = jax.jit(lambda keys: solve(jnp.tile(start[:, None], walkers), keys[0], STEPS // walkers))
        else:
            run = jax.jit(jax.vmap(lambda key: solve(start, key, STEPS // walkers)))
        return best_time(lambda: run(keys), 3)

    return min(seconds(1024), seconds(8192)) / STEPS


def numba_histogram(model, grid, D, dt):
    """Plain Monte Carlo of one walker, with NumPy's fastest generator, filling the same histogram."""
    import numba

    size, counts = np.sqrt(2 * D * dt), np.zeros(grid.shape, np.int64)

    @numba.njit(fastmath=True)
    def duffing(random, counts):
        x, t, force = -1.0, 0.0, 0.1
        for _ in range(STEPS):
            kick, slope = size * random.standard_normal(), x - x**3 + force
            t = t + dt if t + dt < 2 * np.pi else t + dt - 2 * np.pi
            guess, force = x + dt * slope + kick, 0.1 * np.cos(t)
            x += dt / 2 * (slope + guess - guess**3 + force) + kick
            counts[min(max(int((x + 1.8) * 100), 0), 239), int(t * (64 / (2 * np.pi)))] += 1

    @numba.njit(fastmath=True)
    def van_der_pol(random, counts):
        x, v = 0.0, 0.0
        for _ in range(STEPS):
            kick, force = size * random.standard_normal(), -0.5 * (1 - x * x) * v - x
            y, w = x + dt * v, v + dt * force + kick
            x, v = x + dt / 2 * (v + w), v + dt / 2 * (force - 0.5 * (1 - y * y) * w - y) + kick
            counts[min(max(int((x + 2.6) * 25), 0), 129), min(max(int((v + 3.2) * 25), 0), 159)] += 1

    loop, random = van_der_pol if model.period is None else duffing, np.random.Generator(np.random.SFC64(0))
    return best_time(lambda: loop(random, counts)) / STEPS


def on_one_core():
    peers = all(importlib.util.find_spec(name) for name in ("diffrax", "numba"))
    for name, (model, grid, D, dt) in SYSTEMS.items():
        stage = full_stage(model, grid, D, dt)
        times = {"full stage": stage, "bare step": bare_step(model, D, dt, own_numbers=False)}
        times["bare step, with fmcjax's generator"] = bare_step(model, D, dt, own_numbers=True)
        if peers:
            times["diffrax, vmap over walkers"] = diffrax_heun(model, D, dt, as_one_system=False)
            times["diffrax, all walkers as one system"] = diffrax_heun(model, D, dt, as_one_system=True)
            times["numba loop"] = numba_histogram(model, grid, D, dt)
        for what, seconds in times.items():
            row(name, what + ", one core", 1e9 * seconds, seconds / stage)
    for units in (32, 128):
        grid = fmc.Grid([(-1.5, 0.5, 800)], coordinates=jnp.mean)
        stage = full_stage(ring(units), grid, 0.005, 0.02)
        bare = min(bare_ring(units, 0.005, 0.02, walkers) for walkers in (16, 64, 256))
        for what, seconds in {"full stage": stage, "best bare step": bare}.items():
            row(f"ring of {units}", what + ", one core", 1e9 * seconds, seconds / stage)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one-core", action="store_true", help="time the stage and its peers on one core only")
    if parser.parse_args().one_core:
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # Before JAX starts its threads.
        return on_one_core()
    describe_machine()
    header("System", "What", "ns a walker-step", "Time, relative to the stage on one core")
    for name, system in SYSTEMS.items():
        row(name, "full stage, whole device", 1e9 * full_stage(*system), "")
    if jax.default_backend() == "cpu" and hasattr(os, "sched_setaffinity"):
        subprocess.run([sys.executable, __file__, "--one-core"], check=True)


if __name__ == "__main__":
    main()
