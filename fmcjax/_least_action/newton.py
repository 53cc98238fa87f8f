"""Newton's method for the least action to a point: differential dynamic programming.

A backward sweep expands the remaining cost to second order, and a forward sweep applies the resulting feedback to the
full equation. So every iterate is a true forced trajectory, however unstable, and the cost is linear in its length.
The sweep succeeds only where the second variation is positive, so it cannot settle on a path beyond a caustic.
"""

import dataclasses
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from fmcjax._least_action import scheme
from fmcjax._least_action.origin import Origin
from fmcjax._least_action.scheme import Path, Row
from fmcjax._problem.evaluation import quick_jit
from fmcjax._problem.model import System

_LEAST_DAMPING = 1e-9
_MOST_DAMPING = 1e6
_VALLEY_DAMPING = 1e-2
_UNDAMPED = 1e-4  # Damping this weak only holds the path against sliding in time, which costs next to nothing.
# A path that saves this little in so many steps is only sliding towards the middle of its horizon.
_CREEP, _CREEPING_STEPS = 1e-8, 4

_Value: TypeAlias = tuple[Array, Array]  # The gradient and the Hessian of the remaining cost.


class Spring(NamedTuple):
    """The cost `½ miss · stiffness miss − force · miss` on the last state: an augmented Lagrangian."""

    anchor: np.ndarray
    stiffness: np.ndarray
    force: np.ndarray

    def cost(self, path: Path) -> float:
        miss = path.x[-1] - self.anchor
        return path.action + float((self.stiffness @ miss / 2 - self.force) @ miss)

    def momentum(self, path: Path) -> np.ndarray:
        return self.force - self.stiffness @ (path.x[-1] - self.anchor)


class _Policy(NamedTuple):
    """The change of force `shift + gain · δx` at each step, and of where the path leaves a limit cycle or a family."""

    shift: np.ndarray
    gain: np.ndarray
    lag: float
    slide: np.ndarray
    p: np.ndarray
    saving: float  # In the cost, as the quadratic model predicts it.


def steer(origin: Origin, guess: Path, spring: Spring, weights: np.ndarray) -> Path | None:
    """A forced trajectory close to a guess that need not be one. `weights` price the distance, per unit time."""
    policy = _expand(origin, guess, spring._replace(force=0 * spring.force), weights, damping=1.0, descending=False)
    return None if policy is None else _apply(origin, guess, policy, 1.0)


def unsteerable(origin: Origin, path: Path, lengths: np.ndarray, weights: np.ndarray, scale: float) -> np.ndarray:
    """The projector, in units of `lengths`, on the moves of the last state that would change a conserved quantity.

    They are what remains of a nudge to the start, under feedback. A stiffer one would exploit the error of the steps.
    """
    dim = len(lengths)
    if not origin.conserved:
        return np.zeros((dim, dim))
    spring = Spring(path.x[-1], np.diag(1e3 * scale / lengths**2), np.zeros(dim))
    policy = _expand(origin, path, spring, weights, damping=1.0, descending=False)
    nudges = 1e-6 * lengths * np.random.default_rng(0).standard_normal((origin.conserved + 2, dim))
    nudged = [policy and _followed(origin, path, policy, 0.0, path.x[0] + nudge) for nudge in nudges]
    moves = [(other.x[-1] - path.x[-1]) / lengths if other else np.zeros(dim) for other in nudged]
    normals = np.linalg.svd(moves)[2][: origin.conserved]
    return normals.T @ normals


def descend(
    origin: Origin, path: Path, spring: Spring, weights: np.ndarray, scale: float, saving: float, iterations: int
) -> tuple[Path, bool]:
    """The nearest minimum of the spring's cost, and whether less than the share `saving` of `scale` is left to save."""
    damping, tolerance, costs = _UNDAMPED, saving * scale, [np.inf] * _CREEPING_STEPS
    for _ in range(iterations):
        policy = _expand(origin, path, spring, weights, damping)
        if policy is None:
            damping *= 10
        else:
            path = dataclasses.replace(path, p=policy.p)
            if damping <= _UNDAMPED:
                costs.append(spring.cost(path))
                if policy.saving <= tolerance or 0 < costs[-1 - _CREEPING_STEPS] - costs[-1] <= _CREEP * scale:
                    return path, True
            for fraction in (1.0, 0.4, 0.1):
                goal = spring.cost(path) - 0.1 * fraction * policy.saving
                trial = _apply(origin, path, policy, fraction)
                if trial is not None and damping <= _UNDAMPED and spring.cost(trial) > goal - 0.7 * policy.saving:
                    trial = _corrected(origin, trial, spring, weights, goal, 1e-3 * policy.saving)
                if trial is not None and spring.cost(trial) < goal:
                    path, damping = trial, max(damping * (0.1 if fraction == 1 else 0.8 / fraction), _LEAST_DAMPING)
                    break
            else:
                if policy.saving > 1e3 * tolerance:
                    damping *= 20
                elif damping > _UNDAMPED:
                    damping /= 7
                else:  # Rounding hides what is left.
                    return path, True
        if damping > _MOST_DAMPING:
            break
    return path, False


