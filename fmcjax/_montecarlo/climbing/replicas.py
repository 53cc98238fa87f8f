"""Run a stage on independent replicas: on threads, one for each core, or over devices with `shard_map`.

A replica's numbers depend only on its key, so neither the cores nor the devices change a result.
"""

import concurrent.futures
import functools
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from fmcjax._montecarlo.planning.devices import present_device
from fmcjax._montecarlo.stage.pool import Replica
from fmcjax._montecarlo.stage.steps import Report, Task, run_replica, run_stacked
from fmcjax._support.precision import working_dtype, x64
from fmcjax._support.types import Tree

# XLA keeps to 256-bit vectors unless told. Wider ones make a stage about a quarter faster where a CPU has them.
# Region analysis for copy insertion would gain a tenth more, but with it JAX 0.12 computes wrong numbers.
CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
_EACH, _ALL = PartitionSpec("replicas"), PartitionSpec()


Placed: TypeAlias = Any  # Replicas as a layout holds them.
# The replicas keep every core busy, so sharing out each of their loops as well only makes threads wait.
_run_on_cpu = jax.jit(
    run_replica, compiler_options=CPU_OPTIONS | {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
)


class OnThreads:
    """Jitted calls from different threads run at once on one CPU device, so every core works with no set-up."""

    def at_least(self, count: int) -> int:
        """The next number of replicas that it can run."""
        return count

    def place(self, replicas: Sequence[Replica]) -> Placed:
        return list(replicas)

    def fetch(self, placed: Placed) -> list[Replica]:
        return jax.tree.map(np.asarray, placed)

    def run(self, task: Task, placed: Placed, keys: np.ndarray) -> tuple[Report, Placed]:
        task = jax.device_put(task)

        def run_one(replica: Replica, key: np.ndarray) -> tuple[Report, Replica]:
            return jax.block_until_ready(_run_on_cpu(task, jax.device_put(replica), key))

        reports, replicas = zip(*on_all_cores(run_one, placed, keys), strict=True)
        return jax.tree.map(lambda *parts: np.stack(parts), *reports), list(replicas)


class OnDevices:
    """Each device keeps its replicas. Only their reports, a histogram and a few numbers, cross between devices."""

    def __init__(self, devices: Sequence[jax.Device]) -> None:
        self._mesh = Mesh(np.array(devices), ("replicas",))

    def at_least(self, count: int) -> int:
        return -(-count // self._mesh.size) * self._mesh.size

    def place(self, replicas: Sequence[Replica]) -> Placed:
        return self._spread(jax.tree.map(lambda *parts: np.stack(parts), *replicas), _EACH)

    def fetch(self, placed: Placed) -> list[Replica]:
        whole = jax.tree.map(np.asarray, _gather(self._mesh)(placed))
        return [jax.tree.map(lambda leaf, row=row: leaf[row], whole) for row in range(len(whole.pool.seen))]

    def run(self, task: Task, placed: Placed, keys: np.ndarray) -> tuple[Report, Placed]:
        report, placed = sharded_stage(self._mesh)(self._spread(task, _ALL), placed, self._spread(keys, _EACH))
        return jax.tree.map(np.asarray, report), placed

    def _spread(self, tree: Tree, spec: PartitionSpec) -> Tree:
        """Every host holds the same arrays, and hands its own devices their part."""
        sharding = NamedSharding(self._mesh, spec)
        arrays = jax.tree.map(np.asarray, tree)
        return jax.tree.map(lambda a: jax.make_array_from_callback(a.shape, sharding, lambda index: a[index]), arrays)


Layout = OnThreads | OnDevices


@functools.cache
def sharded_stage(mesh: Mesh) -> jax.stages.Wrapped:
    on_cpu = mesh.devices.flat[0].platform == "cpu"

    def on_one_device(task: Task, replicas: Replica, keys: Array) -> tuple[Report, Replica]:
        report, replicas = run_stacked(task, replicas, keys, in_turn=on_cpu)
        return lax.all_gather(report, "replicas", tiled=True), replicas

    stage = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(_ALL, _EACH, _EACH), out_specs=(_ALL, _EACH), check_vma=False
    )
    return jax.jit(stage, compiler_options=CPU_OPTIONS if on_cpu else None)


@functools.cache
def _gather(mesh: Mesh) -> jax.stages.Wrapped:
    return jax.jit(lambda tree: jax.tree.map(jnp.asarray, tree), out_shardings=NamedSharding(mesh, _ALL))


def choose_layout(devices: Sequence[jax.Device] | None = None) -> Layout:
    if devices is not None:
        return OnDevices(devices)
    device = present_device()
    return OnThreads() if device.platform == "cpu" else OnDevices([device])


def on_all_cores(function: Callable[..., Tree], *arguments: Iterable[Any]) -> list[Tree]:
    """`map`, on one thread for each core."""
    in_float64, device = working_dtype() == np.float64, present_device()

    def call(*each: Any) -> Tree:
        with x64(in_float64), jax.default_device(device):  # JAX's settings belong to a thread.
            return function(*each)

    threads = concurrent.futures.ThreadPoolExecutor(cores())
    try:
        return list(threads.map(call, *arguments))
    finally:
        threads.shutdown(wait=False, cancel_futures=True)  # Ctrl-C must not wait for the others.


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
