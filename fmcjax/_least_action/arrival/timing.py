"""Least actions for one time of arrival, and the moves that find the best time."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fmcjax._least_action.arrival.departure import Departure
from fmcjax._least_action.arrival.target import Aim, Target
from fmcjax._least_action.collocation import descent, lagrangian
from fmcjax._least_action.collocation.curve import Curve, Function, times_within
from fmcjax._least_action.collocation.descent import FULL, Goal, Minimum
from fmcjax._least_action.extremal import NO_MINIMUM, UNREACHED, UNSETTLED

_MOVES = 40
_LONGEST = 1e4  # Relaxation times and laps that a path from an attractor may take.
_LINGERS = 0.8  # A path that has slowed to this share of its speed may be passing a saddle.
_STRIDE = 0.2  # The share of its whole way that a guess may cover in one element.

_Warp = tuple[Sequence[float], Sequence[float]]  # New times, and the old ones that they stand for.


class Trial(NamedTuple):
    """A local minimum for one time of arrival."""

    minimum: Minimum
    aim: Aim  # Where and when it arrives.

    @property
    def action(self) -> float:
        return self.minimum.action

    @property
    def curve(self) -> Curve:
        return self.minimum.curve

    def doubted(self, doubt: str) -> "Trial":
        return self._replace(minimum=dataclasses.replace(self.minimum, doubt=self.minimum.doubt or doubt))

    def spent_by(self, share: float) -> float:
        spent = np.append(0, np.cumsum(self.minimum.power * self.curve.h))
        return float(np.interp(share * spent[-1], spent, self.curve.joints))


@dataclasses.dataclass(frozen=True)
class Timing:
    departure: Departure
    target: Target
    goal: Goal

    def solved(self, curve: Curve, aim: Aim) -> Trial | None:
        if curve.surface is None:
            curve = dataclasses.replace(curve, surface=self.target.surface(aim, self.departure.relaxation_time))
        found = descent.minimised(self.departure, curve, self.goal, descent.Horizon())
        if found is not None and found.doubt == NO_MINIMUM and self.goal is FULL:
            # With time to spare at both ends of the climb, it may only have been free to slide.
            found = descent.minimised(self.departure, found.curve, self.goal, descent.Horizon(slides=True))
        return None if found is None or found.doubt == UNREACHED else Trial(found, aim._replace(x=found.curve.x[-1]))

    def ramp(self, aim: Aim) -> Curve:
        """From the free motion to the aim."""
        free, rise = self.departure.free, min(aim.t, 3 * self.departure.relaxation_time)
        offset = aim.x - free(np.array([aim.t]))

        def x(t: np.ndarray) -> np.ndarray:
            return free(t) + np.sin(np.pi / 2 * np.clip(1 - (aim.t - t[:, None]) / rise, 0, 1)) ** 2 * offset

        return self.curve(aim.t, x)

    def curve(self, end: float, x: Function, p: Function | None = None, hints: Sequence[float] = ()) -> Curve:
        """On a mesh that resolves the drive and the states `x`, and grows gently away from where they move."""
        departure = self.departure
        if departure.is_map:
            return Curve.through(departure.system, np.arange(end + 1), x, p)
        joints = np.unique([*departure.knots(end), *np.linspace(0, end, 5), *hints])
        joints = np.append(joints[joints < end][np.diff(joints[joints < end], append=end) > 1e-9 * end], end)
        for _ in range(40):
            curve = Curve.through(departure.system, joints, x, p)
            ways = departure.norm(np.diff(curve.elements, axis=1)).sum(axis=1) / departure.norm(np.ptp(curve.x, axis=0))
            beside = np.minimum(np.append(curve.h[1:], np.inf), np.append(np.inf, curve.h[:-1]))
            rings = (curve.h * departure.ringing > 2) & (ways > 1e-3)
            marked = (ways > _STRIDE) | rings | (curve.h > np.maximum(3 * beside, departure.relaxation_time))
            if not marked.any() or len(joints) > descent.most_elements(departure.system.dim) // 4:
                break
            joints = np.sort(np.append(joints, (joints[:-1] + curve.h / 2)[marked]))
        return curve

    def slope(self, trial: Trial) -> float:
        """Of the action in the time of arrival."""
        terms = trial.minimum.terms
        energy = lagrangian.energy(self.departure.smooth, trial.aim.x, trial.minimum.momenta[-1], trial.aim.t)
        return -energy - (terms.pull * terms.level.rise if terms.level else 0.0)

    def at_best_time(self, trial: Trial) -> Trial:
        """The moves alternate, since a path that has found time to linger may want to arrive later still."""
        for _ in range(_MOVES):
            trial = self._repeated(trial, self._delayed, -1.0) if self.departure.is_map else self._by_secants(trial)
            before, lap = trial, self.departure.lap
            trial = self._repeated(trial, self._delayed, lap) if lap else trial
            trial = self._repeated(trial, self._dwelling, lap or self.departure.relaxation_time)
            if not self._saves(trial, before):
                is_endless = trial.aim.t >= self._latest(trial) and not np.isfinite(self.departure.until)
                return trial.doubted(UNSETTLED) if is_endless else trial
        return trial.doubted(UNSETTLED)

    def _latest(self, trial: Trial) -> float:
        departure = self.departure
        if not np.isfinite(departure.until):
            return _LONGEST * departure.relaxation_time + 100 * departure.lap
        return departure.until if departure.is_map else self.target.closing(trial.aim, departure.until)

    def _saves(self, new: Trial, old: Trial) -> bool:
        return new.action < old.action * (1 - self.goal.mesh_error / 2)

    def _by_secants(self, trial: Trial) -> Trial:
        """Stride downhill until the slope turns, and then close in on where it vanishes."""
        departure, slope = self.departure, self.slope(trial)
        stride = min(
            departure.relaxation_time, departure.lap / 8 or np.inf, 1 / (departure.ringing or 1e-300), trial.aim.t / 4
        )
        tolerance, beyond, weight = 10 * self.goal.saving * trial.action, None, 1.0
        for _ in range(_MOVES):
            t = trial.aim.t
            if beyond is None:
                move = np.clip(-np.sign(slope) * stride, -0.7 * t, self._latest(trial) - t)
            else:
                turns = slope * beyond[1] < 0
                move = (beyond[0] - t) * (min(slope / (slope - weight * beyond[1]), 0.9) if turns else 0.4)
            if not abs(slope) * min(abs(move), 4 * departure.relaxation_time) > tolerance:
                break
            other = self._delayed(trial, move)
            other_slope = self.slope(other) if other else np.nan
            if other is None or self._saves(trial, other):
                beyond, weight = (t + move, other_slope), 1.0
                continue
            if move > 4 * departure.relaxation_time and not self._saves(other, trial):  # The slope is only rounding.
                break
            if slope * other_slope < 0:
                beyond, weight = (t, slope), 1.0
            else:
                weight /= 2  # Illinois' rule, which keeps one end of the bracket from going stale.
            trial, slope, stride = other, other_slope, 2.5 * stride
        return trial

    def _repeated(self, trial: Trial, move: Callable[[Trial, float], Trial | None], step: float) -> Trial:
        """Make a move by whole steps for as long as it pays, doubling them while it can."""
        count = 1
        for _ in range(_MOVES):
            other = move(trial, count * step)
            if other is not None and self._saves(other, trial):
                trial, count = other, 2 * count
            elif count > 1:
                count = 1
            else:
                break
        return trial

    def _delayed(self, trial: Trial, delay: float) -> Trial | None:
        """The time is gained or lost at the start, all along, after the climb, or where the path is slowest."""
        t, middle, slowest = trial.aim.t, trial.spent_by(0.5), self._slowest(trial)
        end = min(t + delay, self._latest(trial))
        if not 0 < end != t or abs(end - t) < abs(delay) / 2:
            return None
        delay = end - t
        warps: list[_Warp] = [((0, end), (0, t))]
        # Time that is added at the start looks cheapest, but Newton's method is slow to move it to where it is needed.
        for time in (slowest,) if delay > 0 and slowest < t else (trial.spent_by(1e-6), slowest):
            hold = ((0, time, time + delay, end), (0, time, time, t))
            skip = ((0, time + delay, time + delay, end), (0, time + delay, time, t))
            warps += [hold] if delay > 0 else [skip] if time + delay >= 0 else []
        warps += [((0, middle, end), (0, middle, t))] if middle < end else []
        return self._warped(trial, warps)

    def _dwelling(self, trial: Trial, time: float) -> Trial | None:
        """Climb earlier, and wait where the path is slowest. Newton's method is slow to, and under a drive cannot."""
        t, first, slowest = trial.aim.t, trial.spent_by(1e-3), self._slowest(trial)
        if first < time or slowest == t:
            return None
        cut = max(min(trial.spent_by(1e-6), first) - time, 0)
        return self._warped(
            trial, [((0, cut, cut, slowest - time, slowest, t), (0, cut, cut + time, slowest, slowest, t))]
        )

    def _slowest(self, trial: Trial) -> float:
        """When the path lingers, once it is well under way, or else when it ends."""
        departure, curve = self.departure, trial.curve
        t = curve.joints if departure.is_map else times_within(curve.h, np.linspace(0, 1, 9)[1:])
        lag = departure.lap or 1e-3 * departure.relaxation_time
        speeds = departure.norm(curve.state(t) - curve.state(np.maximum(t - lag, 0)))
        late = t >= min(trial.spent_by(0.3), t[-1])
        dips = late & (speeds < _LINGERS * np.maximum.accumulate(speeds))
        row = np.argmin(np.where(dips, speeds, np.inf))
        return float(t[row]) if dips.any() and row < len(t) - 1 else trial.aim.t

    def _warped(self, trial: Trial, warps: list[_Warp]) -> Trial | None:
        """The minimum from the cheapest of these guesses."""
        departure, old = self.departure, trial.curve
        guesses = [
            self._guess(old, warp, carried)
            for warp in warps
            for carried in ((False, True) if self._moves else (False,))
        ]
        give = descent.first_give(departure)
        costs = [lagrangian.terms(departure.smooth, guess, give).action.sum() for guess in guesses]
        guess = guesses[int(np.argmin(np.nan_to_num(costs, nan=np.inf)))]
        return self.solved(dataclasses.replace(guess, surface=old.surface), trial.aim._replace(t=warps[0][0][-1]))

    @property
    def _moves(self) -> bool:
        departure = self.departure
        return bool(
            departure.norm(np.ptp(departure.free(departure.looks), axis=0)) ** 2 > 1e6 * departure.negligible_action
        )

    def _guess(self, old: Curve, warp: _Warp, carried: bool) -> Curve:
        """The old curve at other times. If `carried`, it is its offset from the free motion that is kept."""
        free, (new_times, old_times) = self.departure.free, warp

        def then(t: np.ndarray) -> np.ndarray:
            times = np.interp(t, new_times, old_times)
            return np.rint(times) if self.departure.is_map else times

        def x(t: np.ndarray) -> np.ndarray:
            return old.state(then(t)) + (free(t) - free(then(t)) if carried else 0.0)

        curve = self.curve(new_times[-1], x, lambda t: old.momentum(then(t)), new_times)
        curve.x[[0, -1]] = old.x[[0, -1]]
        return curve
