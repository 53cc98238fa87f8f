"""The equation along straight links between nodes, as the ratio of densities at which no flux would pass."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._fokker_planck.domain import product
from fmcjax._fokker_planck.feller import ito_drift
from fmcjax._fokker_planck.problem import Problem
from fmcjax._fokker_planck.volumes.mesh import Mesh
from fmcjax._problem import equation
from fmcjax._problem.evaluation import in_batches, quick_jit
from fmcjax._problem.model import Model

_BATCH = {1: 512, 2: 4096}  # By dimension.
_TRACE = 1e-60  # The noise that a component without any is given, in units of the density's own scales.


class Links(NamedTuple):
    rise: np.ndarray  # Of ln ρ along the link, were there no flux: its Péclet number.
    diffusion: np.ndarray  # `a` at its middle.
    fitted: np.ndarray  # The share of the correlation that the rise allows for.
    # How far the equation is from constant along it: the first and second differences of the rise that holds at its
    # start, middle and end, and the change in the log of the noise.
    slope: np.ndarray
    bend: np.ndarray
    fading: np.ndarray


def between(problem: Problem, starts: np.ndarray, steps: np.ndarray, t: float) -> Links:
    """The links from `starts` to `starts + steps`."""
    model = problem.model
    function = functools.partial(_links, model._bare(), np.float64(problem.D), least_noise(problem))
    links = Links(*in_batches(function, _BATCH[model.dim], starts, steps, _fitted(problem, starts + steps / 2), t))
    if not np.isfinite(links.rise).all():
        raise ValueError(
            f"drift or noise is not finite near {starts[np.argmin(np.isfinite(links.rise))].tolist()}, inside the "
            "grid. Keep the grid to the states where the equation holds."
        )
    return links


def along(problem: Problem, mesh: Mesh, axis: int, t: float) -> Links:
    """The links between neighbours along one axis, in the shape of the mesh with one for each interval of that axis."""
    shape = [len(mesh.ticks[i]) - 1 if i == axis else count for i, count in enumerate(mesh.shape)]
    return Links(*(each.reshape(*shape, *each.shape[1:]) for each in between(problem, *spans(mesh, axis), t)))


def spans(mesh: Mesh, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The start and the step of each link along an axis, as rows."""
    starts = [mesh.ticks[i][:-1] if i == axis else values for i, values in enumerate(mesh.axes)]
    steps = [np.diff(mesh.ticks[i]) if i == axis else 0 * values for i, values in enumerate(mesh.axes)]
    return product(starts), product(steps)


def least_noise(problem: Problem) -> np.ndarray:
    """What is added to the diagonal of `a`."""
    return _TRACE * problem.length**2 * problem.rate / problem.D


def _fitted(problem: Problem, x: np.ndarray) -> np.ndarray:
    """None beside a root, where correlation would turn the rise away from it, without bound, into one along it."""
    share = np.ones(len(x))
    for end in problem.domain.ends:
        if end.singular:
            share *= np.tanh((x[:, end.axis] - end.position) / problem.length[end.axis]) ** 2
    return share


def link(model: Model, D: Array, trace: Array, start: Array, step: Array, fitted: Array, t: Array) -> tuple[Array, ...]:
    """One row of `Links`."""

    def diffusion(x: Array) -> Array:
        return equation.diffusion(model, x, t) + jnp.diag(trace)

    def at(share: Array) -> tuple[Array, Array, Array, Array]:
        x = start + share * step
        a, gradient = diffusion(x), jnp.nan_to_num(jax.jacfwd(diffusion)(x), posinf=0, neginf=0)
        velocity = ito_drift(model, D, x, t) - D * jnp.einsum("ijj->i", gradient)
        # The noise along the link, where that runs along an axis.
        own = (step != 0) & (jnp.count_nonzero(step) == 1)
        fading = jnp.sum(own * jnp.einsum("iij,j->i", gradient, step) / jnp.diag(a))
        return jnp.sum(step * _solve(a, velocity, fitted)) / D, a, jnp.sum(own * jnp.log(jnp.diag(a))), fading

    rise, a, log_noise, fading = jax.vmap(at)(jnp.array([0.0, 0.5, 1.0]))
    # The part of the rise that is a difference of ln a is taken as one, and so is exact at a jump and beside a root.
    power = 0.5 if model.calculus == "stratonovich" else 1.0
    rise, change = rise + power * fading, log_noise[2] - log_noise[0]
    simpson = (rise[0] + 4 * rise[1] + rise[2]) / 6
    return simpson - power * change, a[1], fitted, rise[2] - rise[0], rise[0] - 2 * rise[1] + rise[2], change


_links = quick_jit(jax.vmap(link, in_axes=(None, None, None, 0, 0, 0, None)))


def _solve(a: Array, vector: Array, fitted: Array) -> Array:
    """`a⁻¹ vector` in one or two dimensions, whatever the units. It stays finite where `a` is singular."""
    scaled = vector / jnp.diag(a)
    if len(vector) == 1:
        return scaled
    lean = fitted * a[0, 1] / jnp.diag(a)
    return (scaled - lean * scaled[::-1]) / jnp.maximum(1 - lean.prod(), 1e-9)
