"""The basin of the attractor, known only by whether the noiseless motion returns, and the motion on its boundary."""

from typing import NamedTuple

import numpy as np

from fmcjax._least_action.origin import Origin
from fmcjax._least_action.scheme import BATCH, BLOCK
from fmcjax._noiseless import flow
from fmcjax._noiseless.settling import Legs, returned

_RETURNED = 1e-4  # Of the farthest that the motion has been.
_ROUGHLY_RETURNED = 2e-2  # Where the steps change a conserved quantity a little, or a family is known at samples.
_BESIDE = 0.15
_BRACKET = 1e-10  # Two states this close, relative to the excursion, stand for a point of the boundary ...
_PARTED = 1e-5  # ... until they are this far apart.
_CHAOTIC = 1e4  # Neighbours that part by this factor in 20 relaxation times have not settled.
_STRIDE = 8  # Steps between looks at the distance.


class Edge(NamedTuple):
    """A state on the boundary, and an offset across it as long as the excursion from the attractor."""

    x: np.ndarray
    across: np.ndarray


class Basin:
    """The basin under time steps of length `h`."""

    def __init__(self, origin: Origin, h: float) -> None:
        self.origin, self.h = origin, h
        is_rough = origin.conserved or (origin.family and origin.family.is_curved)
        self._returned = _ROUGHLY_RETURNED if is_rough else _RETURNED
        self._patience = self._least_patience = 1 + int(np.ceil(20 * origin.relaxation_time / h / BLOCK))  # In blocks.
        self._most_patience = max(30 * self._patience, 256 * origin.is_map)
        # The attractor is known only at samples, and moves a little with the time step.
        x = origin.at(origin.lags(np.random.default_rng(0), BATCH))
        t = h * np.arange(BLOCK * self._patience + 1)
        settled = origin.distance(self.coast(x, 0.0, len(t) - 1)[-BLOCK:], t[-BLOCK:])
        self._blur = 3 * max(np.median(settled), settled[::_STRIDE].min(axis=0).max()) + 1e-12 * origin.norm(x[0])

    def coast(self, x: np.ndarray, t: float, steps: int) -> np.ndarray:
        """The noiseless motion of BATCH states, or of another fixed number."""
        self.origin.spend(steps * (x.size / 16 + 4))
        blocks = [x[None]]
        for first in range(0, steps, BLOCK):
            blocks.append(flow.trajectories(self.origin.system, blocks[-1][-1], t + first * self.h, self.h, BLOCK))
        return np.concatenate(blocks)[: steps + 1]

    def holds(self, x: np.ndarray, t: float, excursion: np.ndarray | float) -> np.ndarray:
        """Which states return to the attractor, having been as far from it as `excursion`."""

        def blocks(first: int, last: int) -> Legs:
            nonlocal x
            for block in range(first, last):
                states = self.coast(x, t + block * BLOCK * self.h, BLOCK)
                x = states[-1]
                yield states[_STRIDE::_STRIDE], t + block * BLOCK * self.h

        def distance(states: np.ndarray, start: float) -> np.ndarray:
            away = self.origin.distance(states, start + self.h * np.arange(_STRIDE, BLOCK + 1, _STRIDE))
            strayed[away.max(axis=0) > self.origin.reach] = True
            return np.where(strayed, np.inf, away.min(axis=0))

        near = self._blur + self._returned * np.where(np.isfinite(excursion), excursion, 0.0)
        arrival, strayed, waited, wait = np.zeros(len(x), int), np.zeros(len(x), bool), 0, self._patience
        while wait > waited and not np.all((arrival > 0) | strayed):
            leg = returned(blocks(waited, wait), distance, np.where(arrival > 0, np.inf, near))
            arrival, waited = np.where((arrival == 0) & (leg > 0), waited + leg, arrival), wait
            # The neighbours of the last to return may linger on the boundary for longer still.
            wait = self._patience = min(max(self._patience, int(1.3 * arrival.max()) + 1), self._most_patience)
            if wait <= waited and self._wander(x[(arrival == 0) & ~strayed], t + waited * BLOCK * self.h):
                wait = min(2 * waited, self._most_patience)
        return arrival > 0

    def recovers(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Which of BATCH motions, at the times `t`, return once they are left alone."""
        rows = np.linspace(0, len(t) - 1, 33 if np.isinf(self.origin.reach) else len(t) // _STRIDE).astype(int)
        excursion = self.origin.distance(x[rows], t[rows]).max(axis=0)
        return self.holds(np.where(excursion[:, None] > self.origin.reach, np.nan, x[-1]), t[-1], excursion)

    def ends_at(self, edge: Edge, t: float) -> bool:
        """Whether the states beyond `edge` are really gone, and not only slower to return than anyone would wait."""
        return self._straddle(edge, t) is not None and self._patience < self._most_patience

    def leaks_at(self, edge: Edge, t: float) -> bool:
        """Whether any of the states beside `edge` never returns."""
        offsets = np.geomspace(_PARTED, 100 * _PARTED, BATCH) * (-1) ** np.arange(BATCH)
        return not self.holds(edge.x + offsets[:, None] * edge.across, t, self.origin.norm(edge.across)).all()

    def slide(self, edge: Edge, t: float, steps: int) -> tuple[np.ndarray, Edge] | None:
        """The `steps + 1` states of the motion within the boundary next to `edge`, and where it ends.

        This is edge tracking: follow two states that straddle the boundary, and bisect again when they part. It leads
        to whatever attracts within the boundary, be it a saddle, an unstable orbit or a cycle.
        """
        size, track = self.origin.norm(edge.across), np.empty((0, len(edge.x)))
        while True:
            pair = self._straddle(edge, t + len(track) * self.h)
            if pair is None:
                return None
            ahead = min(steps - len(track), BLOCK * self._patience)
            states = self.coast(np.resize(pair, (BATCH, len(edge.x))), t + len(track) * self.h, ahead)
            gaps = states[:, 1] - states[:, 0]
            parted = np.append(~(self.origin.norm(gaps[1:]) < _PARTED * size), True)
            last = min(max(int(np.argmax(parted)), 1), len(states) - 1)
            if not np.isfinite(gaps[last]).all():
                return None
            apart = self.origin.norm(gaps[last])
            edge = Edge(states[last, 0], gaps[last] * size / apart if apart > 0 else edge.across)
            track = np.vstack([track, states[:last, 0]])
            if len(track) == steps:
                return np.vstack([track, edge.x]), edge

    def _wander(self, x: np.ndarray, t: float) -> bool:
        """Whether any of the states is in chaotic motion, which may end at the attractor after any length of time."""
        x = x[np.isfinite(self.origin.norm(x))]
        if len(x) == 0 or not self.origin.may_be_chaotic:
            return False
        x = np.resize(x, (BATCH // 2, x.shape[1]))
        sizes = _BRACKET * (self.origin.norm(x - self.origin.attractor.x[0]) + self.origin.norm(x))
        nudges = sizes[:, None] * self.origin.unit * np.random.default_rng(0).standard_normal(x.shape)
        ends = self.coast(np.vstack([x, x + nudges]), t, self._least_patience * BLOCK)[-1]
        return bool(np.any(self.origin.norm(np.subtract(*np.split(ends, 2))) > _CHAOTIC * sizes))

    def _straddle(self, edge: Edge, t: float) -> np.ndarray | None:
        """A state inside and one outside, as near to `edge` as there are any."""
        size = self.origin.norm(edge.across)
        finest = max(_BRACKET, 1e-14 * self.origin.norm(edge.x) / size)
        ladder = np.geomspace(_PARTED / 10, 0.7, BATCH // 2)
        offsets, excursion = np.concatenate([-ladder[::-1], ladder]), size
        if self.origin.conserved:
            # A straight line leaves a sphere, and its states return only to beside the attractor. Where they cease to
            # count as having returned there is no true boundary.
            excursion = size * _BESIDE / self._returned
            if self.origin.distance(edge.x[None, None], np.array([t])).item() < 1.5 * _BESIDE * size:
                return None
        while True:
            states = edge.x + offsets[:, None] * edge.across
            inside = self.holds(states, t, excursion)
            crossings = np.flatnonzero(inside[1:] != inside[:-1])
            if len(crossings) == 0:
                return None
            low = crossings[np.argmin(np.abs(offsets[crossings] + offsets[crossings + 1]))]
            if offsets[low + 1] - offsets[low] <= finest:
                return states[[low, low + 1] if inside[low] else [low + 1, low]]
            offsets = np.linspace(offsets[low], offsets[low + 1], BATCH)
