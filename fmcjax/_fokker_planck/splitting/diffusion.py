"""The noise's part of a time step: a Gaussian average along each column of σ, which sums only positive terms."""

from typing import NamedTuple

import numpy as np

from fmcjax._fokker_planck.problem import Problem
from fmcjax._fokker_planck.splitting.edges import Edge, Ghosts, Layers, log_survival
from fmcjax._fokker_planck.splitting.mesh import Mesh, rows_to_sparse
from fmcjax._fokker_planck.splitting.motion import Motion
from fmcjax._support import linear
from fmcjax._support.linear import Linear

# Sources this many standard deviations apart sum any tilted Gaussian to a few parts in 1e9.
SOURCE_SPACING = 1.0
_SOURCES = {1: 48, 2: 14}  # On each side, by dimension. Closer sources than the Gaussian needs help beside an edge.
_RIM = 6.0  # Standard deviations from an edge, beyond which no path has touched it.
_NEGLIGIBLE = 1e-9  # A source with less than this share of a node is left out of derivatives.
_HEADROOM = 600.0  # Puts the peak near the top of float64's range, which doubles the depth that it can hold.


class Kernel:
    """Free diffusion along one column of σ: node `i` sums the points `sources[i]` with the weights `log_weights[i]`.

    The points are nodes where the column runs along an axis that resolves it. Otherwise they are interpolated.
    """

    def __init__(self, problem: Problem, motion: Motion, mesh: Mesh, column: int, dt: float, reach: float) -> None:
        scale = np.sqrt(2 * problem.D * dt)
        sigma = motion.terms(mesh.nodes, 0.0)[1][..., column] if problem.columns is None else problem.columns[column]
        self.variance = np.broadcast_to((scale * sigma) ** 2, mesh.nodes.shape)
        cells = np.abs(scale * sigma / mesh.spacing)
        resolved = problem.columns is not None and cells.max() * SOURCE_SPACING >= 1
        # Whole cells along one axis leave at most the other to interpolate.
        wanted = min(reach / _SOURCES[problem.model.dim], SOURCE_SPACING)
        stride = max(int(cells.max() * wanted), 1)
        spacing = stride / cells.max() if resolved else wanted
        offsets = np.arange(-np.ceil(reach / spacing), np.ceil(reach / spacing) + 1).astype(int)
        gaussian = np.log(spacing / np.sqrt(2 * np.pi)) - (spacing * offsets) ** 2 / 2

        self.points, self.sample, self._matrix = mesh.nodes, None, None
        if resolved and np.count_nonzero(sigma) == 1:
            self.sources, exists = mesh.neighbours(int(np.argmax(cells)), stride * offsets)
            self.log_weights = np.where(exists, gaussian, -np.inf)
            if problem.model.dim == 2:
                self._matrix = rows_to_sparse(self.sources, np.exp(self.log_weights), mesh.size)
            return
        starts, spans = np.repeat(mesh.nodes, len(offsets), axis=0), np.tile(scale * spacing * offsets, mesh.size)
        if problem.columns is None:
            self.points, log_volume = motion.scatter(starts, spans, column)
        else:
            self.points, log_volume = starts + spans[:, None] * sigma, np.zeros(len(spans))
        self.sample = mesh.interpolation(self.points, log_volume)
        self.sources = np.arange(len(spans)).reshape(mesh.size, -1)
        self.log_weights = np.broadcast_to(gaussian, self.sources.shape)

    @property
    def work(self) -> int:
        """The cost of one application, counted in terms of a sparse product."""
        if self._matrix is not None:
            return self._matrix.nnz
        return 6 * self.sources.size + (0 if self.sample is None else self.sample.matrix.nnz)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self._matrix is None:
            return _log_sum(values[self.sources] + self.log_weights)
        shift = values.max() - _HEADROOM
        return np.log(self._matrix @ np.exp(np.maximum(values - shift, -_HEADROOM - 50))) + shift


class Stage(NamedTuple):
    """The solver's field between two kernels: the point that each node stands for, and the layers divided out."""

    places: np.ndarray
    layers: Layers


