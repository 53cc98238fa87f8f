"""The pool of a map, from tilted kicks.

A contracting map reaches a deep cell in one enormous kick from a shallow one, and no level can split a kick. So each
stage leaves a sample of its band in an archive, and the next pool comes from kicking the whole archive as hard as
the level demands, each kick weighted by how unlikely it was.
"""

import dataclasses
import functools
import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fmcjax._montecarlo.stage import kicks
from fmcjax._montecarlo.stage.fusion import computed_once, gather, index_once
from fmcjax._montecarlo.stage.kernel import BLOCK
from fmcjax._montecarlo.stage.levels import Levels
from fmcjax._montecarlo.stage.pool import Archive, Pool, Replica
from fmcjax._montecarlo.stage.process import Process
from fmcjax._montecarlo.stage.refill import Refill
from fmcjax._montecarlo.stage.stitching import Counts, Ladder
from fmcjax._montecarlo.stage.walkers import ABSORBING, BEYOND, FLAG_BITS, State, Walkers, choose
from fmcjax._support.precision import working_dtype
from fmcjax._support.types import AnyArray

# The share of kicks left untilted, which bounds the weights where the depths mislead.
_UNTILTED = 0.1
_DEEPEST = 1e6  # Stands for a level that only arrivals cross.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TiltedKicks(Refill):
    kicks_in_a_step: ClassVar[int] = 1

    shortfall: AnyArray  # (bins,): how far each lies below the next level, in ln ρ.

    @classmethod
    def towards(cls, ladder: Ladder) -> Self:
        return cls(np.maximum(min(float(ladder.next_level), _DEEPEST) - np.asarray(ladder.depth), 0))

    @classmethod
    def prepared(cls, replica: Replica) -> Replica:
        states = replica.pool.states
        zeros = jnp.zeros(states.number, working_dtype())
        return replica._replace(archive=Archive(states, zeros, jnp.int32(0), jnp.zeros((), zeros.dtype)))

    def recorded(self, beyond: Array, crossed: Array) -> Array:
        return ~beyond

    def next_pool(
        self, process: Process, levels: Levels, replica: Replica, counts: Counts, blocks: Array, key: Array
    ) -> Replica:
        walkers, band, archive = replica
        assert archive is not None
        rounds = (blocks > 0) * (1 + blocks // -(-band.states.number // (BLOCK * walkers.number)))
        log_mass = archive.log_flux + jnp.log(band.seen / jnp.maximum(counts.trials, 1)).astype(archive.log_flux.dtype)
        # Rows of addresses: 0 for the archive, 1 for the final draw, and three for each round.
        words = kicks.random_words(key, 0, jnp.arange(band.states.number, dtype=jnp.int32))
        archive = _with_band(archive, band, log_mass, words)
        return Replica(walkers, *_kicked(process, levels, self.shortfall, archive, rounds, key))


def _kicked(
    process: Process, levels: Levels, shortfall: AnyArray, archive: Archive, rounds: Array, key: Array
) -> tuple[Pool, Archive]:
    """Kick each state of the archive `rounds` times."""
    scheme, sources = process.scheme, archive.states
    number, dtype = archive.states.number, scheme.dt.dtype
    slots = jnp.arange(number, dtype=jnp.int32)
    radius = jnp.sqrt(2 * gather(shortfall, sources.bin) + (scheme.columns - 1))
    tick = scheme.next_tick(sources.tick)
    log_source = jnp.where(sources.code & ABSORBING == 0, archive.log_mass - archive.log_flux, -jnp.inf)

    def kick_all(count: Array, carry: tuple[Walkers, Array]) -> tuple[Walkers, Array]:
        kept, total = carry
        tilt, keep = map(kicks.uniform, kicks.random_words(key, 3 * count + 4, slots))
        pairs = scheme.draw_pairs(key, 3 * count[None] + 2, slots)
        natural = jax.tree.map(computed_once, scheme.normals_at(pairs, 0))
        length = jnp.abs(radius + kicks.normal_pair(key, 3 * count + 3, slots).real)
        normals, log_ratio = _tilted(natural, radius, length, tilt > _UNTILTED)
        x = jax.tree.map(computed_once, jax.vmap(scheme.step, -1, -1)(sources.x, sources.tick, normals))
        slack = -jnp.log(kicks.uniform(kicks.random_words(key, 3 * count + 4, kicks.SHARED)[0])).astype(dtype)
        index = index_once(jax.vmap(lambda x, tick: process.locate(x, tick, None, slack), -1)(x, tick))
        weight = computed_once(jnp.exp(log_source + log_ratio))
        flags = jax.vmap(functools.partial(levels.flags, process), -1)(index, x, tick)
        weight = computed_once(jnp.where(flags & BEYOND != 0, weight, 0))
        total += weight
        taken = (weight > 0) & (computed_once(keep) * total <= weight)
        # The weight undoes the tilt, so the score is that of a natural kick of the same size.
        gained = jax.vmap(scheme.score_increment, -1, -1)(sources.x, sources.tick, normals)
        score = jax.tree.map(jnp.add, sources.score, gained)
        return choose(taken, Walkers(x, tick, index << FLAG_BITS, score), kept), total

    # Each slot keeps one of its own kicks, by weight. Then the slots are resampled to equal weights.
    landed, weights = lax.fori_loop(jnp.int32(0), rounds, kick_all, (sources, jnp.zeros(number, dtype)))
    edges = jnp.cumsum(weights)
    marks = (slots + 0.01 + 0.98 * kicks.uniform(kicks.random_words(key, 1, 0)[0])) / number * edges[-1]
    states = landed.take(jnp.minimum(jnp.searchsorted(edges, marks), number - 1))
    log_flux = archive.log_flux + jnp.log(edges[-1] / number * archive.bands / rounds).astype(dtype)
    return Pool(states, jnp.where(edges[-1] > 0, number, 0).astype(jnp.int32)), archive._replace(log_flux=log_flux)


def _with_band(archive: Archive, band: Pool, log_mass: Array, words: tuple[Array, Array]) -> Archive:
    bands = archive.bands + 1
    fresh = band.states.take((words[0] % jnp.maximum(band.size, 1).astype(jnp.uint32)).astype(jnp.int32))
    replaced = kicks.uniform(words[1]) * bands <= 1
    states, log_masses = choose(replaced, (fresh, log_mass), (archive.states, archive.log_mass))
    return Archive(states, log_masses, bands, archive.log_flux)


def _tilted(natural: State, radius: Array, length: Array, tilt: Array) -> tuple[State, Array]:
    """Stretch the kicks that `tilt` marks to `length`, a folded normal number about `radius`.

    Also gives the log of each kick's natural density over its actual one.
    """
    columns, norm = len(natural), jnp.sqrt(sum(column**2 for column in natural))
    length = computed_once(jnp.maximum(jnp.where(tilt, length, norm), 1e-20))
    log_chi = (
        (columns - 1) * jnp.log(length) - length**2 / 2 - (columns / 2 - 1) * math.log(2) - math.lgamma(columns / 2)
    )
    log_folded = jnp.log(1 + jnp.exp(-2 * length * radius)) - (length - radius) ** 2 / 2 - math.log(2 * math.pi) / 2
    log_ratio = -jnp.logaddexp(math.log(_UNTILTED), math.log(1 - _UNTILTED) + log_folded - log_chi)
    return jax.tree.map(lambda part: part * (length / jnp.maximum(norm, 1e-20)), natural), log_ratio
