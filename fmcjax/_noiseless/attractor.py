"""Follow the noiseless motion from a state to its attractor, with no assumption about units."""

import contextlib
import dataclasses
from typing import Literal

import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov

from fmcjax._noiseless import flow, rest
from fmcjax._noiseless.neutral import conserved_and_free, conserved_on_orbit, is_a_family, null_modes
from fmcjax._noiseless.recurrence import cycle_period, interpolate, is_stationary, orbit_period
from fmcjax._problem.evaluation import BATCH, Local, linearise
from fmcjax._problem.grid import separation
from fmcjax._problem.model import Map, System
from fmcjax._support.balancing import balance

SAMPLES = 1024
_CHUNK = 4096
_MOST_CHUNKS = 256
# The chunks after which the whole trajectory is examined. Doing so after each would take quadratic time.
_LOOKS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, _MOST_CHUNKS)
_HUGE = 1e30

Kind = Literal["point", "orbit", "cycle", "irregular"]


class UnsettledError(ValueError):
    """The motion was followed as long as can be afforded, and reached no attractor."""

    x: np.ndarray  # Some of the later states.


@dataclasses.dataclass(frozen=True)
class Attractor:
    """An attractor, as `SAMPLES` states at equal steps in time over one lap. A point is exact, the rest good to 1e-4.

    An "orbit" repeats after whole periods of the drive or iterates of a map, and is sampled from t = 0. A "cycle" is
    an autonomous limit cycle. Whatever never repeats is "irregular", and its time scale is a rough one.
    """

    kind: Kind
    t: np.ndarray
    x: np.ndarray
    period: float | None
    relaxation_time: float  # Infinite at a degenerate point and on a wall, where it depends on D.
    fastest_rate: float
    spread: np.ndarray  # The typical standard deviation of each component, for D = 1.
    on_wall: bool = False
    # Rows: the gradients of any conserved quantities at x[0], and the directions of any free phases. The time scale
    # and the spread are taken across both.
    conserved: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 0)))
    free: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 0)))
    velocity: np.ndarray | float = 0.0  # At which a point moves on along its free phases.
    # Where no grid names them: the period of each angle that runs on or diffuses, and 0 for any other component.
    turns: np.ndarray | float = 0.0

    def across(self, x: np.ndarray) -> np.ndarray:
        """The states `x`, moved by whole turns and along the free phases to beside `self.x[0]`."""
        if np.any(self.turns):
            x = self.x[0] + separation(x, self.x[0], np.asarray(self.turns))
        return x - (x - self.x[0]) @ np.linalg.pinv(self.free) @ self.free if len(self.free) else x

    @property
    def projector(self) -> np.ndarray:
        """The matrix that takes the free phases out of a displacement."""
        free = self.free.reshape(-1, self.x.shape[1])
        return np.eye(self.x.shape[1]) - np.linalg.pinv(free) @ free

    @property
    def centre(self) -> np.ndarray:
        """The mean state, with each angle where it is at first."""
        return np.where(np.asarray(self.turns) > 0, self.x[0], self.across(self.x).mean(axis=0))

    def free_basis(self, units: np.ndarray) -> np.ndarray:
        """The free phases as orthonormal rows, with each component measured in these units."""
        return np.linalg.qr((self.free.reshape(-1, len(units)) / units).T)[0].T

    def __str__(self) -> str:
        place = "(" + ", ".join(f"{value:.6g}" for value in self.x[0, :4]) + (", ...)" if self.x.shape[1] > 4 else ")")
        return f"the fixed point {place}" if self.kind == "point" else f"the attractor through {place}"


def find_attractor(system: System, start: np.ndarray, turns: np.ndarray | None = None) -> Attractor:
    """The attractor of `start`, or a `ValueError`. `turns` is each component's period, or 0 if it does not wrap."""
    start = np.asarray(start, float)
    turns = np.zeros_like(start) if turns is None else turns
    autonomous = system.period is None and not isinstance(system, Map)
    times, pieces, h = [np.zeros(1)], [start[None]], _first_step(system, start)
    for chunk in range(1, _MOST_CHUNKS + 1):
        now = times[-1][-1]
        states, used, h = _next_chunk(system, pieces[-1][-1], now, h, start)
        if used < 1e-12 * now or np.abs(states).max() > _HUGE / 10:
            raise _no_attractor(start, "runs away")
        times.append(now + used * np.arange(1, _CHUNK + 1))
        pieces.append(states)
        if chunk not in _LOOKS:
            continue
        t, x = np.concatenate(times), np.concatenate(pieces)
        floor = 1e-9 * np.ptp(x, axis=0) + 1e-12 * np.abs(x[-1]) + 1e-30 * np.abs(x).max()
        if autonomous:
            point = rest.reached(system, states, used, floor)
            if point is None and chunk >= 4:
                point = rest.approached(system, states, used)
            if point is not None:
                return _fixed_point(system, point - _whole_turns(point, start, turns), start)
            if not turns.any() and rest.carried_along(system, states):
                return _fixed_point(system, states[-1], start, moving=True)
            lap = cycle_period(t, x, turns)
        else:
            lap = orbit_period(float(system.period or 1), t, x, turns, floor)
        x -= _whole_turns(x[-1], start, turns)
        if lap is not None:
            return _closed_orbit(system, t, x, lap, start)
        if chunk >= 32 and t[-1] > 8 * (system.period or 0) and is_stationary(x[:, turns == 0]):
            return _irregular(system, t, x)
    unsettled = UnsettledError(
        f"Without noise, the motion from start={start.tolist()} does not settle in {_MOST_CHUNKS * _CHUNK:.0e} steps "
        "of its fastest time scale. Either start is in no basin, or the time scales lie too far apart: put start on "
        "the attractor, or eliminate the fastest variables. An angle that runs on unevenly needs a periodic axis."
    )
    unsettled.x = np.concatenate(pieces[-8:])
    raise unsettled


