"""Where the walkers move. The work does not depend on it, so one key gives one result on any device."""

from collections.abc import Sequence

import jax
import numpy as np

# A GPU waits as long for each of a step's kernels as a CPU takes to move this many numbers.
_ENOUGH_FOR_A_GPU = 2**16


def checked_devices(devices: object) -> tuple[jax.Device, ...] | None:
    if devices is None:
        return None
    listed = np.ravel(np.array(devices, object)).tolist()
    if not listed or not all(isinstance(device, jax.Device) for device in listed) or len(set(listed)) < len(listed):
        raise TypeError(f"devices must be a list of different JAX devices, such as jax.devices(), got {devices!r}.")
    return tuple(listed)


def present_device() -> jax.Device:
    """The one on which JAX would now compute."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def home_device(
    devices: Sequence[jax.Device] | None, numbers: int, in_float64: bool, more_walkers: bool = True
) -> tuple[jax.Device, tuple[str, ...]]:
    """Where the survey and the stitching run, for walkers that hold so many numbers in all, and any note on that.

    `more_walkers` says whether the user can ask for them.
    """
    local = [device for device in devices or () if device.process_index == jax.process_index()]
    device, notes = (local[0], ()) if local else _default_device(numbers, more_walkers)
    if in_float64 and device.platform == "tpu":
        raise ValueError(
            "This run needs float64, since jax_enable_x64 is on or float32 cannot resolve the model, and a TPU has "
            "none. Leave devices out, so that it runs on the CPU, or rescale the state to be of order 1."
        )
    return device, notes


def _default_device(numbers: int, more_walkers: bool) -> tuple[jax.Device, tuple[str, ...]]:
    usual = present_device()
    if usual.platform == "cpu" or (usual.platform != "tpu" and numbers >= _ENOUGH_FOR_A_GPU):
        return usual, ()
    try:
        host = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS left it out.
        return usual, ()
    reason = "A TPU fills a histogram slowly" if usual.platform == "tpu" else "So few walkers cannot keep a GPU busy"
    remedy = (
        "devices=jax.devices()"
        if usual.platform == "tpu" or not more_walkers
        else "more walkers, such as walkers=2**17"
    )
    return host, (f"{reason}, so they moved on the CPU, which is probably faster. To use it, give {remedy}.",)
