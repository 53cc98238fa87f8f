"""The flows along the drift and along each column of σ, with the change of volume that they cause.

The equation is read as Stratonovich's, in which each of its terms is an ordinary flow: that of the drift for the time
step, and that of a column of σ for a Gaussian time.
"""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fmcjax._fokker_planck.domain import INSET
from fmcjax._fokker_planck.problem import Problem
from fmcjax._noiseless import flow
from fmcjax._problem import equation
from fmcjax._problem.evaluation import in_batches
from fmcjax._problem.model import Model

_BATCH = 1024
_SUBSTEPS = 2
_NOISE_SUBSTEPS = {1: 16, 2: 2}  # By dimension. A flow into a root of σ is not smooth, and a line can afford more.


class Motion:
    """A problem's equation, from NumPy arrays of points to NumPy arrays."""

    def __init__(self, problem: Problem) -> None:
        model = problem.model
        low, high, _ = np.transpose(problem.grid.axes)
        bounds = np.array([low, high]) + np.multiply.outer([0, INSET], [high - low, low - high])
        bounds[:, :, list(problem.grid.periodic)] = [[-np.inf], [np.inf]]
        self._constants = (model._bare(), np.float64(problem.D), *bounds)
        self._knots = np.concatenate([problem.drive.knots + lap * (model.period or 0.0) for lap in (-1, 0, 1)])

    def terms(self, x: np.ndarray, t: float) -> list[np.ndarray]:
        """The drift, of shape `(n, dim)`, and σ, of shape `(n, dim, m)`."""
        return in_batches(functools.partial(_terms, self._constants), _BATCH, x, t)

    def mean_drift(self, x: np.ndarray, t: float, span: float) -> np.ndarray:
        """The drift at `x`, averaged over the time `span` from `t`."""
        parts = [piece * self.terms(x, start + piece / 2)[0] for start, piece in self.pieces(t, span)]
        return np.sum(parts, axis=0) / span

    def carry(self, x: np.ndarray, t: float, span: float) -> tuple[np.ndarray, np.ndarray]:
        """Where the drift takes `x` in the time `span`, and the log of the volume's growth."""
        total = np.zeros(len(x))
        for start, piece in self.pieces(t, span):
            x, growth = in_batches(functools.partial(_carry, self._constants, column=None), _BATCH, x, start, piece)
            total += growth
        return x, total

    def scatter(self, x: np.ndarray, spans: np.ndarray, column: int) -> list[np.ndarray]:
        """The same for a column of σ, with a span for each point."""
        return in_batches(functools.partial(_carry, self._constants, column=column), _BATCH, x, 0.0, spans)

    def pieces(self, t: float, span: float) -> Iterator[tuple[float, float]]:
        """The start and the span of each part of an interval in which the drive is smooth."""
        between = self._knots[np.abs(self._knots - t - span / 2) < abs(span) / 2]
        ends = np.r_[0, between[:: 1 if span > 0 else -1] - t, span]
        return zip(t + ends[:-1], np.diff(ends), strict=True)


Constants = tuple[Model, Array, Array, Array]  # The model, D, the edges, and the same a little further in.


def _field(constants: Constants, x: Array, t: Array, column: int | slice | None) -> Array:
    model, D, edges, insets = constants

    def at(y: Array) -> Array:
        return equation.drift(model, y, t) if column is None else equation.noise_matrix(model, y, t)[:, column]

    # The mesh reaches past the grid, where a root or a logarithm in the equation may have no value.
    value, inside = at(x), lax.stop_gradient(jnp.clip(x, *insets))
    usable = jnp.isfinite(value)
    if column is not None:  # Noise that rises again past a root on the edge, as under `abs`, would flow through it.
        usable &= jnp.abs(value) <= 2 * jnp.abs(at(jnp.clip(x, *edges)))
    value = jnp.where(usable, value, at(inside))
    if column is None and model.calculus == "ito":
        # Taken from inside, with its slope there: past a root that is guarded, it has a value but jumps.
        value -= D * equation.noise_induced_drift(model, inside + (x - lax.stop_gradient(x)), t)
    return value


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, None))
def _terms(constants: Constants, x: Array, t: Array) -> tuple[Array, Array]:
    return _field(constants, x, t, None), _field(constants, x, t, slice(None))


@functools.partial(jax.jit, static_argnames="column")
def _carry(constants: Constants, x: Array, t: Array, span: Array, column: int | None) -> tuple[Array, Array]:
    def slope(state: Array, time: Array) -> Array:
        velocity, derivative = jax.linearize(lambda y: _field(constants, y, time, column), state[:-1])
        divergence = sum(derivative(unit)[axis] for axis, unit in enumerate(jnp.eye(len(velocity))))
        return jnp.append(velocity, divergence)

    substeps = _SUBSTEPS if column is None else _NOISE_SUBSTEPS[x.shape[1]]

    def follow(x: Array, h: Array) -> Array:
        def substep(index: Array, state: Array) -> Array:
            return flow.runge_kutta(lambda y, share: slope(y, t + (index + share) * h), state, h, compact=True)

        return lax.fori_loop(0, substeps, substep, jnp.append(x, 0.0))

    ends = jax.vmap(follow, (0, 0 if span.ndim else None))(x, span / substeps)
    return ends[:, :-1], ends[:, -1]
