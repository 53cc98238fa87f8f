"""Replicas over several devices and several processes."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest
from sampling import WELL, WELL_GRID, simulate

import fmcjax as fmc

PROGRAM = """
import sys, jax, fmcjax as fmc
folder, devices, *cluster = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", int(devices))
if cluster:
    jax.distributed.initialize(cluster[0], 2, int(cluster[1]), coordinator_bind_address=cluster[0])
assert jax.device_count() == 4
grid = fmc.Grid([(-1.8, 0.5, 115)])
options = {"effort": 1e6, "progress": False, "devices": jax.devices(), "checkpoint": f"{folder}/run.npz"}
result = fmc.simulate(fmc.models.double_well(), grid, D=0.03, key=jax.random.key(0), **options)
result.save(f"{folder}/{jax.process_index()}.npz")
"""


def run_together(*argument_lists):
    local = os.environ | {"no_proxy": "127.0.0.1"}
    processes = [subprocess.Popen([sys.executable, "-c", PROGRAM, *args], env=local) for args in argument_lists]
    try:
        assert [process.wait(timeout=400) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


def assert_as_on_threads(folder, processes):
    expected = simulate(WELL, WELL_GRID, 0.03, effort=1e6)
    results = [fmc.load(folder / f"{index}.npz") for index in range(processes)]
    # A checkpoint does not depend on the layout either.
    for result in (*results, simulate(WELL, WELL_GRID, 0.03, effort=1e6, checkpoint=folder / "run.npz")):
        np.testing.assert_allclose(result.log_density, expected.log_density, atol=1e-4)
        assert result.steps == expected.steps


def test_four_devices(tmp_path):
    run_together([tmp_path, "4"])
    assert_as_on_threads(tmp_path, 1)


@pytest.mark.skipif(sys.platform != "linux", reason="JAX's collectives between CPU processes need Linux")
@pytest.mark.slow
def test_two_processes_on_the_loopback_address(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    run_together(*([tmp_path, "2", address, str(index)] for index in range(2)))
    assert_as_on_threads(tmp_path, 2)
