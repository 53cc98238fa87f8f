"""Time scales and widths that depend on D: of a degenerate point, of an attractor on a wall, and along a free phase."""

import dataclasses

import numpy as np

from fmcjax._noiseless.attractor import SAMPLES, Attractor, gaussian_spread
from fmcjax._noiseless.families import mixing_time, sampled_family
from fmcjax._noiseless.flow import mirrored
from fmcjax._problem.evaluation import BATCH, Local, binned, linearise
from fmcjax._problem.grid import Grid, periods, separation
from fmcjax._problem.model import System

# With no density to fill, a family is given at most so many relaxation times to mix. Walkers start all over it.
_LONGEST_MIXING = 20.0


def at_noise(
    system: System, attractor: Attractor, D: float, grid: Grid | None = None, phases_count: bool = True
) -> Attractor:
    """Give an attractor whose linearisation does not decay the time scale and the width that the noise gives it.

    Unless `phases_count`, as they do for a density, no time is allowed for spreading along any free phases.
    """
    if len(attractor.free) and attractor.kind == "point":
        return _along_free_phases(system, attractor, D, grid, phases_count)
    if np.isfinite(attractor.relaxation_time):
        return attractor
    guesses = [_between_walls(system, attractor, D)] if system.bounds is not None else []
    if not (attractor.on_wall and any(guesses) and linearise(system, attractor.x[:1]).drift.any()):
        guesses.append(_from_a_cloud(system, attractor, D))
    if not any(guesses):
        raise ValueError(
            f"start is in no basin: nothing draws the state back to {attractor}. It must be held on every side, by "
            "the drift or by a wall."
        )
    return min(filter(None, guesses), key=lambda guess: guess.relaxation_time)


def is_seen(grid: Grid | None, attractor: Attractor, direction: np.ndarray) -> float:
    """How many times the grid's length is crossed by a move along `direction` from the attractor; 0 if none."""
    if grid is None:
        return np.inf
    # A short way, so that a curved phase leaves only the square of the step in a coordinate that it does not change.
    step = 1e-5 * (np.abs(attractor.x[0]).max() or attractor.spread.max()) / np.abs(direction).max()
    ends = binned(grid, attractor.x[0] + step * np.outer([1, -1], direction))
    change = np.abs(separation(ends[0], ends[1], periods(grid)) / np.ptp(np.array(grid.axes)[:, :2], axis=1)).max()
    return float(change / (2 * step)) * (change > 1e-11)


def _between_walls(system: System, attractor: Attractor, D: float) -> Attractor | None:
    """Put springs in place of the walls, which give the same widths. Under a load b that width is `D a / |b|`."""
    x, t = attractor.x[:: SAMPLES // BATCH], attractor.t[:: SAMPLES // BATCH]
    local, (low, high) = linearise(system, x, t), np.asarray(system.bounds).T
    jacobian, a = np.nan_to_num(local.jacobian).mean(axis=0), local.diffusion.mean(axis=0)
    strength, touching = np.where(np.diag(a) > 0, np.diag(a), np.inf), (x <= low) | (x >= high)
    held, loads = touching.any(axis=0), np.zeros(system.dim)
    loads[held] = np.linalg.lstsq(a[np.ix_(held, held)], np.mean(local.drift * touching, axis=0)[held])[0]
    pressed, boxed = loads**2 * np.diag(a) / D, np.pi**2 * D * np.diag(a) / (high - low) ** 2
    # An exponential layer relaxes four times as slowly as the spring of its width.
    stiff, slow = (jacobian - a * (share * pressed + boxed) / strength for share in (1, 1 / 4))
    if not _decay(slow) > 0:
        return None
    rate, spread = max(attractor.fastest_rate, np.abs(np.linalg.eigvals(slow)).max()), gaussian_spread(stiff, a)
    return dataclasses.replace(attractor, relaxation_time=1 / float(_decay(slow)), fastest_rate=rate, spread=spread)


def _from_a_cloud(system: System, attractor: Attractor, D: float) -> Attractor | None:
    """Let a cloud diffuse from the point until the drift holds it."""
    point = attractor.x[0]
    variance = 2 * np.diag(linearise(system, point[None]).diffusion[0])
    growth = np.sqrt(np.where(variance > 0, variance, variance.max()))
    normals = np.random.default_rng(0).standard_normal((BATCH, system.dim))

    def cloud(time: float) -> Local:
        return linearise(system, mirrored(system, point + normals * growth * np.sqrt(D * time)))

    for time in np.geomspace(1e-12, 1e12, 97):
        local = cloud(time)
        jacobian, rate = np.nan_to_num(local.jacobian).mean(axis=0), float(np.sqrt(np.mean(local.rates**2)))
        if not jacobian.any():  # A jump, as in −sign(x), shows only in a fit, and needs short steps.
            centred = np.nan_to_num(local.drift - local.drift.mean(axis=0))
            jacobian, rate = np.linalg.lstsq(normals, centred)[0].T / (growth * np.sqrt(D * time)), 8 / time
        if _decay(jacobian) * time >= 1:
            break
    else:
        return None
    # On a flat floor a few states in a stiff wall meet that test, long before the cloud has reached the other walls.
    later = time * np.geomspace(1, 1e4, 17)
    held = (t for t in later if np.mean(np.clip(_decay(np.nan_to_num(cloud(t).jacobian)) * t, 0, 1)) > 0.65)
    return dataclasses.replace(
        attractor, relaxation_time=next(held, time), fastest_rate=rate, spread=growth * np.sqrt(time)
    )


def _along_free_phases(system: System, attractor: Attractor, D: float, grid: Grid | None, count: bool) -> Attractor:
    """A phase that the grid sees must be given the time to diffuse all over it."""
    free, local = attractor.free, linearise(system, attractor.x[:1])
    strengths = np.diag(np.linalg.pinv(free).T @ local.diffusion[0] @ np.linalg.pinv(free)) * D
    rates = -np.linalg.eigvals(local.jacobian[0]).real
    relaxation, seen = (
        1 / rates[rates > 1e-9 * rates.max()].min(),
        [is_seen(grid, attractor, row) if count else 0.0 for row in free],
    )
    family = sampled_family(system, dataclasses.replace(attractor, relaxation_time=relaxation), D)
    if family is not None and count:  # Any grid says which components are angles.
        mixing = family.x.var(axis=0).sum() / np.min(strengths * np.sum(free**2, axis=1)) * any(seen)
        return dataclasses.replace(family, relaxation_time=max(relaxation, mixing), free=free[:0], turns=0.0)
    if family is not None:
        mixing = min(mixing_time(system, family, D) / 2, _LONGEST_MIXING * relaxation) * np.any(family.turns)
        return dataclasses.replace(family, relaxation_time=max(relaxation, mixing))
    if not any(seen):
        return dataclasses.replace(attractor, relaxation_time=relaxation)
    held = None if np.any(attractor.velocity) else _from_a_cloud(system, attractor, D)
    if grid is None and held is None:
        raise ValueError(
            f"The state moves freely along {np.round(free[0] / np.abs(free[0]).max(), 3).tolist()}, so it has no "
            "density. Give a Grid whose coordinates leave that direction out, such as the difference of two phases."
        )
    crossing = np.pi**-2 / np.min((np.square(seen) * strengths)[np.array(seen) > 0])
    if held is not None and (grid is None or held.relaxation_time < crossing):
        return dataclasses.replace(held, free=free[:0])
    return dataclasses.replace(attractor, relaxation_time=max(relaxation, crossing))


def _decay(jacobian: np.ndarray) -> np.ndarray:
    return -np.linalg.eigvals(jacobian).real.max(axis=-1)
