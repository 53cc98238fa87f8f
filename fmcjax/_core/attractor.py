"""Follow the noiseless motion from a state to its attractor, with no assumption about units."""

import dataclasses
from typing import Literal

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import expm, solve_continuous_lyapunov

from fmcjax._core import flow
from fmcjax._core.model import Map, System

SAMPLES = 1024
_CHUNK = 4096
_MOST_CHUNKS = 256
_LONGEST_ORBIT = 32  # In periods of the drive, or iterates.
_RETURN = 1e-5  # An orbit has closed when it returns to this fraction of its size.

Kind = Literal["point", "orbit", "cycle", "irregular"]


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
    relaxation_time: float  # Infinite at a degenerate point.
    fastest_rate: float
    spread: np.ndarray  # The typical standard deviation of each component, for D = 1.

    def __str__(self) -> str:
        place = "(" + ", ".join(f"{value:.6g}" for value in self.x[0, :4]) + (", ...)" if self.x.shape[1] > 4 else ")")
        return f"the fixed point {place}" if self.kind == "point" else f"the attractor through {place}"


def find_attractor(system: System, start: np.ndarray, turns: np.ndarray | None = None) -> Attractor:
    """The attractor of `start`, or a `ValueError`. `turns` is each component's period, or 0 if it does not wrap."""
    start = np.asarray(start, float)
    turns = np.zeros_like(start) if turns is None else turns
    t, x, h = np.zeros(1), start[None], _first_step(system, start)
    for chunk in range(1, _MOST_CHUNKS + 1):
        states, used, h = _next_chunk(system, x[-1], t[-1], h, start)
        if used < 1e-12 * t[-1]:
            raise _no_attractor(start, "runs away")
        t, x = np.concatenate([t, t[-1] + used * np.arange(1, _CHUNK + 1)]), np.concatenate([x, states])
        if chunk > 8 and chunk % 8:
            continue
        floor = 1e-9 * np.ptp(x, axis=0) + 1e-12 * np.abs(x[-1]) + 1e-30 * np.abs(x).max()
        if system.period is None and not isinstance(system, Map):
            point = _newton(system, x[-1])
            if np.all(np.abs(point - x[-1]) <= 1e3 * floor.max()) and np.ptp(states[-8:], axis=0).max() <= floor.max():
                return _fixed_point(system, point, start)
            lap = _cycle_period(t, x, turns)
        else:
            lap = _orbit_period(float(system.period or 1), t, x, turns, floor)
        if lap is not None:
            return _closed_orbit(system, t, x, lap, start)
        if chunk >= 32 and _is_stationary(x[:, turns == 0]):
            return _irregular(system, t, x)
    raise _no_attractor(start, "does not settle")


