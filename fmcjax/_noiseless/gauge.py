"""Gauge fixing: hold a state at one orientation where the equation has a continuous symmetry, as a molecule has.

If the flows `Xₖ(x) = tₖ + Gₖ (x − x₀)` leave the equation unchanged, any drift along them leaves the motion of the
shape unchanged too. So the drift `−κ Σ θₖ Xₖ`, with `θ = W (x − x₀)`, changes no rate at any D. It turns each family of
attractors or saddles into an isolated point, which every solver can take.
"""

import copy
import dataclasses
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._noiseless.attractor import Attractor
from fmcjax._noiseless.neutral import null_modes
from fmcjax._problem import equation
from fmcjax._problem.evaluation import linearise, quick_jit
from fmcjax._problem.model import Map, System
from fmcjax._problem.params import perturbed
from fmcjax._problem.sets import Sets
from fmcjax._support.precision import float64_on_host
from fmcjax._support.snapshot import Snapshot
from fmcjax._support.types import Params

_PROBES = 8
_NEAR, _DIFFERENCE = 0.03, 1e-5  # Of the radius of the family: the scatter of the probes, and a finite difference.
_DEGENERATE = 1e-3  # Two rates that differ by this share of the fastest.
_EXACT = 1e-5  # What a symmetry may change, relative to each of the terms that cancel.
_MOST_NUMBERS = 2**24  # In the system of equations for a generator.


