"""A sampler as JAX's transformations see it: its derivatives are the scores that its walkers carry."""

from collections.abc import Mapping
from typing import Any, ClassVar, NoReturn

import jax
import numpy as np

from fmcjax._montecarlo.planning.obstacles import Probes, obstacles
from fmcjax._problem.model import System
from fmcjax._support.host.linearisation import ByLeaf, Jacobian, NoDerivative, Varied
from fmcjax._support.host.solver import HostSolver, Result

# The system under "model", passed through `without_closures`, and whatever else may be traced under its own name.
Request = dict[str, Any]

_PARAMS, _PERIOD, _START = "model.params", "model.period", "model.start"
_BEYOND = "scores reach only the parameters of the drift"


class ScoredSolver(HostSolver[Request, Result]):
    """It has derivatives in `params` alone, under `grad` and `jvp` but not `jit`, unless a subclass gives `blank`.

    A subclass's `solve` asks `scored` for the leaves that its walkers must carry, and hands what they found to
    `jacobian`. Its entry point calls `refuse_jit`, and then returns `transforms.solve(solver, request)`.
    """

    remedy: ClassVar[str] = ""  # What else to try, as a sentence that begins with a space.
    # Whether `start` only names an attractor. It may then be computed from the parameters, and adds exactly nothing.
    forgets_start: ClassVar[bool] = False

    def obstacle(self, leaf: str) -> str | None:
        """`scored` judges the rest, since it can name the parameter behind a period."""
        return None if _in_params(leaf) or leaf == _PERIOD or (leaf == _START and self.forgets_start) else _BEYOND

    def blank(self, request: Request) -> Any:
        self._refuse()

    def refuse_jit(self) -> None:
        """Even where nothing in the request is traced, since the result would be frozen into the program."""
        if isinstance(jax.numpy.zeros(()), jax.core.Tracer):
            self._refuse()

    def scored(self, request: Request, varied: Varied, probes: Probes) -> tuple[int, ...]:
        """The varied leaves by their places in `params`, for `Settings.scored`, or `NoDerivative` naming one."""
        places = places_of(request, varied)
        for index, why in obstacles(request["model"], places, probes).items():
            raise NoDerivative(self.name, varied[places[index]], f"it {why}")
        if _PERIOD in varied.values():
            raise NoDerivative(self.name, _PERIOD, "no score reaches a parameter that changes the period")
        if varied and not places:
            raise NoDerivative(self.name, _START, _BEYOND)
        return tuple(places)

    def jacobian(
        self, request: Request, varied: Varied, scored: tuple[int, ...], columns: Mapping[str, np.ndarray]
    ) -> Jacobian:
        """`columns[output]` has shape `(parameters, *output.shape)`, in the order of the last axis of `Tally.scores`.

        The leaves `scored` may be more than are varied.
        """
        places, slopes = places_of(request, varied), {}
        start = np.shape(request["model"].start)
        for name, each in columns.items():
            blocks = by_leaf(request["model"], scored, each)
            slopes[name] = dict.fromkeys(varied, np.broadcast_to(0.0, start + each.shape[1:]))
            slopes[name] |= {place: blocks[index] for index, place in places.items()}
        return Jacobian(varied, slopes)

    def _refuse(self) -> NoReturn:
        raise TypeError(
            f"{self.name} decides on the host when to stop, so it cannot run under jit, vmap or scan. Call it outside "
            f"them, where jax.grad and jax.jvp work.{self.remedy}"
        )


def by_leaf(system: System, scored: tuple[int, ...], columns: np.ndarray) -> ByLeaf:
    """An array with one row for each number in the scored leaves, as one for each leaf, which begins with its shape."""
    shapes = [np.shape(jax.tree.leaves(system.params)[index]) for index in scored]
    parts = np.split(columns, np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1])
    return {i: part.reshape(shape + columns.shape[1:]) for i, shape, part in zip(scored, shapes, parts, strict=True)}


def _in_params(leaf: str) -> bool:
    return f"{leaf}.".startswith(f"{_PARAMS}.")


def places_of(request: Request, varied: Varied) -> dict[int, int]:
    """From the places of the varied leaves in `params` to those in the request."""
    names = (jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in jax.tree.leaves_with_path(request))
    inside = [place for place, name in enumerate(names) if _in_params(name)]
    return {index: place for index, place in enumerate(inside) if place in varied}
