"""The reaction coordinates that are worth a trial. Any gives the right answer in the end; these give it soonest."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import eigh

from fmcjax._montecarlo.passage.course import Destination
from fmcjax._montecarlo.passage.findings import Findings
from fmcjax._montecarlo.passage.tracks import Commitments, Track, commitments, scouted_tracks
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.planning.work import product_work
from fmcjax._montecarlo.stage.guides import (
    DistanceFromAttractor,
    Given,
    Guide,
    PeriodicGuide,
    Progress,
    Projection,
    SetLevel,
)
from fmcjax._problem.model import Map

_MOST_AXES = 3  # With any axis of time.
_DEEPEST_IN_THREE = 40.0  # Beyond this depth, three axes need too many cells.
_POINTS, _MOST_POINTS, _TURN = 32, 16, 0.12  # To compare tracks; in a guide; and the angle between two momenta there.
_POINTS_FOR_A_STEP = 16  # On all routes together, for each unit of a step's work.
_TAME = 4.5  # The most that a route's momentum may turn in all.
_ALIKE, _CLOSE = 0.75, 0.03
_LEFT_OUT, _LEFT_OUT_OF_SCOUTS = 0.3, 0.02  # Of the momenta: a share times the depth, and a share.
_LEFT_OUT_WHEN_SCATTERED = 0.25
_STANDING_OUT = 3.0  # A second discriminant is kept if it is within this factor of the first.
_STIFF = 50.0
_NEGLIGIBLE = 12.0  # A route that costs this many D more than the cheapest.


class Route(NamedTuple):
    """A least-action path."""

    t: np.ndarray
    x: np.ndarray
    momentum: np.ndarray
    action: float


class Advice(NamedTuple):
    """What is known beforehand of the ways out of the first basin."""

    routes: Callable[[], Sequence[Route]] = tuple  # It is called only where they are needed.
    function: Given | None = None


class Guidance(NamedTuple):
    name: str
    guide: Guide
    routes: int = 0  # With a `Progress`, the cells along its second axis.
    rising: bool = False  # Whether no way out lowers the first axis.
    whole: bool = False  # Whether it tells all states apart, so that no route can escape it.

    @property
    def work(self) -> float:
        return product_work(sum(np.size(leaf) for leaf in jax.tree.leaves(self.guide)))


@dataclasses.dataclass(frozen=True, eq=False)
class Guides:
    """Lengths and angles are taken where the scouts' cloud is round, so no choice of units changes them."""

    findings: Findings
    advice: Advice

    def __iter__(self) -> Iterator[Guidance]:
        """The most promising first. Each is worked out only when it is asked for."""
        if self.advice.function is not None:
            yield Guidance("given", self.advice.function, rising=True)
        angles = self.findings.scouts.course.angles
        for guidance in self._own():
            yield guidance if angles is None else guidance._replace(guide=PeriodicGuide(guidance.guide, angles))

    @property
    def sees_the_whole_state(self) -> bool:
        """Whether the state has so few variables that cells can tell all apart."""
        most = self._most_axes - (self._most_axes == 3 and self.findings.depth > _DEEPEST_IN_THREE)
        return len(self._whitening) <= most and not _is_stiff(self.findings.scouts.course.well)

    def _own(self) -> Iterator[Guidance]:
        if self.sees_the_whole_state:
            yield Guidance("whole state", Projection(self._origin, self._whitening), whole=True)
            yield from self._towards_the_sets()
            return
        course = self.findings.scouts.course
        # Chaos swamps the momenta. And where the ways out lead in many directions, no few follow them all.
        is_chaotic = course.steady and course.well.attractor.kind == "irregular"
        if is_chaotic or self._principal_axes(self._scouted, _LEFT_OUT_WHEN_SCATTERED)[1] > _MOST_AXES:
            yield from self._towards_the_sets()
            yield from [self._discriminant()] if is_chaotic else []
            yield from self._along_the_momenta()
        else:
            yield from self._along_the_momenta()
            yield from self._towards_the_sets()
        if course.home is not None:
            yield self._away_from_home()

    @property
    def _most_axes(self) -> int:
        return _MOST_AXES - (self.findings.scouts.well.system.period is not None)

    def _along_the_momenta(self) -> Iterator[Guidance]:
        routes = self._routes()
        tracks = routes + self._distinct(routes)
        if routes:
            axes, rank = self._principal_axes(tracks, _LEFT_OUT / self.findings.depth)
        else:
            axes, rank = self._principal_axes(self._scouted, _LEFT_OUT_OF_SCOUTS)
        flat = Guidance("momenta", Projection(self._origin, axes[: min(rank, self._most_axes)] @ self._whitening))
        curved = self._along(tracks)
        yield from filter(None, (flat, curved) if rank <= 2 else (curved, flat))

    def _principal_axes(self, tracks: list[Track], left_out: float) -> tuple[np.ndarray, int]:
        """Of their momenta, and how many it takes to hold all but this share of them."""
        _, sizes, axes = np.linalg.svd(np.concatenate([self._points(each)[1] for each in tracks]), full_matrices=False)
        return axes, 1 + int(np.sum(1 - np.cumsum(sizes**2) / np.sum(sizes**2) > left_out))

    def _towards_the_sets(self) -> Iterator[Guidance]:
        course = self.findings.scouts.course
        if course.sets is None:
            return
        gaps = -np.median(course.sets.values(course.x, course.t), axis=0)
        sought = [course.seeks(Destination("set", number)) for number in range(course.sets.count)]
        if any(sought) and np.all((gaps > 0) & np.isfinite(gaps)):
            yield Guidance("to", SetLevel(course.sets, sought / gaps), rising=True)

    def _discriminant(self) -> Guidance:
        """The directions in which the states that were committed to leaving stand out most from the usual ones."""
        attractor, (cold, trips) = self.findings.scouts.well.attractor, self.findings.cold
        usual = (attractor.across(cold.sample(trips, 4096)[0]) - self._origin) @ self._whitening.T
        committed = (attractor.across(self.committed.x) - self._origin) @ self._whitening.T - usual.mean(axis=0)
        covariance = np.atleast_2d(np.cov(usual.T)) + 1e-4 * np.eye(len(self._whitening))
        excess, axes = eigh(committed.T @ committed / len(committed), covariance)
        count = np.clip(np.sum(excess > excess[-1] / _STANDING_OUT), 1, min(self._most_axes, 2))
        return Guidance("discriminant", Projection(self._origin, axes[:, ::-1][:, :count].T @ self._whitening))

    def _away_from_home(self) -> Guidance:
        """Each component counts by its own width, so collective modes count the most."""
        well = self.findings.scouts.well
        attractor = well.attractor
        metric = attractor.projector / np.where(well.width > 0, well.width, np.inf)[:, None]
        states = attractor.x[:1] if attractor.kind == "point" else attractor.x[:: len(attractor.x) // _POINTS]
        guide = DistanceFromAttractor(self._origin, metric, (attractor.across(states) - self._origin) @ metric.T)
        return Guidance("distance", guide, rising=True)

    @functools.cached_property
    def committed(self) -> Commitments:
        return commitments(self.findings)

    @functools.cached_property
    def _scouted(self) -> list[Track]:
        well = self.findings.scouts.well
        tracks = scouted_tracks(self.findings, self.committed)
        # Where no gradient came back, as from a set that is given by a step, the way there has to do.
        inverse, straight = self._whitening.T @ self._whitening, np.linspace(0, 1, _POINTS)[:, None]
        ways = [] if tracks else well.attractor.across(self.committed.x) - self._origin
        even = np.full(_POINTS, 1 / _POINTS)
        return tracks or [Track(self._origin + straight * way, straight * (inverse @ way), even) for way in ways]

    @functools.cached_property
    def _origin(self) -> np.ndarray:
        return self.findings.scouts.well.attractor.centre

    @functools.cached_property
    def _whitening(self) -> np.ndarray:
        """Rows that give uncorrelated variables of unit variance. They leave out what never varies, or is free."""
        attractor, calm = self.findings.scouts.well.attractor, self.findings.calm
        x = calm.x[:, 4::4] if len(calm.x) >= 64 else calm.x
        x = (x - np.median(x, axis=0) * bool(self.findings.scouts.course.until)).reshape(-1, x.shape[-1])
        covariance = np.atleast_2d(np.cov(attractor.across(x).T))
        sizes = np.sqrt(np.diag(covariance))
        sizes = np.where(sizes > 0, sizes, np.inf)
        values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
        kept = values > 1e-7 * values.max()
        rows = (vectors[:, kept] / np.sqrt(values[kept])).T
        rows = (vectors @ rows if kept.all() else rows) / sizes
        return rows @ attractor.projector if len(attractor.free) else rows

    def _routes(self) -> list[Track]:
        routes, scouts = self.advice.routes(), self.findings.scouts
        dearest = min((route.action for route in routes), default=0) + _NEGLIGIBLE * scouts.course.well.D
        tracks = []
        for route in (route for route in routes if route.action <= dearest):
            action = np.sum(route.momentum @ scouts.well.samples[1].diffusion.mean(axis=0) * route.momentum, axis=1)
            action = action * np.gradient(route.t)
            if np.isfinite(action).all() and action.sum() > 0:
                tracks.append(Track(route.x, route.momentum, action / action.sum()))
        return tracks

    def _whitened(self, track: Track) -> tuple[np.ndarray, np.ndarray]:
        """Its states, and the directions of its momenta."""
        p = track.momentum @ self._colouring
        return (track.x - self._origin) @ self._whitening.T, p / (np.linalg.norm(p, axis=1, keepdims=True) + 1e-300)

    @functools.cached_property
    def _colouring(self) -> np.ndarray:
        sizes = np.abs(self._whitening).max(axis=0)
        sizes = np.where(sizes > 0, sizes, 1)
        return np.linalg.pinv(self._whitening / sizes) / sizes[:, None]

    def _points(self, track: Track) -> tuple[np.ndarray, np.ndarray]:
        """The same, at even steps of the action."""
        rows = np.searchsorted(np.cumsum(track.weight), (np.arange(_POINTS) + 0.5) / _POINTS).clip(max=len(track.x) - 1)
        z, p = self._whitened(track)
        return z[rows], p[rows]

    def _distinct(self, known: list[Track]) -> list[Track]:
        """The mean of each group of the scouts' tracks that is like none of those `known`."""
        z, p = (np.array(part) for part in zip(*map(self._points, known + self._scouted), strict=True))
        few = p[:, 2::4].reshape(-1, p.shape[-1])
        overlap = (((1 + few @ few.T) / 2) ** 2).reshape(len(p), -1, len(p), _POINTS // 4).mean(axis=(1, 3))
        likeness = overlap / np.sqrt(np.outer(*[np.diag(overlap)] * 2))
        alike, crowding = likeness > _ALIKE, np.exp((likeness - 1) / _CLOSE)
        left, means = ~alike[: len(known)].any(axis=0), list[Track]()
        while left.any():
            # A track between two routes is like both, and would join them. It is close to few others, though.
            group = left & alike[np.argmax(crowding @ left * left)]
            if group.sum() < 2 and (known or means):
                break
            x, momentum = (
                self._origin + z[group].mean(axis=0) @ self._colouring.T,
                p[group].mean(axis=0) @ self._whitening,
            )
            means.append(
                Track(
                    np.vstack([self._origin, x]),
                    np.vstack([momentum[:1], momentum]),
                    np.append(0, np.full(_POINTS, 1 / _POINTS)),
                )
            )
            left &= ~group
        return means

    def _along(self, tracks: list[Track]) -> Guidance | None:
        """Progress along each track, or `None` if one winds too much for a few planes to follow it."""
        turns = [np.arccos(np.sum(p[2::2] * p[:-2:2], axis=1).clip(-1, 1)).sum() for _, p in map(self._points, tracks)]
        if max(turns) > _TAME:
            return None
        affordable = _POINTS_FOR_A_STEP * max(self.findings.scouts.steps.step.work, 4) // len(tracks)
        count = int(np.clip(np.ceil(max(turns) / _TURN), 1, max(min(_MOST_POINTS, affordable), 2)))
        rows, offsets = (np.stack(part, axis=2) for part in zip(*(self._planes(t, count) for t in tracks), strict=True))
        return Guidance("routes", Progress(self._origin, rows @ self._whitening, offsets), len(tracks), rising=True)

    def _planes(self, track: Track, count: int) -> tuple[np.ndarray, np.ndarray]:
        """At even arc lengths. Each is placed by the integral of the normals so far, which ends at 1."""
        z, p = self._whitened(track)
        done = np.cumsum(track.weight)
        # Where the momentum has all but vanished, its direction is not to be trusted.
        p = p[np.clip(np.arange(len(p)), *np.searchsorted(done, [1e-3, 0.999]).clip(max=len(p) - 1))]
        arc = np.append(0, np.cumsum(np.linalg.norm(np.diff(z, axis=0), axis=1)))
        gained = z[0] @ p[0] + np.append(0, np.cumsum(np.sum(np.diff(z, axis=0) * (p[1:] + p[:-1]) / 2, axis=1)))
        places, spacing = (np.arange(count) + 0.5) / count * arc[-1], arc[-1] / count + 1e-300
        centres, normals, values = (
            np.apply_along_axis(lambda a: np.interp(places, arc, a), 0, each) for each in (z, p, gained)
        )
        whole = max(np.abs(gained).max(), 1e-300)
        offsets = [-np.sum(centres**2, axis=1) / (2 * spacing**2), (values - np.sum(normals * centres, axis=1)) / whole]
        return np.array([centres / spacing**2, normals / whole]), np.array(offsets)


def _is_stiff(well: Well) -> bool:
    """Cells on a variable that only follows the others would set the step, and tell nothing."""
    decays = np.abs(np.linalg.eigvals(np.nan_to_num(well.samples[1].jacobian[0])).real)
    return (
        not isinstance(well.system, Map) and len(decays) > 1 and decays.max() * well.attractor.relaxation_time > _STIFF
    )