@dataclasses.dataclass(frozen=True, eq=False)
class Gauge:
    origin: np.ndarray  # x₀, on the attractor.
    tangents: np.ndarray  # (phases, dim): each tₖ.
    generators: np.ndarray  # (rotations, dim, dim): the Gₖ of the first phases. The rest are translations.
    readers: np.ndarray  # (phases, dim): W.
    velocity: np.ndarray  # (phases,): at which the attractor itself moves along each.
    rate: float  # κ.

    def fixed(self, system: System) -> System:
        """The system with the added drift. It has the same parameters."""

        def drift(x: Array, t: Array, params: Params) -> Array:
            offset = x - self.origin
            speeds = self.velocity + self.rate * (self.readers @ offset)
            turning = speeds[: len(self.generators)] @ (self.generators @ offset)
            return system._function(x, t, params) - speeds @ self.tangents - turning

        other = copy.copy(system)
        other._function = Snapshot(drift, self.origin, 0.0, system.params)
        return other

    def released(self, t: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A path of the fixed system as one of the free system, and the rotation between them at each time."""
        dim, one = len(self.origin), np.eye(len(self.origin) + 1)
        flows = np.zeros((len(self.tangents), *one.shape))  # In homogeneous coordinates about the origin.
        flows[: len(self.generators), :dim, :dim] = self.generators
        flows[:, :dim, dim] = self.tangents
        speeds = np.nan_to_num(self.velocity + self.rate * (x - self.origin) @ self.readers.T)
        halves = np.tensordot(np.diff(t)[:, None] * (speeds[1:] + speeds[:-1]) / 4, flows, 1)
        steps = np.linalg.solve(one - halves, one + halves)  # Cayley's form keeps a rotation one.
        moves = np.array(list(itertools.accumulate(steps, np.matmul, initial=one)))
        rotations, shifts = moves[:, :dim, :dim], moves[:, :dim, dim]
        return self.origin + (rotations @ (x - self.origin)[..., None])[..., 0] + shifts, rotations


def find_gauge(
    system: System, attractor: Attractor | None, sets: Sets | None = None, varied: Sequence[int] = ()
) -> Gauge | None:
    """For the symmetries that carry the attractor around, if the equation and any `sets` have them.

    Those of a fixed point may be affine. Of any other attractor, or of none, only translations are found. They must
    remain symmetries when the leaves `varied` of `params` change.
    """
    if isinstance(system, Map) or system.bounds is not None:
        return None
    changed = copy.copy(system)
    changed.params = perturbed(system.params, varied)
    systems = [system, changed] if varied else [system]
    if attractor is None or attractor.kind != "point":
        return _for_translations(systems, sets)
    return _for_a_fixed_point(systems, attractor, sets) if len(attractor.free) else None


def _for_translations(systems: list[System], sets: Sets | None) -> Gauge | None:
    system, random = systems[0], np.random.default_rng(0)
    start = np.atleast_2d(np.asarray(system.start, float))[0]
    size = np.abs(start).max() or 1.0
    x, t = start + size * random.standard_normal((_PROBES, len(start))), random.random(_PROBES) * (system.period or 0)
    local = linearise(system, x, t)
    if not np.isfinite(local.jacobian).all():
        return None
    _, strengths, directions = np.linalg.svd(np.concatenate(local.jacobian), full_matrices=False)
    tangents = directions[strengths < 1e-12 * strengths[0]]
    if not len(tangents):
        return None
    # Far and near, since a flat floor ends at its walls.
    shifts = (
        size * np.outer([1e-3, -1e-2, 0.1, -1, 10, -100, 1e3, -1e3], random.uniform(0.5, 1, len(tangents))) @ tangents
    )

    def terms(y: np.ndarray) -> list[np.ndarray]:
        values = [] if sets is None else [sets.values(y, t)]
        return values + [part for each in systems for part in linearise(each, y, t)[::2]]

    if not all(np.abs(a - b).max() <= 1e-8 * np.abs(a).max() for a, b in zip(terms(x), terms(x + shifts), strict=True)):
        return None
    rate = float(linearise(system, start[None]).rates[0] or local.rates.min()) / 2
    return Gauge(start, tangents, np.zeros((0, *local.jacobian.shape[1:])), tangents, np.zeros(len(tangents)), rate)


def _for_a_fixed_point(systems: list[System], attractor: Attractor, sets: Sets | None) -> Gauge | None:
    system = systems[0]
    origin, local = attractor.x[0], linearise(system, attractor.x[:1])
    tangents = np.linalg.qr(attractor.free.T)[0].T
    size = float(np.linalg.norm(origin - np.median(origin))) or float(np.linalg.norm(origin)) or 1.0
    probes = origin + _NEAR * size / np.sqrt(len(origin)) * np.random.default_rng(0).standard_normal(
        (_PROBES, len(origin))
    )
    with np.errstate(all="ignore"):
        generators = _generators(system, origin, tangents, probes, _DIFFERENCE * size)
    if generators is None:
        return None
    mixtures, strengths, _ = np.linalg.svd(generators.reshape(len(tangents), -1), full_matrices=False)
    tangents, generators = mixtures.T @ tangents, np.tensordot(mixtures.T, generators, 1)
    generators[strengths * size < _EXACT] = 0
    far = origin + 4 * (probes[::-1] - origin)
    for tangent, generator in zip(tangents, generators, strict=True):
        if not all(
            _is_symmetry(each, sets, far, tangent + (far - origin) @ generator.T, generator) for each in systems
        ):
            return None
    modes = null_modes(local.jacobian[0])
    readers = np.linalg.pinv(modes.left @ tangents.T) @ modes.left
    velocity = readers @ np.broadcast_to(attractor.velocity, origin.shape)
    rate = min(2 / attractor.relaxation_time, attractor.fastest_rate)
    return Gauge(origin, tangents, generators[strengths * size >= _EXACT], readers, velocity, rate)


def _generators(
    system: System, origin: np.ndarray, tangents: np.ndarray, probes: np.ndarray, step: float
) -> np.ndarray | None:
    """The least G for each tangent t with `J(x) (t + G (x − x₀)) = G b(x)`, if there is one.

    Its derivative at x₀ is `G J − J G = ∂J/∂t`, which gives G in the eigenvectors of J wherever two rates differ. The
    other entries are fitted at the probes.
    """
    here, there = linearise(system, origin[None]), linearise(system, probes)
    if not all(np.isfinite(part).all() for part in there):
        return None
    rates, right = np.linalg.eig(here.jacobian[0])
    left, gaps = np.linalg.pinv(right), rates[None] - rates[:, None]
    is_open = np.abs(gaps) <= _DEGENERATE * np.abs(rates).max()
    rows, columns = np.nonzero(is_open)
    if len(rows) * (system.dim + _PROBES) * system.dim > _MOST_NUMBERS:
        return None
    offsets, a, speed = probes - origin, here.diffusion[0], np.linalg.norm(there.drift)

    def breaking(generator: np.ndarray) -> np.ndarray:
        """How much it changes the drift at the probes, and the diffusion at x₀."""
        drift = (there.jacobian @ (offsets @ generator.T)[..., None])[..., 0] - there.drift @ generator.T
        return np.append(drift / speed, -(generator @ a + a @ generator.T) / np.linalg.norm(a))

    fit = np.array([breaking(np.outer(right[:, i], left[j])) for i, j in zip(rows, columns, strict=True)]).T
    inverse, generators = np.linalg.pinv(fit, 1e-7), []
    for tangent in tangents:
        beside = linearise(system, origin + step * np.array([tangent, -tangent]))
        by_jacobian, by_diffusion = (-np.diff(part, axis=0)[0] / (2 * step) for part in beside[1:])
        entries = np.where(is_open, 0, left @ by_jacobian @ right / gaps)
        given = np.append(there.jacobian @ tangent / speed, by_diffusion / np.linalg.norm(a))
        entries[rows, columns] = -inverse @ (given + breaking(right @ entries @ left))
        generators.append((right @ entries @ left).real)
    return np.array(generators) if np.isfinite(generators).all() else None


def _is_symmetry(system: System, sets: Sets | None, x: np.ndarray, flow: np.ndarray, generator: np.ndarray) -> bool:
    """Whether moving the states `x` along the `flow` only turns each term of the equation, and changes no set."""
    with float64_on_host():
        (drift, a), (by_drift, by_a) = jax.tree.map(np.asarray, _changes(system._bare(), x, flow))
    local = linearise(system, x)
    drift_size = (np.abs(local.jacobian) @ np.abs(flow)[..., None]).max()
    keeps_drift = np.abs(by_drift - drift @ generator.T).max() <= _EXACT * drift_size
    a_size = np.abs(a).max() * (np.abs(generator).max() or np.abs(flow).max() / np.ptp(x, axis=0).max())
    keeps_noise = np.abs(by_a - generator @ a - a @ generator.T).max() <= _EXACT * a_size
    if sets is None:
        return bool(keeps_drift and keeps_noise)
    normals = np.nan_to_num(sets.gradients(x, 0.0))
    # A set that has no gradient cannot be seen to keep the symmetry.
    keeps_sets = (
        np.abs(normals @ flow[..., None]).max(axis=(0, 2))
        < _EXACT * np.abs(normals).max(axis=(0, 2)) * np.abs(flow).max()
    )
    return bool(keeps_drift and keeps_noise and keeps_sets.all())


@quick_jit
def _changes(system: System, x: Array, flow: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The drifts and the diffusion at each state, and their derivatives along the flow."""

    def terms(y: Array) -> tuple[Array, Array]:
        drifts = [equation.ito_drift(system, y, 0.0, jnp.asarray(D)) for D in (0.0, 1.0)]
        return jnp.stack(drifts), equation.diffusion(system, y, 0.0)

    return jax.vmap(lambda y, v: jax.jvp(terms, (y,), (v,)))(x, flow)
