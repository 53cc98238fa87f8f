"""The option `sensitivities`: which parameters it names, and the fields that it adds to a landscape."""

from collections.abc import Sequence

import jax
import numpy as np

from fmcjax._montecarlo.driver.differentiable import by_leaf
from fmcjax._montecarlo.driver.slopes import Slopes
from fmcjax._montecarlo.planning.obstacles import Probes, obstacles
from fmcjax._problem.model import System
from fmcjax._support.types import Params


def asked_leaves(params: Params, asked: bool | Sequence[str] | None) -> dict[int, str]:
    """The names of the leaves that are asked for, by their places."""
    paths = [path for path, _ in jax.tree.leaves_with_path(params)]
    names = [jax.tree_util.keystr(path, simple=True, separator=".") or "params" for path in paths]
    if asked is False or asked is None:
        return {}
    chosen = range(len(names)) if asked is True else _named(names, [asked] if isinstance(asked, str) else asked)
    if not chosen:
        raise _impossible("no parameter was given")
    return {index: names[index] for index in chosen}


def reachable(system: System, asked: dict[int, str], probes: Probes, strict: bool) -> tuple[set[int], tuple[str, ...]]:
    """Those of the leaves that scores reach, and warnings of the rest; or, if `strict` or none is left, an error."""
    found = obstacles(system, asked, probes)
    remarks = [f"{asked[index]!r} {why}" for index, why in found.items()]
    if found and (strict or len(found) == len(asked)):
        raise _impossible("; ".join(remarks))
    return set(asked) - set(found), tuple(f"sensitivities leaves out a parameter: {remark}." for remark in remarks)


def sensitivity_fields(
    system: System, scored: tuple[int, ...], slopes: Slopes, values: dict[str, np.ndarray]
) -> dict[str, Params]:
    """`dphi` and `dlog_rate` with their errors, NaN where the `values` of `phi` and `log_rate` are."""
    fields, (given, structure) = {}, jax.tree.flatten(system.params)
    for name, value in values.items():
        for field, columns in zip((f"d{name}", f"d{name}_stderr"), slopes[name], strict=True):
            found = by_leaf(system, scored, np.where(np.isnan(value), np.nan, columns))
            leaves = [found.get(index) for index in range(len(given))]
            fields[field] = _without_blanks(jax.tree.unflatten(structure, leaves))
    return fields


def _impossible(why: str) -> ValueError:
    return ValueError(
        f"sensitivities cannot be estimated: {why}. They need an entry of params that changes the drift in the "
        "noise's own directions; jax.grad of optimal_path(...).action takes others."
    )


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
