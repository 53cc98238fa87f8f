"""Plain walkers that keep a record of where they have been, and the adjoint equation back along such a record."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fmcjax._montecarlo.stage import kicks
from fmcjax._montecarlo.stage.arrival import Arrival, Move
from fmcjax._montecarlo.stage.fusion import computed_once
from fmcjax._montecarlo.stage.lanes import over_walkers
from fmcjax._montecarlo.stage.scheme import Scheme
from fmcjax._montecarlo.stage.walkers import SPLIT_UP_TO, State, Tick, choose, join, split, total
from fmcjax._support.precision import cast, working_dtype

FRAMES, WALKERS = 64, 256
BLOWN_UP = -1

# With substeps, a frame ends after this many turns for each step, and walkers that lag catch up in later ones. The
# last frame waits for them, for up to so many more turns.
_TURNS_FOR_A_STEP, _SPARE_TURNS = 8, 2**14


class _WalkerState(NamedTuple):
    x: State
    tick: Tick
    ended: Array
    left: Array | None  # The share of a step that is still to go.
    steps: Array  # Those still to go in this frame.


class Trips(NamedTuple):
    """A walker that has ended stays where it was."""

    x: np.ndarray  # (walkers, FRAMES + 1, dim)
    tick: np.ndarray  # (walkers, FRAMES + 1); zero without a drive.
    ended: np.ndarray  # The same shape: 0 while under way, and then the bin of its end, or BLOWN_UP.

    def rows(self, index: np.ndarray) -> "Trips":
        return Trips(*(part[index] for part in self))

    @classmethod
    def joined(cls, parts: list["Trips"]) -> "Trips":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def travel(
    scheme: Scheme, ends: tuple[Arrival, ...], x: np.ndarray, tick: np.ndarray, stride: int, key: np.ndarray
) -> Trips:
    """Up to WALKERS trips from these states, with `stride` steps from one frame to the next."""
    rows = np.arange(WALKERS) % len(x)
    start = cast((ends, x[rows].T, None if scheme.system.period is None else tick[rows]), working_dtype())
    states, ticks, ended = (np.asarray(part, float) for part in _travel(scheme, *start, np.int32(stride), key))
    later = (np.moveaxis(states, -1, 0), ticks.T, ended.T)
    first = (x[rows], tick[rows], np.zeros(WALKERS))
    return Trips(*(np.concatenate([a[:, None], b], axis=1)[: len(x)] for a, b in zip(first, later, strict=True)))


def pulled_back(scheme: Scheme, trips: Trips, stride: int, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of `Σ sources · x` in the state at each frame: its direction, and the log of its size."""
    rows, free = np.arange(WALKERS) % len(trips.x), dataclasses.replace(scheme, boundaries=(), substeps=None)
    moving = trips.ended[:, :-1] == 0
    parts = (trips.x[:, :-1], trips.x[:, 1:], trips.tick[:, :-1], moving, sources[:, :-1])
    frames, last = (tuple(np.moveaxis(part[rows], 0, -1) for part in parts), sources[rows, -1].T)
    p, size = _pulled_back(free, *cast((frames, last), working_dtype()), np.int32(stride))
    p, size = np.moveaxis(np.asarray(p, float), -1, 0)[: len(sources)], np.asarray(size, float).T[: len(sources)]
    return np.nan_to_num(np.concatenate([p, sources[:, -1:]], axis=1)), np.nan_to_num(np.pad(size, ((0, 0), (0, 1))))


