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


class Hardware:
    """The devices of one run.

    Planning is done on the CPU. Its walkers are few, and its loops have lengths that a GPU would have to ask the host
    for at every step. The rounds go to an accelerator once their plan shows that they can fill it.

    Args:
        devices: Those that the user asked for.
        more_walkers: Whether the user can ask for more walkers.

    Attributes:
        host: Where the planning and the stitching run.
        notes: What the user should know of the choices so far.
    """

    def __init__(self, devices: Sequence[jax.Device] | None, in_float64: bool, more_walkers: bool = True) -> None:
        self._asked = devices
        self._more_walkers = more_walkers
        local = [device for device in devices or () if device.process_index == jax.process_index()]
        self._usual = local[0] if local else present_device()
        self.host = self._usual if self._usual.platform == "cpu" else _cpu() or self._usual
        self.notes: tuple[str, ...] = ()
        if in_float64 and (local[0] if local else self.host).platform == "tpu":
            raise ValueError(
                "This run needs float64, since jax_enable_x64 is on or float32 cannot resolve the model, and a TPU has "
                "none. Leave devices out, so that it runs on the CPU, or rescale the state to be of order 1."
            )

    def for_rounds(self, numbers: int) -> Sequence[jax.Device] | None:
        """The devices for walkers that hold so many numbers in all, or `None` for the host."""
        if self._asked is not None or self._usual is self.host:
            return self._asked
        if self._usual.platform == "tpu":
            reason, remedy = "A TPU fills a histogram slowly", "devices=jax.devices()"
        elif numbers < _ENOUGH_FOR_A_GPU:
            reason = "So few walkers cannot keep a GPU busy"
            remedy = "more walkers, such as walkers=2**17" if self._more_walkers else "devices=jax.devices()"
        else:
            return [self._usual]
        self.notes = (f"{reason}, so they moved on the CPU, which is probably faster. To use it, give {remedy}.",)
        return None


def _cpu() -> jax.Device | None:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS left it out.
        return None
