"""Symmetries of the equation that keep the attractor: those that swap components, flip signs and shift a drive.

They only save work. A symmetry that is not among these leaves its copies to be found one by one.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from fmcjax._least_action.collocation.routes import Route
from fmcjax._least_action.collocation.saddles import Saddle
from fmcjax._least_action.escape.sketch import Sketch
from fmcjax._least_action.origin import Origin
from fmcjax._problem.evaluation import linearise

_FEW = 4  # Up to this many components, every swap is tried with every choice of signs.
_MOST_SHIFTS = 12  # The drive may repeat up to this many times in its stated period.
_MOST_COPIES = 1024
_PROBES = 4

_Item = TypeVar("_Item")


class Symmetry(NamedTuple):
    order: np.ndarray
    signs: np.ndarray
    centre: np.ndarray
    delay: float

    def vector(self, v: np.ndarray) -> np.ndarray:
        return self.signs * v[..., self.order]

    def state(self, x: np.ndarray) -> np.ndarray:
        return self.centre + self.vector(x - self.centre)

    def matrix(self, a: np.ndarray) -> np.ndarray:
        return self.vector(self.vector(a).T).T

    def saddle(self, old: Saddle) -> Saddle:
        return Saddle(self.state(old.x), self.matrix(old.jacobian), old.growth, self.vector(old.outward))

    def sketch(self, old: Sketch) -> Sketch:
        x, momentum, outward = self.state(old.x), self.vector(old.momentum), self.vector(old.outward)
        return Sketch(old.t + self.delay, x, momentum, old.spent, outward)

    def route(self, old: Route) -> Route:
        """Of one between fixed ends."""
        assert old.outward is not None
        curve, terms = old.minimum.curve, old.minimum.terms
        curve = dataclasses.replace(curve, x=self.state(curve.x), p=self.vector(curve.p))
        terms = terms._replace(p=curve.p, push=self.vector(terms.push), gradient=self.vector(terms.gradient))
        minimum = dataclasses.replace(old.minimum, curve=curve, terms=terms)
        return Route(minimum, old.saddle and self.saddle(old.saddle), self.vector(old.outward))


def symmetries(origin: Origin, far: np.ndarray) -> list[Symmetry]:
    """Those that hold at random states as far out as the state `far`."""
    if origin.attractor.kind not in ("point", "orbit") or origin.family:
        return []
    random, centre = np.random.default_rng(0), origin.attractor.x.mean(axis=0)
    size = origin.norm(far - centre)
    spread = 0.5 * size * origin.unit / np.sqrt(len(far))
    x = (centre + far) / 2 + spread * random.standard_normal((_PROBES, len(far)))
    t = random.random(_PROBES) * (origin.period or 0.0)
    here, home, found = linearise(origin.smooth, x, t), origin.at(t), []
    tolerance = 1e-9 if origin.attractor.kind == "point" else 1e-3  # An orbit is known only so well.
    for order, signs, delay in _candidates(origin):
        symmetry = Symmetry(order, signs, centre, delay)
        if origin.norm(symmetry.state(home) - origin.at(t + delay)).max() > tolerance * size:
            continue
        if not np.allclose(origin.unit[order], origin.unit, rtol=1e3 * tolerance, atol=0):
            continue
        there = linearise(origin.smooth, symmetry.state(x), t + delay)
        diffusion = np.array([symmetry.matrix(a) for a in here.diffusion])
        pairs = (symmetry.vector(here.drift), there.drift, origin.unit), (diffusion, there.diffusion, 1.0)
        if all(np.abs((a - b) / unit).max() <= tolerance * np.abs(a / unit).max() for a, b, unit in pairs):
            found.append(symmetry)
    return found


def copies(
    seed: _Item,
    generators: list[Symmetry],
    image: Callable[[Symmetry, _Item], _Item],
    same: Callable[[_Item, _Item], bool],
) -> list[_Item]:
    """The seed, and all that the symmetries make of it."""
    found = [seed]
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
