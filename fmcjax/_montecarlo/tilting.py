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

from fmcjax._montecarlo.bins import Bins, locate
from fmcjax._montecarlo.dynamics import Dynamics, step
from fmcjax._montecarlo.fusion import gather
from fmcjax._montecarlo.kernel import Counts, classed
from fmcjax._montecarlo.pool import Pool, Walkers, choose
from fmcjax._montecarlo.zones import ABSORBING, BEYOND, FLAG_BITS, Zones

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
    """Add a stage's band to the archive, and kick each state `rounds` times. `shortfall` is each bin's depth above
    the next level."""
    add_key, kick_key, draw_key = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"), 3)
    log_mass = archive.log_flux + jnp.log(band.seen / jnp.maximum(counts.trials, 1)).astype(dynamics.dt.dtype)
    archive = _with_band(archive, band, log_mass, add_key)
    sources = classed(dynamics, bins, zones, archive.states)
    radius = jnp.sqrt(2 * jnp.maximum(gather(shortfall, sources.code >> FLAG_BITS), 0))
    log_source = jnp.where(sources.code & ABSORBING == 0, archive.log_mass, -jnp.inf)

    def kick_all(count: Array, carry: tuple[Walkers, Array]) -> tuple[Walkers, Array]:
        kept, log_total = carry
        tilt_key, keep_key = jax.random.split(jax.random.fold_in(kick_key, count))
        normals, log_ratio = _tilted_normals(tilt_key, radius, dynamics.columns)
        x = jax.vmap(lambda x, z: step(dynamics, x, None, z), -1, -1)(sources.x, normals)
        index = jax.vmap(lambda x: locate(bins, dynamics, x, None), -1)(x).astype(jnp.int32)
        landed = Walkers(x, None, index << FLAG_BITS)
        log_weight = jnp.where(gather(zones.table, index) & BEYOND != 0, log_source + log_ratio, -jnp.inf)
        log_total = jnp.logaddexp(log_total, log_weight)
        keep = jax.random.uniform(keep_key, radius.shape, radius.dtype) < jnp.exp(log_weight - log_total)
        return choose(keep, landed, kept), log_total

    landed, log_weight = lax.fori_loop(0, rounds, kick_all, (sources, jnp.full_like(radius, -jnp.inf)))
    log_sum, number = jax.nn.logsumexp(log_weight), sources.number
    edges = jnp.cumsum(jnp.nan_to_num(jnp.exp(log_weight - log_sum)))
    marks = (jnp.arange(number) + jax.random.uniform(draw_key, minval=0.01, maxval=0.99)) / number * edges[-1]
    states = landed.take(jnp.minimum(jnp.searchsorted(edges, marks), number - 1))
    log_flux = log_sum + jnp.log(archive.bands / (number * rounds)).astype(log_sum.dtype)
    return archive._replace(log_flux=log_flux), Pool(states, jnp.where(log_sum > -jnp.inf, number, 0).astype(jnp.int32))


def _with_band(archive: Archive, band: Pool, log_mass: Array, key: Array) -> Archive:
    replace_key, pick_key = jax.random.split(key)
    bands, shape = archive.bands + 1, archive.log_mass.shape
    replaced = jax.random.uniform(replace_key, shape) * bands < 1
    fresh = band.states.take(jax.random.randint(pick_key, shape, 0, jnp.maximum(band.size, 1)))
    states, log_masses = choose(replaced, (fresh, log_mass), (archive.states, archive.log_mass))
    return Archive(states, log_masses, bands, archive.log_flux)


def _tilted_normals(key: Array, radius: Array, columns: int) -> tuple[Array, Array]:
    """Kicks in any direction whose length is about `radius`, and the log of their natural over their actual law."""
    normal_key, length_key, mix_key = jax.random.split(key, 3)
    natural = jax.random.normal(normal_key, (columns, len(radius)), radius.dtype)
    norm = jnp.linalg.norm(natural, axis=0)
    radius = jnp.sqrt(radius**2 + (columns - 1))
    tilted = jnp.abs(radius + jax.random.normal(length_key, radius.shape, radius.dtype))
    length = jnp.where(jax.random.uniform(mix_key, radius.shape) < _UNTILTED, norm, tilted)
    log_chi = jax.scipy.special.xlogy(columns - 1.0, length) - length**2 / 2
    log_chi -= (columns / 2 - 1) * math.log(2) + math.lgamma(columns / 2)
    log_folded = jnp.logaddexp(-((length - radius) ** 2) / 2, -((length + radius) ** 2) / 2) - math.log(2 * math.pi) / 2
    log_ratio = -jnp.logaddexp(math.log(_UNTILTED), math.log(1 - _UNTILTED) + log_folded - log_chi)
    return natural * (length / jnp.maximum(norm, 1e-30)), log_ratio