class Sweep:
    """A kernel at one time, less the paths that touch an edge on the way.

    A path between the distances `d₀` and `d₁` has touched it with the probability `exp(−2 d₀ d₁ / variance)`, whatever
    constant drift it has. That leaves none of the error of order `sqrt(dt)` that comes of looking only once a step.
    The layers of the `passive` edges, which the kernel runs along and an earlier one has formed, stay divided out.
    """

    def __init__(self, kernel: Kernel, mesh: Mesh, before: Stage, after: Stage, passive: list[Edge]) -> None:
        self._kernel, starts, layers = kernel, before.places, after.layers
        self._ghosts = Ghosts(mesh, passive if kernel.sample is None else before.layers.edges, before.places)
        edges = [edge for edge in before.layers.edges if edge not in passive]
        if kernel.sample is not None:
            starts = kernel.points + kernel.sample.matrix[:, : mesh.size] @ (before.places - mesh.nodes)  # Linearly.
        self._enter = before.layers.log_shape(starts, without=passive)
        shape = layers.log_shape(after.places, without=passive)
        self._leave = np.where(np.isfinite(shape), -shape, -np.inf)

        near = np.zeros(mesh.size, bool)
        for edge in edges:
            near |= edge.distance(after.places) < _RIM * np.sqrt(kernel.variance[:, edge.axis])
        self._rim = np.flatnonzero(near & np.isfinite(shape))
        self._sources, self._log_weights = kernel.sources[self._rim], kernel.log_weights[self._rim]
        for edge in edges:
            variance = kernel.variance[self._rim, edge.axis] / layers.noise_ratio(edge, mesh.nodes[self._rim]) ** 2
            scale = variance / (2 * layers.even_distance(edge, after.places[self._rim]))
            self._log_weights += log_survival(layers.even_distance(edge, starts)[self._sources], scale[:, None])

    @property
    def work(self) -> int:
        return self._kernel.work + 6 * self._sources.size

    def __call__(self, field: np.ndarray) -> np.ndarray:
        values = self._values(field)
        result = self._kernel(values)
        result[self._rim] = _log_sum(values[self._sources] + self._log_weights)
        return result + self._leave

    def linearised(self, field: np.ndarray) -> Linear:
        """Each node gets the mean of its sources' changes, weighted by what they bring. It fills `field`'s ghosts."""
        kernel, values = self._kernel, self._values(field)
        terms = values[kernel.sources] + kernel.log_weights
        terms[self._rim] = values[self._sources] + self._log_weights
        weights = np.exp(terms - np.maximum(terms.max(axis=1, keepdims=True), -1e300))
        weights *= weights > _NEGLIGIBLE
        means = rows_to_sparse(kernel.sources, weights / weights.sum(axis=1, keepdims=True), len(values))
        if kernel.sample is None:
            return linear.chained(means, self._ghosts.linearised(field))
        curvatures = kernel.sample.mesh.curvatures_linearised(field)
        return linear.chained(means @ kernel.sample.matrix, curvatures, self._ghosts.linearised(field))

    def _values(self, field: np.ndarray) -> np.ndarray:
        field, sample = self._ghosts.fill(field), self._kernel.sample
        return (field if sample is None else sample(field)) + self._enter


def kernels(problem: Problem, motion: Motion, mesh: Mesh, dt: float, reach: float) -> list[Kernel]:
    """The kernels of one step, in order. `reach` is how far they look, in standard deviations."""
    if problem.columns is not None:
        return [Kernel(problem, motion, mesh, column, dt, reach) for column in range(len(problem.columns))]
    # Columns that vary do not commute, and only a symmetric order is accurate to second order.
    *outer, middle = np.flatnonzero(np.any(motion.terms(mesh.nodes, 0.0)[1] != 0, axis=(0, 1))).tolist()
    halves = [Kernel(problem, motion, mesh, column, dt / 2, reach) for column in outer]
    return [*halves, Kernel(problem, motion, mesh, middle, dt, reach), *halves[::-1]]


def sweeps(kernels: list[Kernel], mesh: Mesh, first: Stage, last: Stage) -> list[Sweep]:
    """Share the step's drift among the kernels as they share the variance, so that each sees a true Brownian path."""
    variances = np.cumsum([kernel.variance for kernel in kernels], axis=0)
    shares = variances[:-1] / (variances[-1] + 1e-300)
    between = [Stage(first.places + share * (last.places - first.places), first.layers) for share in shares]
    stages = [first, *between, last]
    result = []
    for k, kernel in enumerate(kernels):
        formed = variances[k].any(axis=0) & ~kernel.variance.any(axis=0)
        passive = [edge for edge in first.layers.edges if formed[edge.axis]]
        result.append(Sweep(kernel, mesh, stages[k], stages[k + 1], passive))
    return result


def _log_sum(terms: np.ndarray) -> np.ndarray:
    """`scipy.special.logsumexp` along rows, overwriting `terms`: several times faster, and this is the inner loop."""
    largest = terms.max(axis=1)
    terms -= np.maximum(largest, -1e300)[:, None]
    return np.log(np.exp(np.maximum(terms, -50.0, out=terms), out=terms).sum(axis=1)) + largest
