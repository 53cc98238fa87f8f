"""How the landscape changes with the parameters, from the scores that the walkers carry.

The score `s` of a history is the derivative of its log-likelihood, so `∂ ln ρ(x) = E[s | x] − E[s]`.
"""

from collections.abc import Sequence

import jax
import numpy as np

from fmcjax._montecarlo.planning.plan import Plan
from fmcjax._montecarlo.stage.scheme import noisy_columns, with_parameters
from fmcjax._montecarlo.stage.stitching import Tally, with_error
from fmcjax._noiseless.attractor import Attractor
from fmcjax._problem import equation
from fmcjax._problem.model import Map, System
from fmcjax._support.precision import cast, float64_on_host
from fmcjax._support.types import Params


def scored_leaves(
    system: System, attractor: Attractor, asked: bool | Sequence[str]
) -> tuple[System, tuple[int, ...], tuple[str, ...]]:
    """The system with those parameters made real, their places among the leaves of `params`, and any warnings."""
    if asked is False or asked is None:
        return system, (), ()
    if isinstance(system, Map) or callable(system.noise) or len(np.atleast_2d(system.start)) > 1:
        raise ValueError(
            "sensitivities needs a Model with constant noise and one attractor in start. For other systems, take "
            "jax.grad of optimal_path(...).action, or difference two runs."
        )
    paths = [path for path, _ in jax.tree.leaves_with_path(system.params)]
    names = [jax.tree_util.keystr(path, simple=True, separator=".") or "params" for path in paths]
    chosen = range(len(names)) if asked is True else _named(names, [asked] if isinstance(asked, str) else asked)
    obstacles = {index: _obstacle(system, attractor, index) for index in chosen}
    remarks = tuple(f"{names[index]!r} {why}" for index, why in obstacles.items() if why)
    scored = tuple(index for index, why in obstacles.items() if not why)
    if not scored or (remarks and asked is not True):
        raise ValueError(
            f"sensitivities cannot be estimated: {'; '.join(remarks) or 'no parameter was given'}. They need an entry "
            "of params that acts through the noise's own directions; jax.grad of optimal_path(...).action takes any."
        )
    for index in scored:
        system = with_parameters(system, {index: np.asarray(jax.tree.leaves(system.params)[index], float)})
    return system, scored, tuple(f"sensitivities leaves out a parameter: {remark}." for remark in remarks)


def derivatives(
    system: System, scored: tuple[int, ...], plan: Plan, tally: Tally, D: float, log_density: np.ndarray
) -> dict[str, Params]:
    """The fields `dphi` and `dlog_rate` of a landscape, with their errors."""
    labels = plan.exits
    scores = np.asarray(tally.scores)
    samples = scores[..., 0]
    log_p = np.where(samples > 0, tally.log_probability(), -np.inf)
    alive = ~plan.absorbing
    peak = np.nanargmax(log_density)
    dphi, dlog_rate = [], []
    for column in range(1, scores.shape[-1]):
        means = scores[..., column] / np.where(samples > 0, samples, 1)
        cells = _mean(plan.blocks(means), plan.blocks(np.where(alive, log_p, -np.inf)))
        value, error = with_error(-D * (cells.T - cells.reshape(len(cells), -1)[:, peak]).T)
        dphi.append(np.where(np.isnan(log_density), np.nan, [value, error]))
        dlog_rate.append(
            with_error(_mean(means[:, labels >= 0], log_p[:, labels >= 0]) - _mean(means[:, alive], log_p[:, alive]))
        )
    fields = {}
    for name, columns in (("dphi", np.array(dphi)), ("dlog_rate", np.array(dlog_rate))):
        fields[name], fields[name + "_stderr"] = (_like_params(system, scored, columns[:, part]) for part in (0, 1))
    return fields


def _mean(values: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True, initial=-np.inf))
        return np.sum(weights * values, axis=-1) / weights.sum(axis=-1)


def _like_params(system: System, scored: tuple[int, ...], columns: np.ndarray) -> Params:
    leaves, structure = jax.tree.flatten(system.params)
    parts = np.split(columns, np.cumsum([np.size(leaves[index]) for index in scored])[:-1])
    found = {i: part.reshape(np.shape(leaves[i]) + columns.shape[1:]) for i, part in zip(scored, parts, strict=True)}
    return _without_blanks(jax.tree.unflatten(structure, [found.get(index) for index in range(len(leaves))]))


def _without_blanks(tree: Params) -> Params:
    if not isinstance(tree, dict):
        return tree
    return {name: _without_blanks(value) for name, value in tree.items() if jax.tree.leaves(value)}


def _named(names: list[str], asked: Sequence[str]) -> list[int]:
    if not isinstance(asked, Sequence) or not all(isinstance(name, str) for name in asked):
        raise TypeError(f"sensitivities must be True, False or a list of the names of parameters, got {asked!r}.")
    matches = {name: [i for i, leaf in enumerate(names) if f"{leaf}.".startswith(f"{name}.")] for name in asked}
    for name, found in matches.items():
        if not found:
            raise ValueError(f"sensitivities names {name!r}, but params holds only {', '.join(map(repr, names))}.")
    return sorted({index for found in matches.values() for index in found})


def _obstacle(system: System, attractor: Attractor, index: int) -> str | None:
    """Why the score of one leaf would be wrong, if it would."""
    leaf = np.asarray(jax.tree.leaves(system.params)[index])
    random = np.random.default_rng(0)
    size = np.abs(attractor.x).max() or attractor.spread.max()
    x = attractor.x[::32] + size * np.geomspace(1e-4, 1, 32)[:, None] * random.standard_normal((32, system.dim))
    t = random.random(32) * (system.period or 0.0)

    def response(x: jax.Array, t: jax.Array) -> jax.Array:
        def drift(value: jax.Array) -> jax.Array:
            return equation.drift(with_parameters(cast(system, np.float64), {index: value}), x, t)

        return jax.jvp(drift, (leaf.astype(float),), (1 + random.random(leaf.shape),))[1]

    if leaf.dtype.kind in "bc":
        return "is not a real number"
    try:
        with float64_on_host():
            both = jax.jit(jax.vmap(response))(np.tile(x, (2, 1)), np.append(t, t + (system.period or 0.0)))
    except (TypeError, IndexError):
        return "must be a whole number"
    now, later = np.split(np.asarray(both), 2)
    finite = np.isfinite(now).all(axis=1)
    now, later, sigma = now[finite], later[finite], noisy_columns(system)
    if not finite[0]:
        return "has no derivative at the attractor"
    if np.any(np.abs(later - now).max(axis=0) > 1e-3 * np.abs(now).max(axis=0)):
        return "changes the period"
    if np.abs(now - now @ sigma @ np.linalg.pinv(sigma)).max() > 1e-6 * np.abs(now).max():
        return "moves the state in a direction that the noise does not"
    return None
