"""Linear symmetries of the equation that keep the attractor, with any shift of a drive.

Those that swap components or flip signs are tried in advance. Any other shows itself by two saddles with the same
rates. They only save work: a symmetry that is missed leaves its copies to be found one by one.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.linalg import polar, solve_continuous_lyapunov
from scipy.sparse import csr_array

from fmcjax._least_action.collocation.routes import Route
from fmcjax._least_action.collocation.saddles import Saddle
from fmcjax._least_action.escape.sketch import Sketch
from fmcjax._least_action.origin import Origin
from fmcjax._problem.evaluation import linearise

_FEW = 4  # Up to this many components, every swap is tried with every choice of signs.
_MOST_SHIFTS = 12  # The drive may repeat up to this many times in its stated period.
_MOST_COPIES = 1024
_PROBES = 4
_EQUAL = 1e-6  # The rates of symmetric saddles agree this well.
_MOST_COMPONENTS = 160  # For a symmetry that is fitted.

_Item = TypeVar("_Item")


class Symmetry(NamedTuple):
    linear: Any  # A matrix, dense or sparse, like the next.
    inverse: Any
    centre: np.ndarray
    delay: float

    def vector(self, v: np.ndarray) -> np.ndarray:
        return _applied(self.linear, v)

    def covector(self, p: np.ndarray) -> np.ndarray:
        return _applied(self.inverse.T, p)

    def state(self, x: np.ndarray) -> np.ndarray:
        return self.centre + self.vector(x - self.centre)

    def saddle(self, old: Saddle) -> Saddle:
        jacobian = self.vector(self.covector(old.jacobian).T).T
        return old._replace(x=self.state(old.x), jacobian=jacobian, outward=self.vector(old.outward))

    def sketch(self, old: Sketch) -> Sketch:
        x, momentum, outward = self.state(old.x), self.covector(old.momentum), self.vector(old.outward)
        return Sketch(old.t + self.delay, x, momentum, old.spent, outward)

    def route(self, old: Route) -> Route:
        """Of one between fixed ends."""
        assert old.outward is not None
        curve, terms = old.minimum.curve, old.minimum.terms
        curve = dataclasses.replace(curve, x=self.state(curve.x), p=self.covector(curve.p))
        terms = terms._replace(p=curve.p, push=self.vector(terms.push), gradient=self.covector(terms.gradient))
        minimum = dataclasses.replace(old.minimum, curve=curve, terms=terms)
        return Route(minimum, old.saddle and self.saddle(old.saddle), self.vector(old.outward))


def symmetries(origin: Origin, far: np.ndarray) -> list[Symmetry]:
    """Those among the swaps and flips that hold at random states as far out as the state `far`."""
    if origin.attractor.kind not in ("point", "orbit") or origin.family:
        return []
    centre, rows, found = origin.attractor.x.mean(axis=0), np.arange(origin.system.dim), list[Symmetry]()
    tolerance = 1e-9 if origin.attractor.kind == "point" else 1e-3  # An orbit is known only so well.
    holds = _test(origin, far, tolerance)
    for order, signs, delay in _candidates(origin):
        if np.allclose(origin.unit[order], origin.unit, rtol=1e3 * tolerance, atol=0):
            matrix = csr_array((signs * 1.0, (rows, order)))
            found += filter(holds, [Symmetry(matrix, matrix.T, centre, delay)])
    return found


def between(origin: Origin, one: Saddle, other: Saddle) -> Symmetry | None:
    """The symmetry S that takes one saddle to the other, if there is any, as for a molecule's point group.

    It takes the first Jacobian to the second, and commutes with the attractor's. That leaves few unknowns in the
    eigenvectors of a mixture of the two. Where it leaves S open, S is chosen to keep the attractor's covariance.
    """
    if abs(one.growth / other.growth - 1) > _EQUAL or origin.system.dim > _MOST_COMPONENTS:
        return None
    home, local = origin.attractor.x[0], linearise(origin.smooth, origin.attractor.x[:1])
    variances, modes = np.linalg.eigh(solve_continuous_lyapunov(local.jacobian[0], -2 * local.diffusion[0]))
    if variances[0] < 1e-12 * variances[-1]:
        return None
    colouring, whitening = modes * np.sqrt(variances), (modes / np.sqrt(variances)).T
    jacobian = whitening @ local.jacobian[0] @ colouring
    (rates, right), (their_rates, their_right) = (
        np.linalg.eig(whitening @ each.jacobian @ colouring + 0.618 * jacobian) for each in (one, other)
    )
    rows, columns = np.nonzero(np.abs(their_rates[:, None] - rates) < _EQUAL * np.abs(rates).max())
    if not len(home) <= len(rows) <= 4 * len(home):
        return None
    parts = their_right.T[rows, :, None] * np.linalg.pinv(right)[columns, None, :]
    way, their_way = (whitening @ (each.x - home) for each in (one, other))
    commutators = (parts @ jacobian - jacobian @ parts).reshape(len(parts), -1) / np.abs(rates).max()
    equations = np.hstack([commutators, parts @ way / np.linalg.norm(way)]).T
    wanted = np.append(np.zeros(jacobian.size), their_way / np.linalg.norm(way))
    arbitrary = np.random.default_rng(0).standard_normal(len(parts))
    weights = arbitrary + np.linalg.lstsq(equations, wanted - equations @ arbitrary, rcond=1e-7)[0]
    rotation = polar(np.tensordot(weights, parts, 1).real)[0]
    found = Symmetry(colouring @ rotation @ whitening, colouring @ rotation.T @ whitening, home, 0.0)
    is_right = origin.norm(found.state(one.x) - other.x) < 1e-5 * origin.norm(one.outward)
    return found if is_right and _test(origin, one.x, 1e-5)(found) else None


def _test(origin: Origin, far: np.ndarray, tolerance: float) -> Callable[[Symmetry], bool]:
    """Whether a symmetry holds at random states as far out as the state `far`."""
    random, centre = np.random.default_rng(0), origin.attractor.x.mean(axis=0)
    size = origin.norm(far - centre)
    spread = 0.5 * size * origin.unit / np.sqrt(len(far))
    x = (centre + far) / 2 + spread * random.standard_normal((_PROBES, len(far)))
    t = random.random(_PROBES) * (origin.period or 0.0)
    here, home = linearise(origin.smooth, x, t), origin.at(t)

    def holds(symmetry: Symmetry) -> bool:
        if origin.norm(symmetry.state(home) - origin.at(t + symmetry.delay)).max() > tolerance * size:
            return False
        there = linearise(origin.smooth, symmetry.state(x), t + symmetry.delay)
        diffusion = symmetry.vector(symmetry.vector(here.diffusion).mT)
        pairs = (symmetry.vector(here.drift), there.drift, origin.unit), (diffusion, there.diffusion, 1.0)
        return all(np.abs((a - b) / unit).max() <= tolerance * np.abs(a / unit).max() for a, b, unit in pairs)

    return holds


def _applied(matrix: Any, v: np.ndarray) -> np.ndarray:
    """Along the last axis."""
    return (matrix @ v.reshape(-1, v.shape[-1]).T).T.reshape(v.shape)


def copies(
    seed: _Item,
    generators: list[Symmetry],
    image: Callable[[Symmetry, _Item], _Item],
    same: Callable[[_Item, _Item], bool],
) -> list[_Item]:
    """The seed, and all that the symmetries make of it."""
    return closure([seed], generators, image, same)


def closure(
    seeds: list[_Item],
    generators: list[Symmetry],
    image: Callable[[Symmetry, _Item], _Item],
    same: Callable[[_Item, _Item], bool],
) -> list[_Item]:
    """The same for several seeds, which differ."""
    found = list(seeds)
    for item in itertools.islice(found, _MOST_COPIES):
        for symmetry in generators:
            other = image(symmetry, item)
            if not any(same(other, known) for known in found):
                found.append(other)
    return found


def _candidates(origin: Origin) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    dim = origin.system.dim
    same, ones = np.arange(dim), np.ones(dim)
    if dim <= _FEW:
        moves = list(itertools.product(itertools.permutations(same), itertools.product((1.0, -1.0), repeat=dim)))
    else:
        moves = [(order, (sign,) * dim) for order in dict.fromkeys(map(tuple, _on_lattices(dim))) for sign in (1, -1)]
        moves += [(tuple(same), tuple(signs)) for signs in 1 - 2 * np.eye(dim)]
    for order, signs in moves[1:]:  # The first moves nothing.
        for delay in (0.0, origin.lap / 2) if origin.period else (0.0,):
            yield np.array(order), np.array(signs), delay
    for parts in range(2, _MOST_SHIFTS + 1 if origin.period else 0):
        yield same, ones, origin.lap / parts


def _on_lattices(dim: int) -> Iterator[np.ndarray]:
    """No move, and then a turn, a mirror and a swap along each axis of any array that has `dim` entries."""
    yield np.arange(dim)
    divisors = [n for n in range(1, dim + 1) if dim % n == 0]
    for outer, length in itertools.product(divisors, divisors[1:]):
        if dim % (outer * length) == 0:
            sites = np.arange(dim).reshape(outer, length, -1)
            yield np.roll(sites, 1, axis=1).ravel()
            yield sites[:, ::-1].ravel()
            yield sites[:, [1, 0, *range(2, length)]].ravel()
            if outer == length:
                yield sites.swapaxes(0, 1).ravel()