def separation(a: np.ndarray, b: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """`a − b`, the short way round for components that wrap."""
    difference = a - b
    return difference - turns * np.round(difference / np.where(turns > 0, turns, np.inf))


def _no_attractor(start: np.ndarray, what: str) -> ValueError:
    return ValueError(
        f"start={start.tolist()} is in no basin: without noise, the motion from it {what}. "
        "Move start into the basin of a stable attractor, and check the signs in the equation."
    )


def _first_step(system: System, start: np.ndarray) -> float:
    if isinstance(system, Map):
        return 1.0
    local = flow.linearise(system, start[None])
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
        bounded = np.abs(states).max() < 1e30
        if bounded and isinstance(system, Map):
            return states, h, h
        rows = np.linspace(0, _CHUNK - 1, flow.BATCH if system.dim <= 8 else 8).astype(int)
        rates = flow.linearise(system, states[rows], t + h * (rows + 1)).rates if bounded else np.full(1, np.inf)
        rate = rates[np.isfinite(rates)].max(initial=0.0 if bounded else np.inf)
        if h * rate <= 0.2:
            return states, h, min(8 * h, 0.1 / rate) if rate > 0 else 8 * h
        h = max(h / 16, 0.1 / rate)
    raise _no_attractor(start, "runs away, or reaches states where the equation is not finite")


def _newton(system: System, x: np.ndarray) -> np.ndarray:
    for _ in range(60):
        local = flow.linearise(system, x[None])
        if not (np.isfinite(local.jacobian).all() and np.isfinite(local.drift).all() and local.drift.any()):
            break
        correction = np.linalg.lstsq(local.jacobian[0], local.drift[0], rcond=1e-300)[0]
        x = x - correction
        if np.all(np.abs(correction) <= 1e-15 * np.abs(x)):
            break
    return x


def _fixed_point(system: System, point: np.ndarray, start: np.ndarray) -> Attractor:
    local = flow.linearise(system, point[None])
    jacobian, rate = np.nan_to_num(local.jacobian[0]), float(np.nan_to_num(local.rates[0], posinf=0))
    decay = -np.linalg.eigvals(jacobian).real.max()
    negligible = 1e-9 * max(rate, np.nan_to_num(flow.linearise(system, start[None]).rates[0], posinf=0))
    if decay < -negligible:
        raise _no_attractor(start, f"rests at the unstable fixed point {point.tolist()}")
    states, times = np.tile(point, (SAMPLES, 1)), np.zeros(SAMPLES)
    if decay <= negligible:
        return Attractor("point", times, states, None, np.inf, rate, np.zeros_like(point))
    variance = np.diag(solve_continuous_lyapunov(jacobian, -2 * local.diffusion[0]))
    return Attractor("point", times, states, None, 1 / decay, rate, np.sqrt(np.maximum(variance, 0)))


def _interpolate(t: np.ndarray, x: np.ndarray, times: np.ndarray) -> np.ndarray:
    first, last = np.searchsorted(t, [times.min(), times.max()])
    window = slice(max(first - 4, 0), last + 4)
    return CubicSpline(t[window], x[window])(times)


def _shortest_return(laps: np.ndarray, misses: np.ndarray) -> float | None:
    """A slow alternating approach closes over two laps before one, so a near miss counts once any lap has closed."""
    return float(laps[np.argmax(misses <= 100)]) if np.any(misses <= 1) else None


def _orbit_period(period: float, t: np.ndarray, x: np.ndarray, turns: np.ndarray, floor: np.ndarray) -> float | None:
    laps = period * np.arange(1, min(_LONGEST_ORBIT, int(t[-1] / period) - 1) + 1)
    if len(laps) == 0:
        return None
    allowed = _RETURN * np.ptp(x[t >= t[-1] - period], axis=0) + floor + 1e-300
    misses = np.abs(separation(_interpolate(t, x, t[-1] - laps), x[-1], turns)) / allowed
    return _shortest_return(laps, np.sqrt(np.mean(misses**2, axis=1)))


def _cycle_period(t: np.ndarray, x: np.ndarray, turns: np.ndarray) -> float | None:
    """Look for returns to the plane through the last state, across the motion."""
    t, x = t[len(t) // 2 :], x[len(t) // 2 :]
    scale = np.where(turns > 0, turns, np.ptp(x, axis=0))
    scale = np.maximum(scale, 1e-6 * scale.max()) + 1e-300
    offsets = separation(x, x[-1], turns) / scale
    height = offsets @ (offsets[-1] - offsets[-2])
    laps, misses = [], []
    for index in np.flatnonzero((height[3:-9] < 0) & (height[4:-8] >= 0))[: -_LONGEST_ORBIT - 1 : -1] + 3:
        near = slice(index - 3, index + 5)
        roots = CubicSpline(t[near], height[near]).roots(extrapolate=False)
        size = np.ptp(offsets[index:], axis=0).max()
        if len(roots) and size * scale.max() > 1e-10 * np.abs(x[-1]).max():
            laps.append(t[-1] - roots[0])
            misses.append(np.abs(CubicSpline(t[near], offsets[near])(roots[0])).max() / (_RETURN * size))
    return _shortest_return(np.array(laps), np.array(misses))


def _is_stationary(x: np.ndarray) -> bool:
    """Whether the last two thirds of a trajectory swing back and forth over the same range."""
    _, middle, last = np.array_split(x, 3)
    span = np.ptp(last, axis=0)
    moving = span > 1e-6 * span.max(initial=0)
    shift = np.maximum(np.abs(middle.min(axis=0) - last.min(axis=0)), np.abs(middle.max(axis=0) - last.max(axis=0)))
    return bool(np.all(shift[moving] < 0.1 * span[moving]))


def _closed_orbit(system: System, t: np.ndarray, x: np.ndarray, lap: float, start: np.ndarray) -> Attractor:
    if isinstance(system, Map):
        count = int(lap)
        times = np.arange(SAMPLES) % count * 1.0
        states, kind = np.resize(x[-count:], (SAMPLES, system.dim)), "point" if count == 1 else "orbit"
        local = flow.linearise(system, states[:count])
    else:
        end = t[-1] if system.period is None else system.period * np.floor(t[-1] / system.period)
        times = np.arange(SAMPLES) * lap / SAMPLES
        states, kind = _interpolate(t, x, end - lap + times), "cycle" if system.period is None else "orbit"
        local = flow.linearise(system, states[2::4], times[2::4])
    interval = lap / len(local.drift)
    steps = _propagators(system, local, interval)
    monodromy, log_scale = np.eye(system.dim), 0.0
    for step in steps:
        monodromy = step @ monodromy
        norm = np.abs(monodromy).max() or 1.0
        monodromy, log_scale = monodromy / norm, log_scale + np.log(norm)
    exponents = np.sort(np.log(np.abs(np.linalg.eigvals(monodromy)) + 1e-300)) + log_scale
    # A limit cycle is neutral along itself.
    decay = -exponents[-2 if kind == "cycle" and system.dim > 1 else -1] / lap
    rate = float(local.rates.max())
    if kind == "cycle" and system.dim == 1:
        decay = 1 / lap
    if decay * lap < 1e-4:
        raise _no_attractor(start, "stays on an orbit that does not attract its neighbours")
    relaxation = max(1 / decay, 1.0 if isinstance(system, Map) else 1 / max(rate, 1 / lap))
    spread = _spread(local, steps, interval, relaxation)
    return Attractor(kind, times, states, lap, relaxation, rate, spread)  # type: ignore[arg-type]


def _irregular(system: System, t: np.ndarray, x: np.ndarray) -> Attractor:
    rows = np.linspace(len(t) // 2, len(t) - 1, SAMPLES).astype(int)
    local = flow.linearise(system, x[rows[::4]], t[rows[::4]])
    interval = 1.0 if isinstance(system, Map) else 1 / float(np.median(local.rates))
    # Chaos stretches a cloud along the attractor, so its width across is that of a short time.
    spread = _spread(local, _propagators(system, local, interval / 4), interval / 4, interval)
    return Attractor("irregular", t[rows], x[rows], None, 20 * interval, float(local.rates.max()), spread)


def _propagators(system: System, local: flow.Local, interval: float) -> np.ndarray:
    return local.jacobian if isinstance(system, Map) else expm(local.jacobian * interval)


def _spread(local: flow.Local, steps: np.ndarray, interval: float, duration: float) -> np.ndarray:
    """The width of a cloud after noise has acted for `duration`, typical of several places on the attractor."""
    count = int(np.clip(duration / interval, 2, 2048))
    rows = np.linspace(0, len(steps), 8, endpoint=False).astype(int)
    covariance = np.zeros_like(steps[rows])
    for offset in range(count):
        now = (rows + offset) % len(steps)
        covariance = steps[now] @ covariance @ steps[now].mT + 2 * interval * local.diffusion[now]
    return np.sqrt(np.median(np.diagonal(covariance, axis1=1, axis2=2), axis=0))