def _corrected(origin: Origin, path: Path, spring: Spring, weights: np.ndarray, goal: float, enough: float) -> Path:
    """Return to the floor of a curved valley, unless that cannot bring the cost below `goal`.

    Sliding a path in time is such a valley. A straight step along it climbs the wall, and so does not seem to pay.
    """
    for _ in range(4):
        policy = _expand(origin, path, spring, weights, _VALLEY_DAMPING)
        if policy is None or spring.cost(path) - 2 * policy.saving > goal:
            break
        trial = _apply(origin, path, policy, 1.0)
        if trial is None or spring.cost(trial) >= spring.cost(path):
            break
        path = trial
        if _VALLEY_DAMPING * policy.saving <= enough:
            break
    return path


def _expand(
    origin: Origin, path: Path, spring: Spring, weights: np.ndarray, damping: float, descending: bool = True
) -> _Policy | None:
    """The backward sweep, or `None` if the damped second variation is not positive."""
    origin.spend(len(path.u) * (10 + origin.system.dim**2 * (2 + origin.system.dim / 50)))
    value, parts = (-spring.momentum(path), spring.stiffness), []
    for block in reversed(list(scheme.blocks(path.t, path.x, path.u, path.x[1:]))):
        value, part = jax.tree.map(np.asarray, _backward(origin.smooth, value, weights, damping, descending, *block))
        if not np.isfinite(value[1]).all():
            return None
        parts.append(part)
    shift, gain, p, savings = (np.concatenate(field[::-1])[: len(path.u)] for field in zip(*parts, strict=True))
    lag, slide, saving = 0.0, np.zeros_like(value[0]), float(savings.sum())
    if origin.attractor.kind == "cycle" and descending:  # Leaving from another point of the cycle is free.
        velocity, acceleration = (origin.at(path.t[0] + path.lag, order) for order in (1, 2))
        slope = value[0] @ velocity
        curvature = velocity @ value[1] @ velocity + value[0] @ acceleration
        if not curvature > 0:
            return None
        lag, saving = -slope / curvature, saving + slope**2 / curvature / 2
    if origin.family and descending:
        directions = origin.family.directions(path.x[0])
        curvature = directions.T @ value[1] @ directions
        if not np.linalg.eigvalsh(curvature)[0] > 0:
            return None
        slide = -directions @ np.linalg.solve(curvature, value[0] @ directions)
        saving -= value[0] @ slide / 2
    return _Policy(shift, gain, lag, slide, np.vstack([p, spring.momentum(path)]), saving)


def _apply(origin: Origin, path: Path, policy: _Policy, fraction: float) -> Path | None:
    """The forward sweep, or `None` if it runs away."""
    lag = path.lag + fraction * policy.lag
    if origin.family:
        start = origin.family.slid(path.x[0], fraction * policy.slide)
    else:
        start = path.x[0] if origin.is_chaotic else origin.at(path.t[0] + lag)
    return _followed(origin, dataclasses.replace(path, lag=lag), policy, fraction, start)


def _followed(origin: Origin, path: Path, policy: _Policy, fraction: float, start: np.ndarray) -> Path | None:
    states, forces = [start[None]], []
    for block in scheme.blocks(path.t, path.x, path.u + fraction * policy.shift, policy.gain):
        x, u = (np.asarray(array) for array in _forward(origin.smooth, states[-1][-1], *block))
        if not (np.abs(x).max() < 1e100 and np.abs(u).max() < 1e100):
            return None
        states.append(x)
        forces.append(u)
    x, u = np.concatenate(states)[: len(path.t)], np.concatenate(forces)[: len(path.u)]
    return Path(path.t, x, u, policy.p, path.lag)


@quick_jit
def _backward(
    system: System, value: _Value, weights: Array, damping: Array, descending: Array, *rows: Array
) -> tuple[_Value, Row]:
    dim = system.dim

    def retreat(value: _Value, row: Row) -> tuple[_Value, Row]:
        (slope, curvature), (t, h, x, u, later) = value, row

        def pulled_back(z: Array) -> tuple[tuple[Array, Array], Array]:
            image, pull = jax.vjp(lambda z: scheme.step(system, z[:dim], z[dim:], t, h), z)
            return (image, pull(descending * slope)[0]), image

        (jacobian, bending), image = jax.jacfwd(pulled_back, has_aux=True)(jnp.concatenate([x, u]))
        price = jnp.where(h > 0, h / 2, 1.0)
        first = jacobian.T @ (slope + curvature @ (image - later))
        first = first.at[dim:].add(descending * price * u)
        diagonal = jnp.concatenate([damping * h * weights, jnp.full_like(u, (1 + damping) * price)])
        second = jacobian.T @ curvature @ jacobian + bending + jnp.diag(diagonal)

        factor = jnp.linalg.cholesky(second[dim:, dim:])  # NaN unless positive.
        solved = -cho_solve((factor, True), jnp.column_stack([first[dim:], second[dim:, :dim]]))
        shift, gain = solved[:, 0], solved[:, 1:]
        remaining = second[:dim, :dim] + second[:dim, dim:] @ gain
        earlier = (first[:dim] + gain.T @ first[dim:], (remaining + remaining.T) / 2)
        earlier = jax.tree.map(lambda new, old: jnp.where(h > 0, new, old), earlier, value)
        return earlier, (shift, gain, -earlier[0], -shift @ first[dim:] / 2)

    return lax.scan(retreat, value, rows, reverse=True)


@jax.jit
def _forward(system: System, x: Array, *rows: Array) -> tuple[Array, Array]:
    def advance(x: Array, row: Row) -> tuple[Array, tuple[Array, Array]]:
        t, h, reference, u, gain = row
        u = u + gain @ (x - reference)
        x = scheme.step(system, x, u, t, h)
        return x, (x, u)

    return lax.scan(advance, x, rows)[1]
