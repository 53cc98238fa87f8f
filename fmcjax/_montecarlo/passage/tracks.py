"""Rough ways out, with their momenta, from the scouts that escaped.

Along a path, the gradient of whatever decides its fate obeys the momentum's equation, `ṗ = −(∂b/∂x)ᵀ p`. So it points
along the momentum, up to the noise, whatever the exit is: a saddle, a cycle, a chaotic set, or the edge of a set.
"""

from typing import NamedTuple

import numpy as np

from fmcjax._montecarlo.passage.course import Destination
from fmcjax._montecarlo.passage.findings import Findings
from fmcjax._montecarlo.passage.scouts import LASTING, Scouts
from fmcjax._montecarlo.passage.trips import FRAMES, Trips, pulled_back

_HALVINGS = 15


class Track(NamedTuple):
    """A way out. Only the directions and the relative sizes of its momenta count."""

    x: np.ndarray  # (n, dim)
    momentum: np.ndarray
    weight: np.ndarray  # (n,): each point's share of the action.


class Commitments(NamedTuple):
    """The states from which the scouts that escaped would first have gone on without noise."""

    x: np.ndarray
    tick: np.ndarray
    frame: np.ndarray  # The first one beyond.


def commitments(findings: Findings) -> Commitments:
    """By bisection, between the frames of each trip and then along the line that joins two of them."""
    scouts, trips = findings.scouts, findings.escapes
    everyone, end = np.arange(len(trips.x)), np.minimum(np.sum(trips.ended == 0, axis=1), FRAMES)
    if scouts.course.home is None:
        return Commitments(trips.x[:, -1], trips.tick[:, -1], end)

    def at(place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        frame = np.minimum(place.astype(int), FRAMES - 1)
        early, late, share = trips.x[everyone, frame], trips.x[everyone, frame + 1], place - frame
        tick, period = trips.tick[everyone, frame], scouts.scheme.ticks_per_period
        return early + share[:, None] * (late - early), (
            tick + share * scouts.stride(LASTING)
        ) % period if period else tick

    low, high = np.zeros(len(end)), end.astype(float)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        returns = scouts.are_home(scouts.cooled(*at(middle), 2 * LASTING))
        low, high = np.where(returns, middle, low), np.where(returns, high, middle)
    return Commitments(*at(high), np.ceil(high).astype(int))


def scouted_tracks(findings: Findings, committed: Commitments) -> list[Track]:
    scouts, trips = findings.scouts, findings.escapes
    everyone, sources = np.arange(len(trips.x)), np.zeros_like(trips.x)
    normals = _outwards(scouts, trips)
    if scouts.course.home is not None:
        uphill = scouts.arrived(trips) & (trips.ended[everyone, committed.frame] != 0)
        normals = np.where(uphill[:, None], normals, _across_the_boundary(scouts, committed))
    sources[everyone, committed.frame] = normals / (np.abs(normals).max(axis=1, keepdims=True) + 1e-300)
    directions, log_sizes = pulled_back(scouts.scheme, trips, scouts.stride(LASTING), sources)
    diffusion, tracks = scouts.well.samples[1].diffusion.mean(axis=0), []
    for x, p, log_size, last in zip(trips.x, directions, log_sizes, committed.frame, strict=True):
        x, p = x[: last + 1], (p * np.exp(np.minimum(log_size - log_size[: last + 1].max(), 0))[:, None])[: last + 1]
        action = (
            np.sum(p @ diffusion * p, axis=1)
            + 1e-6 * np.sum((p * scouts.well.attractor.spread) ** 2, axis=1) / scouts.well.attractor.relaxation_time
        )
        if action.sum() > 0:
            tracks.append(Track(x, p, action / action.sum()))
    return tracks


def _across_the_boundary(scouts: Scouts, committed: Commitments) -> np.ndarray:
    """So near the basin's boundary, any measure of what follows changes fastest across it."""
    trips, well = scouts.cooled(committed.x, committed.tick, 2 * LASTING), scouts.well
    weights = np.divide(1, well.width**2, out=np.zeros_like(well.width), where=well.width > 0)
    sources = (well.attractor.across(trips.x) - well.attractor.centre) * weights
    sources /= np.abs(sources).max(axis=2, keepdims=True) + 1e-300
    if well.attractor.kind != "point":  # Only where it ends tells it from a state that returns.
        sources[:, :-1] = 0
    arrived = scouts.arrived(trips)
    sources[arrived], sources[arrived, -1] = 0, _outwards(scouts, trips)[arrived]
    return pulled_back(scouts.scheme, trips, scouts.stride(2 * LASTING), sources)[0][:, 0]


def _outwards(scouts: Scouts, trips: Trips) -> np.ndarray:
    """The normal of the set or the root at which each trip has ended; zero for any other."""
    course, x, t = scouts.course, trips.x[:, -1], scouts.steps.time(trips.tick[:, -1])
    normals = np.zeros_like(x)
    for number, root in enumerate(course.roots):
        normals[scouts.ended_at(trips, [Destination("root", number)])] = -root.normal
    if course.sets is not None:
        gradients = course.sets.gradients(x, t)
        for number in range(course.sets.count):
            there = scouts.ended_at(trips, [Destination("set", number)])
            normals[there] = gradients[there, number]
    return np.nan_to_num(normals)
