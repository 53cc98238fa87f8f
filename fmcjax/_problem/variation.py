"""How functions of the equation, at many points, change with the numbers that are being differentiated."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse.linalg import LinearOperator

from fmcjax._problem.evaluation import in_batches, quick_jit
from fmcjax._problem.model import System
from fmcjax._support import linear
from fmcjax._support.host.linearisation import ByLeaf, Varied
from fmcjax._support.precision import cast, float64_on_host

_BATCH = 2048

Terms: TypeAlias = Callable[..., Array]  # From a request and one row of each array of points, to a vector.


def stretch(system: System) -> Array:
    """1, with the derivative of the period's log.

    Stretching time by it keeps the phase of the drive, which is right for one that jumps too.
    """
    return jnp.ones(()) if system.period is None else system.period / lax.stop_gradient(system.period)


class Variation:
    """The varied leaves of a request, which is a named tuple with a `model`, as one vector.

    `start` is no part of it, since that only names an attractor.
    """

    def __init__(self, request: Any, varied: Varied) -> None:
        self._shapes = {place: np.shape(leaf) for place, leaf in enumerate(jax.tree.leaves(request)) if place in varied}
        self.names = {place: name for place, name in varied.items() if name != "model.start"}
        self.request = cast(request._replace(model=request.model._bare()), np.float64)
        self.leaves = {place: leaf for place, leaf in enumerate(jax.tree.leaves(self.request)) if place in self.names}
        self._ends = np.cumsum([0, *(int(np.prod(self._shapes[place])) for place in self.names)])
        self.size = int(self._ends[-1])

    def flat(self, leaves: ByLeaf) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(np.ravel(leaves[place]) for place in self.names)])

    def by_leaf(self, vector: np.ndarray) -> ByLeaf:
        pieces = dict(zip(self.names, np.split(vector, self._ends[1:])[:-1], strict=True))
        return {i: pieces[i].reshape(shape) if i in pieces else np.zeros(shape) for i, shape in self._shapes.items()}

    @property
    def log_period(self) -> np.ndarray:
        """The gradient of the period's log."""
        slopes = self.by_leaf(np.zeros(self.size))
        for place in (place for place, name in self.names.items() if name == "model.period"):
            slopes[place] = 1 / self.request.model.period
        return self.flat(slopes)

    def values(self, terms: Terms, *points: np.ndarray, moved: np.ndarray | None = None) -> np.ndarray:
        """A row for each point. `moved` is added to the varied leaves first."""
        request = self.request
        if moved is not None:
            new = self.by_leaf(self.flat(self.leaves) + moved)
            request = _replaced(request, tuple(self.names), [new[place] for place in self.names])
        return in_batches(functools.partial(_values, terms, request), _BATCH, *points)[0]

    def changes(self, terms: Terms, width: int, *points: np.ndarray) -> LinearOperator:
        """From the vector to the change of the `values`, which have `width` columns."""
        count, places = len(points[0]), tuple(self.names)

        def push(vector: np.ndarray) -> np.ndarray:
            steps = self.by_leaf(vector)
            function = functools.partial(_push, terms, places, self.request, [steps[place] for place in places])
            return in_batches(function, _BATCH, *points)[0].ravel()

        def pull(weights: np.ndarray) -> np.ndarray:
            total, by_point = np.zeros(self.size), weights.reshape(count, width)
            with float64_on_host():
                for rows, counted in _batches(np.flatnonzero(np.any(by_point != 0, axis=1))):
                    batch = [np.asarray(each[rows], float) for each in points]
                    total += np.asarray(_pull(terms, places, self.request, by_point[rows] * counted[:, None], *batch))
            return total

        return linear.operator((count * width, self.size), push, pull)


def _batches(rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows of each, and which of those are no padding."""
    for start in range(0, len(rows), _BATCH):
        places = start + np.arange(_BATCH)
        yield rows[places % len(rows)], places < len(rows)


def _replaced(request: Any, places: tuple[int, ...], values: list[Any]) -> Any:
    (leaves, structure), new = jax.tree.flatten(request), dict(zip(places, values, strict=True))
    return jax.tree.unflatten(structure, [new.get(place, leaf) for place, leaf in enumerate(leaves)])


def _as_function(
    terms: Terms, places: tuple[int, ...], request: Any, points: tuple[Array, ...]
) -> tuple[Callable[[list[Array]], Array], list[Array]]:
    """Of the varied leaves alone, since another may have no finite derivative; and their values."""

    def function(values: list[Array]) -> Array:
        return jax.vmap(functools.partial(terms, _replaced(request, places, values)))(*points)

    leaves = jax.tree.leaves(request)
    return function, [leaves[place] for place in places]


@functools.partial(quick_jit, static_argnums=0)
def _values(terms: Terms, request: Any, *points: Array) -> tuple[Array]:
    return (jax.vmap(functools.partial(terms, request))(*points),)


@functools.partial(quick_jit, static_argnums=(0, 1))
def _push(terms: Terms, places: tuple[int, ...], request: Any, tangents: list[Array], *points: Array) -> tuple[Array]:
    function, values = _as_function(terms, places, request, points)
    return (jax.jvp(function, (values,), (tangents,))[1],)


@functools.partial(quick_jit, static_argnums=(0, 1))
def _pull(terms: Terms, places: tuple[int, ...], request: Any, weights: Array, *points: Array) -> Array:
    function, values = _as_function(terms, places, request, points)
    return jnp.concatenate([slope.ravel() for slope in jax.vjp(function, values)[1](weights)[0]])
