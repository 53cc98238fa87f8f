"""The options of `simulate`, checked. Levels are held as depths, in units of D."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from fmcjax._problem.model import Map, System
from fmcjax._support.checks import positive_number, whole_number

LINE_RULES = ("analytic", "uniform", "reflect")
_RULES = ("measured", *LINE_RULES, "none")
_PAPER_LEVELS = (3.0, 5.0)

# Few walkers keep a CPU's caches warm and waste little while the last excursions end. An accelerator needs many.
_WALKERS, _ACCELERATOR_POWER = 512, 16
# With fewer replicas the error bars would be too rough for two of them to mean 95%.
_REPLICAS = 16
_MOST_WALKERS = 2**18  # The steps of a block must be numbered exactly in float32.


@dataclasses.dataclass(frozen=True)
class Settings:
    D: float
    key: tuple[int, ...]
    depth: float | None = None
    dt: float | None = None
    tolerance: float | None = None
    reinjection: str = "measured"
    gap: float | None = None
    margin: float = 0.0  # From a piece's level to where it is kept; 0 keeps it all and places it by the flux.
    replicas: int = _REPLICAS
    walkers: int = _WALKERS  # In each replica.
    effort: int | None = None
    max_steps: int | None = None
    scored: tuple[int, ...] = ()
    power: int = 1  # How many times a CPU's default walkers, efforts and budgets the devices take.

    @property
    def usual_walkers(self) -> int:
        return _REPLICAS * _WALKERS * self.power

    def keys(self, address: tuple[int, ...], count: int) -> np.ndarray:
        """One generator key for each replica. No two addresses share a stream."""
        return np.random.SeedSequence(self.key, spawn_key=address).generate_state(2 * count).reshape(count, 2)


def checked_settings(system: System, devices: Sequence[Any] | None, **given: Any) -> Settings:
    """`given` holds the keyword arguments of `simulate` that shape the sampling."""
    D = positive_number("D", given["D"])
    real = {
        n: positive_number(n, given[n]) for n in ("phi_max", "dt", "tolerance", "level_gap") if given[n] is not None
    }
    whole = {n: whole_number(n, given[n]) for n in ("walkers", "effort", "max_steps") if given[n] is not None}
    rule = given["reinjection"]
    if rule not in _RULES:
        raise ValueError(f"reinjection must be one of {', '.join(map(repr, _RULES))}, got {rule!r}.")
    if isinstance(system, Map) and ("dt" in real or rule in LINE_RULES or given["levels"] is not None):
        raise ValueError("A Map has no time step and no level lines: leave out dt, levels and reinjection.")
    if rule == "none" and "tolerance" in real and "phi_max" not in real:
        raise ValueError("Plain Monte Carlo always has a noisy fringe, so a tolerance needs phi_max to say where.")
    gap, margin = _levels(given["levels"], real.get("level_gap"), rule, D)

    count = 1 if devices is None else len(devices)
    replicas = (
        -(-_REPLICAS // count) * count if given["replicas"] is None else whole_number("replicas", given["replicas"], 4)
    )
    if replicas % count:
        raise ValueError(f"replicas={replicas} cannot be shared evenly among {count} devices. Give a multiple.")
    on_cpu = (jax.default_backend() if devices is None else devices[0].platform) == "cpu"
    power = 1 if on_cpu else _ACCELERATOR_POWER * count
    walkers = -(-whole["walkers"] // replicas) if "walkers" in whole else None
    if walkers is not None and walkers > _MOST_WALKERS:
        raise ValueError(f"walkers can be at most {_MOST_WALKERS} for each of the {replicas} replicas.")
    return Settings(
        D=D,
        key=key_words(given["key"]),
        depth=real["phi_max"] / D if "phi_max" in real else None,
        dt=real.get("dt"),
        tolerance=real.get("tolerance"),
        reinjection=rule,
        gap=gap,
        margin=margin,
        replicas=replicas,
        walkers=walkers or _WALKERS * power * _REPLICAS // max(replicas if power > 1 else 0, _REPLICAS),
        power=power,
        effort=whole.get("effort"),
        max_steps=whole.get("max_steps"),
    )


def key_words(key: Any) -> tuple[int, ...]:
    typed = isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    words = np.asarray(jax.random.key_data(key) if typed else key)
    if words.dtype != np.uint32 or words.ndim != 1:
        raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), got {key!r}.")
    return tuple(words.tolist())


def _levels(levels: Any, level_gap: float | None, rule: str, D: float) -> tuple[float | None, float]:
    if levels is not None and level_gap is not None:
        raise ValueError("Give levels or level_gap, not both: the first of levels is the gap.")
    if levels is None:
        gap = None if level_gap is None else level_gap / D
        return (gap or _PAPER_LEVELS[0], _PAPER_LEVELS[1] - _PAPER_LEVELS[0]) if rule in LINE_RULES else (gap, 0.0)
    if np.shape(levels) != (2,):
        raise TypeError(f"levels must be two values of Φ, such as (3 * D, 5 * D), got {levels!r}.")
    inner, outer = (positive_number("Each of levels", level) / D for level in levels)
    if outer <= inner:
        raise ValueError(f"levels must rise, Φ_i < Φ_f, got {tuple(levels)}.")
    return inner, outer - inner
