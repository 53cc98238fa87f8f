"""The score of a step: the derivative of its log-likelihood in the parameters of the drift.

Changing a parameter θ does what a shift of the step's normal numbers `z` by some `v` does. Integrating by parts over
`z` turns that shift into the weight `v · z − div v`, which has a mean of zero whatever `v` is. Here `v` is
`σ⁺ ∂b/∂θ dt / sqrt(2 D dt)`, averaged over the two ends of the step. The start alone would leave a bias of order `dt`.
"""

import copy
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fmcjax._montecarlo.stage.fusion import computed_once
from fmcjax._montecarlo.stage.walkers import SPLIT_UP_TO, State, join, split
from fmcjax._problem import equation
from fmcjax._problem.model import System
from fmcjax._support.types import AnyArray

Score = tuple[Array, ...]  # An array for each scored leaf of `params`.

# The divergence is a difference over this much of a normal number, and errs by _NUDGE² / 6 of a term of order D dt.
# A derivative would miss the jumps of ∂b/∂θ, such as those of a ratchet's force or of a rectified network.
_NUDGE = 0.1
_RIDGE = 32  # In roundings. It keeps the inverse of a singular σ finite.


def over_a_step(
    at_start: Callable[[State], Score],
    at_end: Callable[[State, State], Score],
    step: Callable[[State], State],
    normals: State,
    shifted: int,
) -> Score:
    """`v · z − div v`, where `v` shifts the first so many of the `normals`.

    `at_start(w)` and `at_end(x, w)` give `v · w` as it would be from one end alone. One more step, nudged along
    random signs, gives the divergence in any dimension.
    """
    z = join(normals)
    signs = _signs(z) * (np.arange(len(z)) < shifted).astype(z.dtype)
    end, beside = (jax.tree.map(computed_once, step(each)) for each in (normals, split(z + _NUDGE * signs)))
    probe = signs[:shifted] / _NUDGE
    first = at_start(split(z[:shifted]))
    last = jax.tree.map(jnp.subtract, at_end(end, split(z[:shifted] + probe)), at_end(beside, split(probe)))
    # A step may end past an edge, where the drift has no value.
    return jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(b), (a + b) / 2, a), first, last)


def of_push(system: System, scored: tuple[int, ...], x: State, t: Array, push: State) -> Score:
    """`push · ∂b/∂θ` for each scored leaf θ, all from one reverse pass."""

    def work(chosen: Score) -> Array:
        drift = split(equation.drift(with_parameters(system, dict(zip(scored, chosen, strict=True))), join(x), t))
        return jax.tree.reduce(jnp.add, jax.tree.map(lambda b, p: jnp.sum(b * p), drift, push))

    leaves = jax.tree.leaves(system.params)
    return jax.grad(work)(tuple(jnp.asarray(leaves[index], t.dtype) for index in scored))


def constant_inverse(system: System) -> AnyArray | None:
    """`σ⁺ᵀ`, where σ is a constant matrix and so is best inverted once."""
    sigma = system._sigma
    if sigma is None or sigma.ndim == 1:
        return None
    library = sigma.__array_namespace__()
    sizes = library.abs(sigma).max(axis=1, keepdims=True)
    units = library.where(sizes > 0, sizes, np.inf)  # Each component has its own.
    return library.linalg.pinv(sigma / units).T / units


def inverse(sigma: Array) -> Array:
    """In the shape of σ, the transpose of a matrix that undoes it within its range."""
    if sigma.ndim == 1:
        return jnp.where(sigma == 0, 0, 1 / sigma)
    units = inverse(jnp.abs(sigma).max(axis=1))[:, None]
    rows = sigma * units
    ridge = _RIDGE * jnp.finfo(sigma.dtype).eps * jnp.eye(len(rows), dtype=sigma.dtype)
    return units * _solved(jnp.sum(rows[:, None] * rows, axis=2) + ridge, rows)


def with_parameters(system: System, values: dict[int, AnyArray]) -> System:
    """The system with some leaves of `params`, given by their places, replaced."""
    leaves, structure = jax.tree.flatten(system.params)
    changed = copy.copy(system)
    changed.params = jax.tree.unflatten(structure, [values.get(index, leaf) for index, leaf in enumerate(leaves)])
    return changed


def count_parameters(system: System, scored: tuple[int, ...]) -> int:
    """The numbers in the scored leaves."""
    return sum(np.size(jax.tree.leaves(system.params)[index]) for index in scored)


def made_real(system: System, scored: tuple[int, ...]) -> System:
    """The system with these leaves of `params` as real numbers, though they were typed as whole ones."""
    return with_parameters(system, {i: np.asarray(jax.tree.leaves(system.params)[i], float) for i in scored})


def _signs(normals: Array) -> Array:
    """A low bit of a normal number says nothing of its size, so it is a random sign that costs no draw."""
    bits = lax.bitcast_convert_type(normals.astype(jnp.float32), jnp.int32)
    return ((bits & 2) - 1).astype(normals.dtype)


def _solved(matrix: Array, right: Array) -> Array:
    """For a positive definite matrix. A small elimination is written out, so that it runs on all walkers at once."""
    dim = len(matrix)
    if dim > SPLIT_UP_TO:
        return jnp.linalg.solve(matrix, right)
    rows = list(jnp.concatenate([matrix, right], axis=1))
    for k in range(dim):
        pivot = rows[k] / rows[k][k]
        rows = [pivot if i == k else row - row[k] * pivot for i, row in enumerate(rows)]
    return jnp.stack(rows)[:, dim:]
