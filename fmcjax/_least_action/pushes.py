"""Guesses for escape: forces that are just strong enough, made cheaper by gradient descent.

A push has a shape of unit action and a critical amplitude, found by bisection, at which it reaches the boundary of the
basin. The adjoint of the motion along the boundary gives the gradient of that amplitude with respect to the shape.
Nothing here needs to know what the boundary is made of.
"""

import dataclasses
import itertools

import jax
import numpy as np
import optax

from fmcjax._least_action import scheme
from fmcjax._least_action.basin import Basin, Edge
from fmcjax._least_action.scheme import BATCH, BLOCK, Path

_DESCENTS = 12
_OPTIMISER = optax.sgd(optax.linear_schedule(0.8, 0.2, _DESCENTS), momentum=0.2)
_RUNG = 1.5  # The ratio of amplitudes tried in turn.
_BISECTIONS = 8
_KICKS = 12  # A chaotic map is pushed for this many iterates at most: before them, any force only picks the start.


@dataclasses.dataclass(frozen=True)
class Pushes:
    """BATCH forces over the times `t`, each with an amplitude that is too weak to escape and one that is not."""

    basin: Basin
    t: np.ndarray  # (n + 1,), with n a multiple of BLOCK
    lags: np.ndarray  # (BATCH,)
    shapes: np.ndarray  # (n, BATCH, ·)
    weak: np.ndarray  # (BATCH,)
    strong: np.ndarray  # (BATCH,), infinite for a push that does not escape

    def motion(self, amplitudes: np.ndarray) -> np.ndarray:
        origin = self.basin.origin
        origin.spend(len(self.t) * (2 * origin.system.dim + 4))
        return scheme.follow(origin.system, origin.at(self.t[0] + self.lags), self.t, self.shapes * amplitudes[:, None])

    def escapes(self, amplitudes: np.ndarray) -> np.ndarray:
        """Not counting a push out of the equation's domain, as to the root of a negative concentration."""
        x = self.motion(amplitudes)
        reach = np.fmax.accumulate(self.basin.origin.norm(x - x[0]), axis=0)
        last, each = np.isfinite(x).all(axis=2).sum(axis=0) - 1, np.arange(BATCH)
        # A state that runs away grows by leaps before it overflows.
        undefined = np.isnan(x[-1]).any(axis=1) & (reach[last, each] < 3 * reach[last - 1, each])
        return ~(self.basin.recovers(x, self.t) | undefined)

    def bracketed(self, guess: np.ndarray) -> "Pushes":
        """With the critical amplitudes near `guess` bracketed to about 0.2%."""
        weak, strong = np.zeros(BATCH), np.full(BATCH, np.inf)
        rungs = bisections = 0
        while bisections < _BISECTIONS:
            escaped = self.escapes(guess)
            weak, strong = np.where(escaped, weak, guess), np.where(escaped, guess, strong)
            closed = (weak > 0) & np.isfinite(strong)
            rungs, bisections = rungs + 1, bisections + (closed.all() or rungs >= 4)
            guess = np.where(closed, (weak + strong) / 2, np.where(escaped, guess / _RUNG, guess * _RUNG))
        usable = (weak > 0) & np.isfinite(self.motion(weak)[-1]).all(axis=1)
        return dataclasses.replace(self, weak=weak, strong=np.where(usable, strong, np.inf))

    def parting(self, fraction: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Follow the weak and the strong pushes until they are `fraction` of the excursion apart.

        Returns the times, the weak motion, the row at which each pair parts, and its offset there, scaled to the
        length of the excursion.
        """
        origin, t, h = self.basin.origin, self.t, self.basin.h
        escaping = np.isfinite(self.strong)
        inside, outside = self.motion(self.weak), self.motion(np.where(escaping, self.strong, self.weak))
        while True:
            excursion = np.fmax.accumulate(origin.distance(inside, t), axis=0)
            parted = ~(origin.norm(outside - inside) <= fraction * excursion[-1])
            if np.all(parted.any(axis=0) | ~escaping) or len(t) > 8 * len(self.t):
                break
            steps = len(t) - 1
            inside, outside = (np.vstack([x, self.basin.coast(x[-1], t[-1], steps)[1:]]) for x in (inside, outside))
            t = t[0] + h * np.arange(2 * steps + 1)
        rows, each = np.where(parted.any(axis=0), parted.argmax(axis=0), len(t) - 1), np.arange(BATCH)
        rows = rows - ~np.isfinite(origin.norm(outside[rows, each]))
        gaps = (outside - inside)[rows, each]
        return t, inside, rows, np.nan_to_num(gaps * (excursion[rows, each] / origin.norm(gaps))[:, None])

    def far_returns(self) -> float:
        """How far the strong pushes end, if many of the weak ones go over there too and yet return; else infinity."""
        origin, escaping = self.basin.origin, np.isfinite(self.strong)
        weak, strong = (self.motion(amplitudes) for amplitudes in (self.weak, np.where(escaping, self.strong, 0)))
        ends = self.basin.coast(strong[-1], self.t[-1], 2 * len(self.t))[-1]
        reach = origin.distance(ends[None], self.t[-1:])[0]
        away = origin.distance(weak[::4], self.t[::4])
        visits = np.any((away > reach) & (origin.norm(weak[::4] - ends) < 0.6 * away), axis=0) & escaping
        return float(reach[visits].min()) if 4 * visits.sum() > escaping.sum() else np.inf

    def guesses(self) -> list[tuple[Path, Edge]]:
        """The pushes that escape, cheapest first, each up to where it runs along the boundary."""
        t, x, rows, across = self.parting(0.03)
        u = _padded(self.shapes * self.weak[:, None], len(t) - 1)
        return [
            (Path.guess(t[: row + 1], x[: row + 1, i], u[:row, i], self.lags[i]), Edge(x[row, i], across[i]))
            for i in np.argsort(self.strong)
            if np.isfinite(self.strong[i]) and (row := rows[i]) > 0 and across[i].any()
        ]


def random_pushes(basin: Basin, phase: float, random: np.random.Generator) -> Pushes | None:
    """Bursts of noise of many lengths and colours, or `None` if no amplitude makes any of them escape."""
    origin, half = basin.origin, BATCH // 2
    duration = 1.0 if origin.is_chaotic else 10 * origin.relaxation_time + origin.lap
    steps = BLOCK * int(np.ceil(duration / basin.h / BLOCK))
    noise = random.standard_normal((steps + 1, half, origin.channels))
    noise[:, ::2] = noise[:, ::2, :1] + 0.2 * noise[:, ::2]  # Coupled units tend to switch together.
    memory, longest = steps ** random.random(half), (_KICKS if origin.is_chaotic else steps) / 6
    low_pass = 1 / (1 + (2 * np.pi * np.outer(np.fft.rfftfreq(steps + 1), memory)) ** 2)
    noise = np.fft.irfft(np.fft.rfft(noise, axis=0) * low_pass[..., None], steps + 1, axis=0)
    centres = steps - longest * (1.5 + 3 * random.random(half))
    envelope = np.exp(-(((np.arange(steps + 1)[:, None] - centres) / (longest * 8 ** -random.random(half) + 0.5)) ** 2))
    shapes = scheme.coefficients(origin.system, noise * envelope[..., None])
    shapes = _normalised(basin, np.concatenate([shapes, -shapes], axis=1))
    t = phase + basin.h * np.arange(-steps, 1)
    pushes = Pushes(basin, t, origin.lags(random, BATCH), shapes, np.zeros(BATCH), np.full(BATCH, np.inf))

    def all_return(amplitude: float) -> bool:
        return bool(basin.recovers(pushes.motion(np.full(BATCH, amplitude)), t).all())

    # Nothing tells the scale of the action in advance. The weakest pushes may be lost in the rounding of the drift.
    felt = itertools.dropwhile(lambda amplitude: not all_return(amplitude), 100.0 ** np.arange(-10, 11))
    high = next(itertools.dropwhile(all_return, felt), None)
    if high is None:
        return None
    low = high / 100
    while high > _RUNG * low:
        middle = np.sqrt(low * high)
        low, high = (middle, high) if all_return(middle) else (low, middle)
    return pushes.bracketed(np.full(BATCH, high))


def pushes_like(basin: Basin, t: np.ndarray, lags: np.ndarray, forces: np.ndarray) -> Pushes:
    """BATCH given forces, whose own amplitudes are roughly right."""
    pushes = Pushes(basin, t, lags, _normalised(basin, forces), np.zeros(BATCH), np.full(BATCH, np.inf))
    return pushes.bracketed(np.sqrt(basin.h / 4 * np.sum(forces**2, axis=(0, 2))))


def cheapened(pushes: Pushes) -> Pushes:
    """The cheapest that each push becomes as optax moves its shape downhill."""
    best = pushes
    # The optimiser acts on each number alone, so one for each block keeps its shapes fixed.
    count = len(pushes.shapes) // BLOCK
    states = [_OPTIMISER.init(pushes.shapes[:BLOCK])] * count
    for _ in range(_DESCENTS):
        moves = zip(np.split(_gradient(pushes), count), states, np.split(pushes.shapes, count), strict=True)
        blocks, states = (list(field) for field in zip(*(_move(*move) for move in moves), strict=True))
        guess = np.where(np.isfinite(best.strong), best.strong, best.strong.min())
        pushes = dataclasses.replace(pushes, shapes=_normalised(pushes.basin, np.concatenate(blocks))).bracketed(guess)
        better = pushes.strong < best.strong
        best = dataclasses.replace(
            best,
            shapes=np.where(better[:, None], pushes.shapes, best.shapes),
            weak=np.where(better, pushes.weak, best.weak),
            strong=np.where(better, pushes.strong, best.strong),
        )
    return best


def _gradient(pushes: Pushes) -> np.ndarray:
    """The direction in which the critical amplitude rises, among shapes of unit action."""
    basin, shapes = pushes.basin, pushes.shapes
    t, x, rows, across = pushes.parting(0.1)
    weights = np.zeros_like(x)
    weights[rows, np.arange(BATCH)] = across / basin.origin.unit**2
    u = _padded(shapes * pushes.weak[:, None], len(t) - 1)
    outward = _normalised(basin, scheme.pull_back(basin.origin.system, x, t, u, weights)[1][: len(shapes)])
    return basin.h / 4 * np.sum(outward * shapes, axis=(0, 2))[:, None] * shapes - outward


@jax.jit
def _move(gradient: jax.Array, state: optax.OptState, shapes: jax.Array) -> tuple[jax.Array, optax.OptState]:
    update, state = _OPTIMISER.update(gradient, state)
    return optax.apply_updates(shapes, update), state


def _normalised(basin: Basin, u: np.ndarray) -> np.ndarray:
    if basin.origin.is_chaotic:
        u = _padded(u[::-1][:_KICKS], len(u))[::-1]
    if basin.origin.conserved:  # A force that swings within a step would change such a quantity, and so never return.
        u = u * (np.arange(u.shape[-1]) < basin.origin.channels)
    return np.nan_to_num(u / np.sqrt(basin.h / 4 * np.sum(u**2, axis=(0, 2)))[:, None], posinf=0, neginf=0)


def _padded(u: np.ndarray, steps: int) -> np.ndarray:
    return np.pad(u, ((0, steps - len(u)), (0, 0), (0, 0)))