@jax.jit
def _travel(
    scheme: Scheme, ends: tuple[Arrival, ...], x: Array, tick: Tick, stride: Array, key: Array
) -> tuple[Array, Array, Array]:
    def move(old: _WalkerState, normals: State, slack: Array) -> _WalkerState:
        substep = scheme.substep(old.x, old.tick, old.left)
        x, later = jax.tree.map(computed_once, (substep.end(normals), scheme.next_tick(old.tick)))
        arrival = Move(scheme, x, later, substep, slack)
        ended = jnp.zeros_like(old.ended)
        for end in ends:
            ended = end.overrule(ended, arrival)
        tick = choose(ended != 0, later, substep.clock_after(old.tick, later))
        new = _WalkerState(x, tick, ended, substep.left, old.steps - jnp.logical_not(arrival.is_midway))
        new = choose(jnp.isfinite(total(x)), new, old._replace(ended=jnp.full_like(ended, BLOWN_UP)))
        return choose(is_moving(old), new, old)

    def is_moving(walking: _WalkerState) -> Array:
        return (walking.ended == 0) & (walking.steps > 0)

    def turn(carried: tuple[Array, _WalkerState]) -> tuple[Array, _WalkerState]:
        count, walking = carried
        walkers = jnp.arange(WALKERS, dtype=jnp.int32)
        pairs = scheme.draw_pairs(key, count[None], walkers)
        slack = -jnp.log(kicks.uniform(kicks.random_words(~key, count, walkers)[0])).astype(x.dtype)
        normals = jax.tree.map(computed_once, scheme.normals_at(pairs, 0))
        return count + 1, over_walkers(move)(walking, normals, slack)

    def frame(
        carried: tuple[Array, _WalkerState], spare: Array
    ) -> tuple[tuple[Array, _WalkerState], tuple[Array, Array, Array]]:
        count, walking = carried
        last = count + _TURNS_FOR_A_STEP * stride + spare
        start = (count, walking._replace(steps=walking.steps + stride))
        count, walking = lax.while_loop(lambda now: (now[0] < last) & is_moving(now[1]).any(), turn, start)
        ticks = jnp.zeros_like(walking.ended) if walking.tick is None else walking.tick
        return (count, walking), (join(walking.x), ticks, walking.ended)

    zeros = jnp.zeros(WALKERS, x.dtype)
    first = _WalkerState(split(x), tick, zeros, None if scheme.substeps is None else zeros, zeros.astype(jnp.int32))
    with jax.default_matmul_precision("highest"):
        return lax.scan(frame, (jnp.int32(0), first), jnp.zeros(FRAMES, jnp.int32).at[-1].set(_SPARE_TURNS))[1]


@jax.jit
def _pulled_back(scheme: Scheme, frames: tuple[Array, ...], last: Array, stride: Array) -> tuple[Array, Array]:
    calm: State = (0.0,) * scheme.columns if scheme.columns <= SPLIT_UP_TO else jnp.zeros(scheme.columns, last.dtype)  # type: ignore[assignment]

    def retreat(x: Array, tick: Array, p: Array) -> Array:
        clock = None if scheme.system.period is None else tick % scheme.ticks_per_period
        return jax.vjp(lambda y: join(scheme.step(split(y), clock, calm)), x)[1](p)[0]

    def frame(
        carried: tuple[Array, Array], parts: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        early, late, tick, moving, source = parts

        def step(count: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
            (p, log_size), gone = carried, (stride - 1 - count).astype(last.dtype)
            pulled = jax.vmap(retreat, -1, -1)(early + (late - early) * gone / stride, tick + gone, p)
            p = jnp.where(moving, pulled, p)
            size = jnp.abs(p).max(axis=0)
            size = jnp.where(size > 0, size, 1)
            return p / size, log_size + jnp.log(size)

        p, log_size = lax.fori_loop(0, stride, step, carried)
        shared = jnp.where(jnp.any(source != 0, axis=0), jnp.maximum(log_size, 0), log_size)
        carried = (p * jnp.exp(log_size - shared) + source * jnp.exp(-jnp.maximum(shared, 0)), shared)
        return carried, carried

    with jax.default_matmul_precision("highest"):
        return lax.scan(frame, (last, jnp.zeros(WALKERS, last.dtype)), frames, reverse=True)[1]
