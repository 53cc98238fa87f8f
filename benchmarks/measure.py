"""What the benchmarks share."""

import os
import pathlib
import platform
import resource
import sys
import time

import jax

# The models with known answers live with the tests.
sys.path.insert(0, str(pathlib.Path(__file__).parents[1] / "tests"))


def describe_machine():
    device = jax.devices()[0]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    print(f"{device.device_kind}, {cores} core(s), {platform.machine()}, JAX {jax.__version__}\n")


def timed(function):
    """The result, the seconds on the clock, and the CPU seconds of all threads."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - wall, time.process_time() - cpu


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // (2**20 if sys.platform == "darwin" else 2**10)


def best_time(function, repeats=5):
    """The least time on the clock, after a call that compiles."""
    timed(function)
    return min(timed(function)[1] for _ in range(repeats))


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def header(*names):
    row(*names)
    print("|---" * len(names) + "|")
