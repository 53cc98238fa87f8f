"""Time scales and widths for a fixed point whose linearisation does not decay, from a cloud that diffuses from it."""

import dataclasses

import numpy as np

from fmcjax._noiseless.attractor import Attractor
from fmcjax._problem.evaluation import BATCH, Local, linearise
from fmcjax._problem.model import System


def at_noise(system: System, attractor: Attractor, D: float) -> Attractor:
    """Give a degenerate point the time scale and the width at which its drift balances the noise."""
    if np.isfinite(attractor.relaxation_time):
        return attractor
    point = attractor.x[0]
    variance = 2 * np.diag(linearise(system, point[None]).diffusion[0])
    growth = np.sqrt(np.where(variance > 0, variance, variance.max()))
    normals = np.random.default_rng(0).standard_normal((BATCH, system.dim))

    def cloud(time: float) -> Local:
        return linearise(system, point + normals * growth * np.sqrt(D * time))

    for time in np.geomspace(1e-12, 1e12, 97):
        local = cloud(time)
        jacobian, rate = np.nan_to_num(local.jacobian).mean(axis=0), float(np.sqrt(np.mean(local.rates**2)))
        if not jacobian.any():  # A jump, as in −sign(x), shows only in a fit, and needs short steps.
            jacobian = np.linalg.lstsq(normals, np.nan_to_num(local.drift))[0].T / (growth * np.sqrt(D * time))
            rate = 8 / time
        if _decay(jacobian) * time >= 1:
            break
    else:
        raise ValueError(f"start is in no basin: nothing draws the state back to {attractor}. Check the drift's signs.")
    # On a flat floor a few states in a stiff wall meet that test, long before the cloud has reached the other walls.
    later = time * np.geomspace(1, 1e4, 17)
    held = (t for t in later if np.mean(np.clip(_decay(np.nan_to_num(cloud(t).jacobian)) * t, 0, 1)) > 0.65)
    return dataclasses.replace(
        attractor, relaxation_time=next(held, time), fastest_rate=rate, spread=growth * np.sqrt(time)
    )


def _decay(jacobian: np.ndarray) -> np.ndarray:
    return -np.linalg.eigvals(jacobian).real.max(axis=-1)
