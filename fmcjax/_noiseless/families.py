"""Samples of a family of fixed points that bends, such as a ring, or a well that a free angle moves around."""

import dataclasses

import numpy as np

from fmcjax._noiseless import flow
from fmcjax._noiseless.angles import angle_periods
from fmcjax._noiseless.attractor import SAMPLES, Attractor
from fmcjax._noiseless.neutral import back_on_family, null_modes
from fmcjax._problem.evaluation import BATCH, linearise
from fmcjax._problem.model import System

_STRIDE = 0.15  # Of a walk along the family, in its radius of curvature.
_STRIDES, _RANDOM_STRIDES = 96, 200  # Of a walk that keeps its direction, and of one that follows the noise.
_CORRECTIONS = 4
_WALKERS_IN_MANY_DIMENSIONS = 16


def sampled_family(system: System, attractor: Attractor, D: float) -> Attractor | None:
    """The whole family of a fixed point with free phases, as an irregular attractor; `None` if it is straight."""
    point, free = attractor.x[0], attractor.free
    step = 0.1 * attractor.spread.max() * np.sqrt(D)
    straight = _straight_phases(system, point, free, step)
    members = _curved_family(system, point, free, straight, step)
    if members is None and len(attractor.conserved):
        members = _family_on_a_surface(system, attractor, step)
    if members is None:
        return None
    x = np.vstack([point, np.random.default_rng(0).permutation(members)[: SAMPLES - 1]])
    turns = angle_periods(system, x)
    return dataclasses.replace(
        attractor,
        kind="irregular",
        x=x,
        spread=np.full_like(point, attractor.spread.max()),
        free=straight,
        velocity=0.0,
        turns=turns if turns.any() else attractor.turns,
    )


def mixing_time(system: System, family: Attractor, D: float) -> float:
    """About how long the noise takes to spread a state over a sampled family."""
    jacobian, diffusion = (part[0] for part in linearise(system, family.x[:1])[1:])
    along = null_modes(jacobian).projector
    bounded = family.projector * (np.broadcast_to(family.turns, system.dim) == 0)[:, None]
    spreading = D * np.trace(bounded @ along @ diffusion @ along.T @ bounded.T)
    return float(np.sum((family.x @ bounded.T).var(axis=0)) / (spreading or np.inf))


def _straight_phases(system: System, point: np.ndarray, free: np.ndarray, step: float) -> np.ndarray:
    """Orthonormal rows: the mixtures of the free phases that are free everywhere, as translations are."""
    probes = point + step * np.random.default_rng(0).standard_normal((8, len(point)))
    jacobians = np.nan_to_num(linearise(system, probes).jacobian)
    basis = np.linalg.qr(free.T)[0]
    _, changes, mixtures = np.linalg.svd(np.concatenate(jacobians @ basis), full_matrices=False)
    return mixtures[changes <= 1e-9 * np.abs(jacobians).max()] @ basis.T


def _curved_family(
    system: System, point: np.ndarray, free: np.ndarray, straight: np.ndarray, step: float
) -> np.ndarray | None:
    """By continuation in many directions at once, with steps that shorten where it bends. `step` is a short one."""
    modes = null_modes(linearise(system, point[None]).jacobian[0])
    along = point + step * free / np.linalg.norm(free, axis=1, keepdims=True)
    bend = np.linalg.norm(back_on_family(system, along, point, modes) - along, axis=1).max()
    if not bend > 1e-6 * step:
        return None
    walkers, phases = BATCH if system.dim <= 16 else _WALKERS_IN_MANY_DIMENSIONS, len(free)
    random, velocity = np.random.default_rng(0), linearise(system, point[None]).drift
    x, heading = np.tile(point, (walkers, 1)), random.standard_normal((walkers, phases)) @ free
    longest = _STRIDE * step**2 / (2 * bend) * random.uniform(0.5, 2, (walkers, 1))
    stride, visited, lengths = longest / 8, [], []
    for _ in range(_STRIDES):
        left, values, right = np.linalg.svd(linearise(system, x).jacobian)
        tangents = right[:, -phases:]
        inverse = right[:, :-phases].mT / values[:, None, :-phases] @ left[..., :-phases].mT
        heading = (heading[:, None] @ tangents.mT @ tangents)[:, 0]
        heading -= heading @ straight.T @ straight
        heading /= np.linalg.norm(heading, axis=1, keepdims=True)
        ahead = predicted = x + stride * heading
        for _ in range(_CORRECTIONS):
            correction = (inverse @ (linearise(system, ahead).drift - velocity)[..., None])[..., 0]
            ahead = ahead - correction
        # A long or unfinished correction may lead to a saddle, or to another family.
        whole, last = (np.linalg.norm(each, axis=1, keepdims=True) for each in (ahead - predicted, correction))
        taken = (whole <= _STRIDE * stride) & (last <= 0.01 * whole + 1e-9 * stride)
        visited.append(x := np.where(taken, ahead, x))
        lengths.append(stride * taken)
        stride = np.where(taken, np.minimum(1.25 * stride, longest), stride / 2)
    weights = np.concatenate(lengths).ravel() + 1e-300
    return np.concatenate(visited)[random.choice(len(weights), SAMPLES, p=weights / weights.sum())]


def _family_on_a_surface(system: System, attractor: Attractor, step: float) -> np.ndarray | None:
    """Where a conserved quantity bends it, as at a spin's equator. The walk follows the noise."""
    point, phase = attractor.x[0], attractor.free[0]
    here, there = linearise(system, np.array([point, point + step * phase / np.linalg.norm(phase)])).diffusion
    turn = np.linalg.norm(there - here) / np.linalg.norm(here)
    if not turn > 1e-6:
        return None
    x, random, visited = np.tile(point, (BATCH, 1)), np.random.default_rng(0), []
    fastest, slowest = attractor.fastest_rate, 1 / attractor.relaxation_time
    settling = (0.3 / fastest, 1, min(int(10 * fastest / slowest), 1000))
    for _ in range(_RANDOM_STRIDES):
        push = random.standard_normal((BATCH, len(point), 1)) * 0.2 * step / turn / np.trace(here)
        middle = x + (linearise(system, x).diffusion @ push)[..., 0] / 2
        x = flow.trajectories(system, x + (linearise(system, middle).diffusion @ push)[..., 0], 0.0, *settling)[0]
        visited.append(x)
    return np.concatenate(visited[_RANDOM_STRIDES // 2 :])
