"""Run a stage on independent replicas: on threads, one for each core, or over devices with `shard_map`.

A replica's numbers depend only on its key, so neither the cores nor the devices change a result.
"""

import concurrent.futures
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from fmcjax._montecarlo.reinjection.tilting import Archive, kicked_pool
from fmcjax._montecarlo.stage.bins import Bins
from fmcjax._montecarlo.stage.kernel import BLOCK, Counts, Schedule, run_stage
from fmcjax._montecarlo.stage.levels import Zones
from fmcjax._montecarlo.stage.pool import Pool, Walkers, choose
from fmcjax._montecarlo.stage.scheme import Dynamics
from fmcjax._support.precision import working_dtype, x64

# XLA keeps to 256-bit vectors unless told. Wider ones make a stage about a quarter faster where a CPU has them.
# Region analysis for copy insertion would gain a tenth more, but with it JAX 0.12 computes wrong numbers.
CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
_EACH, _ALL = PartitionSpec("replicas"), PartitionSpec()


class Replica(NamedTuple):
    """What one replica carries from stage to stage."""

    walkers: Walkers
    pool: Pool
    archive: Archive | None = None  # Only for a map.


class Task(NamedTuple):
    """A stage, as every replica gets it."""

    dynamics: Dynamics
    bins: Bins
    zones: Zones
    schedule: Schedule
    advance: Any  # False for a trial run, which only looks ahead and leaves the pool as it is.
    shortfall: Any = None  # Only for a map: each bin's depth above the next level.


class Report(NamedTuple):
    counts: Counts
    log_flux: Any  # Only for a map: the flux out of the next inside set.


def run_replica(task: Task, replica: Replica, key: Array, reflect: bool = False) -> tuple[Report, Replica]:
    dynamics, bins, zones, schedule = task[:4]
    archive = replica.archive
    counts, walkers, pool = run_stage(
        dynamics, bins, zones, *replica[:2], schedule, key, reflect=reflect, record_band=archive is not None
    )
    if archive is not None:
        rounds = task.advance * (1 + schedule.inject // -(-pool.states.number // (BLOCK * walkers.number)))
        archive, pool = kicked_pool(dynamics, bins, zones, task.shortfall, archive, pool, counts, rounds, ~key)
    pool, archive = choose(task.advance, (pool, archive), (replica.pool, replica.archive))
    return Report(counts, None if archive is None else archive.log_flux), Replica(walkers, pool, archive)


def run_stacked(task: Task, replicas: Replica, keys: Array, reflect: bool = False, in_turn: bool = False) -> Any:
    """`run_replica` along the first axis: together, which fills an accelerator, or `in_turn`, which suits a CPU."""
    run = functools.partial(run_replica, task, reflect=reflect)
    return lax.map(lambda pair: run(*pair), (replicas, keys)) if in_turn else jax.vmap(run)(replicas, keys)


_run_on_cpu = jax.jit(run_replica, static_argnames="reflect", compiler_options=CPU_OPTIONS)


class OnThreads:
    """Jitted calls from different threads run at once on one CPU device, so every core works with no set-up."""

    def place(self, replicas: Sequence[Replica]) -> Any:
        return list(replicas)

    def fetch(self, placed: Any) -> list[Replica]:
        return jax.tree.map(np.asarray, placed)

    def run(self, task: Task, placed: Any, keys: np.ndarray, reflect: bool) -> tuple[Report, Any]:
        in_float64, task = working_dtype() == np.float64, jax.device_put(task)

        def run_one(replica: Replica, key: np.ndarray) -> tuple[Report, Replica]:
            with x64(in_float64):  # JAX's settings belong to a thread.
                return jax.block_until_ready(_run_on_cpu(task, jax.device_put(replica), key, reflect=reflect))

        threads = concurrent.futures.ThreadPoolExecutor(cores())
        try:
            reports, replicas = zip(*threads.map(run_one, placed, keys), strict=True)
        finally:
            threads.shutdown(wait=False, cancel_futures=True)  # Ctrl-C must not wait for the other replicas.
        return jax.tree.map(lambda *parts: np.stack(parts), *reports), list(replicas)


class OnDevices:
    """Each device keeps its replicas. Only their reports, a histogram and a few numbers, cross between devices."""

    def __init__(self, devices: Sequence[Any]) -> None:
        self._mesh = Mesh(np.array(devices), ("replicas",))

    def place(self, replicas: Sequence[Replica]) -> Any:
        return self._spread(jax.tree.map(lambda *parts: np.stack(parts), *replicas), _EACH)

    def fetch(self, placed: Any) -> list[Replica]:
        whole = jax.tree.map(np.asarray, _gather(self._mesh)(placed))
        return [jax.tree.map(lambda leaf, row=row: leaf[row], whole) for row in range(len(whole.pool.seen))]

    def run(self, task: Task, placed: Any, keys: np.ndarray, reflect: bool) -> tuple[Report, Any]:
        report, placed = sharded_stage(self._mesh, reflect)(self._spread(task, _ALL), placed, self._spread(keys, _EACH))
        return jax.tree.map(np.asarray, report), placed

    def _spread(self, tree: Any, spec: PartitionSpec) -> Any:
        """Every host holds the same arrays, and hands its own devices their part."""
        sharding = NamedSharding(self._mesh, spec)
        arrays = jax.tree.map(np.asarray, tree)
        return jax.tree.map(lambda a: jax.make_array_from_callback(a.shape, sharding, lambda index: a[index]), arrays)


Layout = OnThreads | OnDevices


@functools.cache
def sharded_stage(mesh: Mesh, reflect: bool) -> Callable[..., Any]:
    on_cpu = mesh.devices.flat[0].platform == "cpu"

    def on_one_device(task: Task, replicas: Replica, keys: Array) -> tuple[Report, Replica]:
        report, replicas = run_stacked(task, replicas, keys, reflect, in_turn=on_cpu)
        return lax.all_gather(report, "replicas", tiled=True), replicas

    stage = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(_ALL, _EACH, _EACH), out_specs=(_ALL, _EACH), check_vma=False
    )
    return jax.jit(stage, compiler_options=CPU_OPTIONS if on_cpu else None)


@functools.cache
def _gather(mesh: Mesh) -> Callable[..., Any]:
    return jax.jit(lambda tree: jax.tree.map(jnp.asarray, tree), out_shardings=NamedSharding(mesh, _ALL))


def checked_devices(devices: Any) -> list[Any] | None:
    if devices is None:
        return None
    listed = np.ravel(np.array(devices, object)).tolist()
    if not listed or not all(isinstance(device, jax.Device) for device in listed) or len(set(listed)) < len(listed):
        raise TypeError(f"devices must be a list of different JAX devices, such as jax.devices(), got {devices!r}.")
    return listed


def local_layout() -> Layout:
    return OnThreads() if jax.default_backend() == "cpu" else OnDevices(jax.local_devices()[:1])


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
