"""The pool of a map, from tilted kicks.

A contracting map reaches a deep cell in one enormous kick from a shallow one, and no level can split a kick. So each
stage leaves a sample of its band in an archive, and the next pool comes from kicking the whole archive as hard as
the level demands, each kick weighted by how unlikely it was.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fmcjax._montecarlo.stage import kicks
from fmcjax._montecarlo.stage.bins import Bins, locate
from fmcjax._montecarlo.stage.fusion import computed_once, gather, index_once
from fmcjax._montecarlo.stage.kernel import Counts
from fmcjax._montecarlo.stage.levels import ABSORBING, BEYOND, FLAG_BITS, Zones
from fmcjax._montecarlo.stage.pool import Pool, Walkers, choose
from fmcjax._montecarlo.stage.scheme import Dynamics, State, draw_pairs, normals_at, step

# The share of kicks left untilted, which bounds the weights where the depths mislead.
_UNTILTED = 0.1


class Archive(NamedTuple):
    """States from all bands so far, each band about equally often."""

    states: Walkers
    log_mass: Any  # The probability of each state's band.
    bands: Any
    log_flux: Any  # The probability that a step leaves the present inside set.


def kicked_pool(
    dynamics: Dynamics,
    bins: Bins,
    zones: Zones,
    shortfall: Array,
    archive: Archive,
    band: Pool,
    counts: Counts,
    rounds: Array,
    key: Array,
) -> tuple[Archive, Pool]:
    """Add a stage's band to the archive, and kick each of its states `rounds` times.

    `shortfall` is how far each bin lies below the next level, in ln ρ.
    """
    number, dtype = archive.states.number, dynamics.dt.dtype
    slots = jnp.arange(number, dtype=jnp.int32)
    # Rows of addresses: 0 for the archive, 1 for the final draw, and three for each round.
    log_mass = archive.log_flux + jnp.log(band.seen / jnp.maximum(counts.trials, 1)).astype(dtype)
    archive = _with_band(archive, band, log_mass, kicks.random_words(key, 0, slots))
    sources = archive.states
    radius = jnp.sqrt(2 * gather(shortfall, sources.bin) + (dynamics.columns - 1))
    log_source = jnp.where(sources.code & ABSORBING == 0, archive.log_mass - archive.log_flux, -jnp.inf)

    def kick_all(count: Array, carry: tuple[Walkers, Array]) -> tuple[Walkers, Array]:
        kept, total = carry
        tilt, keep = map(kicks.uniform, kicks.random_words(key, 3 * count + 4, slots))
        pairs = draw_pairs(dynamics, key, 3 * count[None] + 2, slots)
        natural = jax.tree.map(computed_once, normals_at(dynamics, pairs, 0))
        length = jnp.abs(radius + kicks.normal_pair(key, 3 * count + 3, slots).real)
        normals, log_ratio = _tilted(natural, radius, length, tilt > _UNTILTED)
        x = jax.tree.map(computed_once, jax.vmap(lambda x, z: step(dynamics, x, None, z), -1, -1)(sources.x, normals))
        index = index_once(jax.vmap(lambda x: locate(bins, dynamics, x, None), -1)(x))
        weight = computed_once(jnp.exp(log_source + log_ratio))
        weight = computed_once(jnp.where(gather(zones.table, index) & BEYOND != 0, weight, 0))
        total += weight
        return choose(
            (weight > 0) & (computed_once(keep) * total <= weight), Walkers(x, None, index << FLAG_BITS), kept
        ), total

    # Each slot keeps one of its own kicks, by weight. Then the slots are resampled to equal weights.
    landed, weights = lax.fori_loop(jnp.int32(0), rounds, kick_all, (sources, jnp.zeros(number, dtype)))
    edges = jnp.cumsum(weights)
    marks = (slots + 0.01 + 0.98 * kicks.uniform(kicks.random_words(key, 1, 0)[0])) / number * edges[-1]
    states = landed.take(jnp.minimum(jnp.searchsorted(edges, marks), number - 1))
    log_flux = archive.log_flux + jnp.log(edges[-1] / number * archive.bands / rounds).astype(dtype)
    return archive._replace(log_flux=log_flux), Pool(states, jnp.where(edges[-1] > 0, number, 0).astype(jnp.int32))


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
