"""Checks of the options of `simulate`."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from fmcjax._montecarlo.planning.settings import REPLICAS, Settings
from fmcjax._montecarlo.reinjection.choice import RULES
from fmcjax._montecarlo.stage.steps import walkers_in_each
from fmcjax._problem.model import Map, System
from fmcjax._support.checks import positive_number, whole_number

_PAPER_LEVELS = (3.0, 5.0)


def checked_settings(system: System, devices: Sequence[jax.Device] | None, **given: Any) -> Settings:
    """`given` holds the keyword arguments of `simulate` that shape the sampling."""
    D = positive_number("D", given["D"])
    real = {
        n: positive_number(n, given[n]) for n in ("phi_max", "dt", "tolerance", "level_gap") if given[n] is not None
    }
    whole = {n: whole_number(n, given[n]) for n in ("walkers", "effort", "max_steps") if given[n] is not None}
    rule = given["reinjection"]
    if rule not in tuple(RULES):
        raise ValueError(f"reinjection must be one of {', '.join(map(repr, RULES))}, got {rule!r}.")
    if isinstance(system, Map) and ("dt" in real or not RULES[rule].exact or given["levels"] is not None):
        raise ValueError("A Map has no time step and no level lines: leave out dt, levels and reinjection.")
    if not RULES[rule].staged and "tolerance" in real and "phi_max" not in real:
        raise ValueError("Plain Monte Carlo always has a noisy fringe, so a tolerance needs phi_max to say where.")
    gap, margin = _levels(given["levels"], real.get("level_gap"), rule, D)

    count = 1 if devices is None else len(devices)
    replicas = (
        -(-REPLICAS // count) * count if given["replicas"] is None else whole_number("replicas", given["replicas"], 4)
    )
    if replicas % count:
        raise ValueError(f"replicas={replicas} cannot be shared evenly among {count} devices. Give a multiple.")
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
        walkers=walkers_in_each(whole["walkers"], replicas) if "walkers" in whole else None,
        effort=whole.get("effort"),
        max_steps=whole.get("max_steps"),
    )


def key_words(key: Array) -> tuple[int, ...]:
    typed = isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    words = np.asarray(jax.random.key_data(key) if typed else key)
    if words.dtype != np.uint32 or words.ndim != 1:
        raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), got {key!r}.")
    return tuple(words.tolist())


def _levels(levels: Sequence[float] | None, level_gap: float | None, rule: str, D: float) -> tuple[float | None, float]:
    if levels is not None and level_gap is not None:
        raise ValueError("Give levels or level_gap, not both: the first of levels is the gap.")
    if levels is None:
        gap = None if level_gap is None else level_gap / D
        return (gap or _PAPER_LEVELS[0], _PAPER_LEVELS[1] - _PAPER_LEVELS[0]) if not RULES[rule].exact else (gap, 0.0)
    if np.shape(levels) != (2,):
        raise TypeError(f"levels must be two values of Φ, such as (3 * D, 5 * D), got {levels!r}.")
    inner, outer = (positive_number("Each of levels", level) / D for level in levels)
    if outer <= inner:
        raise ValueError(f"levels must rise, Φ_i < Φ_f, got {tuple(levels)}.")
    return inner, outer - inner