def point_near(system: System, x: np.ndarray, within: np.ndarray) -> Attractor | None:
    """A short cut for a state that has all but reached a stable fixed point."""
    if system.period is not None or isinstance(system, Map):
        return None
    with np.errstate(all="ignore"), contextlib.suppress(ValueError):
        point = rest.newton(system, x)
        if np.all(np.abs(point - x) <= within) and not rest.touches_a_wall(system, point):
            found = _fixed_point(system, point, x)
            balanced = np.abs(linearise(system, point[None]).drift[0]) <= 1e-6 * found.fastest_rate * within
            return found if np.isfinite(found.relaxation_time) and balanced.all() else None
    return None


def _whole_turns(x: np.ndarray, start: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """How far an angle has wound up. Taking it off keeps the digits that float32 needs."""
    return x - start - separation(x, start, turns)


def _no_attractor(start: np.ndarray, what: str) -> ValueError:
    return ValueError(
        f"start={start.tolist()} is in no basin: without noise, the motion from it {what}. "
        "Move start into the basin of a stable attractor, and check the signs in the equation."
    )


def _first_step(system: System, start: np.ndarray) -> float:
    if isinstance(system, Map):
        return 1.0
    local = linearise(system, start[None])
    if not np.isfinite(local.drift).all():
        raise ValueError(f"drift is not finite at start={start.tolist()}: it gives {local.drift[0].tolist()}.")
    rate = max(np.nan_to_num(local.rates[0], posinf=0), np.abs(local.drift).max() / (np.abs(start).max() or np.inf))
    return 0.05 / (rate or 1.0)


def _next_chunk(
    system: System, x: np.ndarray, t: float, h: float, start: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """The next states, the step that resolved them, and the step to try next."""
    for _ in range(1 if isinstance(system, Map) else 12):
        if system.period is not None:  # Steps that divide the period keep a jump in the drive at the same place.
            h = system.period / 2 ** max(7, np.ceil(np.log2(system.period / h)))
        states = flow.trajectories(system, x[None], t, h, _CHUNK)[:, 0]
        bounded = np.abs(states).max() < _HUGE
        if bounded and isinstance(system, Map):
            return states, h, h
        rates = _rates(system, states, t, h) if bounded else np.full(1, np.inf)
        rate = rates[np.isfinite(rates)].max(initial=0.0 if bounded else np.inf)
        if h * rate <= 0.2:
            return states, h, min(8 * h, 0.1 / rate) if rate > 0 else 8 * h
        h = max(h / 16, 0.1 / rate)
    raise _no_attractor(start, "runs away, or reaches states where the equation is not finite")


def _rates(system: System, states: np.ndarray, t: float, h: float) -> np.ndarray:
    """Along a chunk, and where it was heading before its longest step, which may be a bounce off a stiff wall."""
    turn = int(np.argmax(np.abs(np.diff(states[1:], axis=0)).max(axis=1))) + 1
    rows = np.append(np.linspace(0, _CHUNK - 1, BATCH - 1 if system.dim <= 8 else 7).astype(int), turn)
    x = states[rows]
    x[-1] += states[turn] - states[turn - 1]
    return linearise(system, x, t + h * (rows + 1)).rates


def _fixed_point(system: System, point: np.ndarray, start: np.ndarray, moving: bool = False) -> Attractor:
    local = linearise(system, point[None])
    jacobian, rate = np.nan_to_num(local.jacobian[0]), float(np.nan_to_num(local.rates[0], posinf=0))
    velocity, modes = local.drift[0] * moving, null_modes(jacobian)
    if moving:
        point = point - velocity * (velocity @ (point - start)) / (velocity @ velocity)
    states = np.broadcast_to(point, (SAMPLES, len(point)))
    unmeasured = Attractor("point", np.zeros(SAMPLES), states, None, np.inf, rate, np.zeros_like(point))
    if rest.touches_a_wall(system, point):
        return dataclasses.replace(unmeasured, on_wall=True)
    across, neutral = np.eye(len(point)), {}
    if modes.right.size and is_a_family(system, point, modes, np.abs([point, start]).max() or 1.0):
        conserved, free = conserved_and_free(modes, local.diffusion[0], velocity)
        neutral = {"conserved": conserved, "free": free, "velocity": velocity}
        across, jacobian = across - modes.projector, jacobian - rate * modes.projector
    decay = -np.linalg.eigvals(jacobian).real.max()
    negligible = 1e-9 * max(rate, np.nan_to_num(linearise(system, start[None]).rates[0], posinf=0))
    if decay < -negligible or (moving and decay <= negligible):
        raise _no_attractor(start, "runs away" if moving else f"rests at the unstable fixed point {point.tolist()}")
    if decay <= negligible:
        return unmeasured
    spread = gaussian_spread(jacobian, across @ local.diffusion[0] @ across.T)
    return dataclasses.replace(unmeasured, relaxation_time=1 / decay, spread=spread, **neutral)


def gaussian_spread(jacobian: np.ndarray, diffusion: np.ndarray) -> np.ndarray:
    """The standard deviations of a stable linear model, for D = 1."""
    rate = np.abs(np.linalg.eigvals(jacobian)).max()
    balanced, units = balance(jacobian / rate)
    variance = np.diag(solve_continuous_lyapunov(balanced, -2 * diffusion / np.outer(units, units) / rate)) * units**2
    return np.sqrt(np.maximum(variance, 0))


def _closed_orbit(system: System, t: np.ndarray, x: np.ndarray, lap: float, start: np.ndarray) -> Attractor:
    kind: Kind
    if isinstance(system, Map):
        count = int(lap)
        times = np.arange(SAMPLES) % count * 1.0
        states, kind = np.resize(x[-count:], (SAMPLES, system.dim)), "point" if count == 1 else "orbit"
        local = linearise(system, states[:count])
    else:
        end = t[-1] if system.period is None else system.period * np.floor(t[-1] / system.period)
        times = np.arange(SAMPLES) * lap / SAMPLES
        states, kind = interpolate(t, x, end - lap + times), "cycle" if system.period is None else "orbit"
        local = linearise(system, states[2::4], times[2::4])
    interval, rate = lap / len(local.drift), float(local.rates.max())
    if rest.touches_a_wall(system, x[t >= t[-1] - lap]):
        return Attractor(kind, times, flow.mirrored(system, states), lap, np.inf, rate, 0 * start, True)
    steps = _propagators(system, local, interval)
    monodromy, log_scale = np.eye(system.dim), 0.0
    for step in steps:
        monodromy = step @ monodromy
        norm = np.abs(monodromy).max() or 1.0
        monodromy, log_scale = monodromy / norm, log_scale + np.log(norm)
    exponents = np.sort(np.log(np.abs(np.linalg.eigvals(monodromy)) + 1e-300)) + log_scale
    conserved = conserved_on_orbit(monodromy * np.exp(min(log_scale, 50)), steps, local.diffusion)
    neutral = len(conserved) + (kind == "cycle")  # A limit cycle is neutral along itself.
    decay = -exponents[-1 - neutral] / lap if neutral < system.dim else (kind == "cycle") / lap
    if decay * lap < 1e-4:
        raise _no_attractor(start, "stays on an orbit that does not attract its neighbours")
    relaxation = max(1 / decay, 1.0 if isinstance(system, Map) else 1 / max(rate, 1 / lap))
    spread = _spread(system, local, interval, relaxation)
    return Attractor(kind, times, states, lap, relaxation, rate, spread, conserved=conserved)


def _irregular(system: System, t: np.ndarray, x: np.ndarray) -> Attractor:
    rows = np.linspace(len(t) // 2, len(t) - 1, SAMPLES).astype(int)
    local = linearise(system, x[rows[::4]], t[rows[::4]])
    interval = 1.0 if isinstance(system, Map) else 1 / float(np.median(local.rates))
    # Chaos stretches a cloud along the attractor, so its width across is that of a short time.
    spread = _spread(system, local, interval / (1 if isinstance(system, Map) else 4), interval)
    on_wall = rest.touches_a_wall(system, x[rows[0] :])
    return Attractor("irregular", t[rows], x[rows], None, 20 * interval, float(local.rates.max()), spread, on_wall)


def _propagators(system: System, local: Local, interval: float) -> np.ndarray:
    return local.jacobian if isinstance(system, Map) else expm(local.jacobian * interval)


def _spread(system: System, local: Local, interval: float, duration: float) -> np.ndarray:
    """The width of a cloud after noise has acted for `duration`, typical of several places on the attractor."""
    count = int(np.clip(duration / interval, 2, 2048))
    # Under a slow drive an interval spans many relaxation times, so its noise is built up by doubling a short one.
    doublings = 0 if isinstance(system, Map) else int(np.ceil(np.log2(max(8 * interval * local.rates.max(), 1))))
    steps, kicks = _propagators(system, local, interval / 2**doublings), 2 * interval / 2**doublings * local.diffusion
    for _ in range(doublings):
        steps, kicks = steps @ steps, steps @ kicks @ steps.mT + kicks
    rows = np.linspace(0, len(steps), 8, endpoint=False).astype(int)
    covariance = np.zeros_like(steps[rows])
    for offset in range(count):
        now = (rows + offset) % len(steps)
        covariance = steps[now] @ covariance @ steps[now].mT + kicks[now]
    return np.sqrt(np.median(np.diagonal(covariance, axis1=1, axis2=2), axis=0))
