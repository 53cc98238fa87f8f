"""The derivatives of the routes' actions and of the terms of the rate, each worked out when it is first needed."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from fmcjax._least_action import sensitivity
from fmcjax._least_action.choice import Found
from fmcjax._least_action.collocation.lagrangian import hamiltonian
from fmcjax._least_action.collocation.routes import Route
from fmcjax._least_action.escape.prefactor import Prefactor
from fmcjax._least_action.escape.rate import Rate, Term
from fmcjax._least_action.origin import Origin
from fmcjax._least_action.request import Request
from fmcjax._problem import equation
from fmcjax._problem.evaluation import quick_jit
from fmcjax._problem.model import System
from fmcjax._problem.params import perturbed
from fmcjax._results.escape_routes import TERMS
from fmcjax._support.host.linearisation import ByLeaf, ByOutput, Varied
from fmcjax._support.precision import float64_on_host

_Slopes: TypeAlias = list[np.ndarray]  # In each leaf of the request.
_LOOKS = 16  # Places on a route at which its copies are compared.


class RouteSlopes:
    """A `Linearisation`. A change of the model may break a symmetry, so a term has the mean slope of its copies."""

    def __init__(self, request: Request, varied: Varied, origin: Origin, rate: Rate) -> None:
        self._request, self._varied, self._origin = request, varied, origin
        actions = {id(found): _later(sensitivity.gradient, request, origin, found) for found in rate.routes}
        copies = [_later(self._copies, term) for term in rate.terms]

        def action(term: Term) -> _Slopes:
            return _mean([actions[id(found)]() for found in term.family])

        self._scalars = {f"paths.{row}.action": actions[id(found)] for row, found in enumerate(rate.routes)}
        self._scalars["barrier"] = self._scalars["paths.0.action"]
        with_prefactor = [pair for pair in zip(rate.terms, copies, strict=True) if pair[0].prefactor]
        self._vectors = {
            "terms.action": [_later(action, term) for term in rate.terms],
            "terms.log_prefactor": [_later(self._log_prefactor, each) for _, each in with_prefactor],
            "terms.modulation": [_later(self._modulation, *pair) for pair in with_prefactor if origin.lap],
        }
        self.nbytes = sum(16 * origin.system.dim**2 * len(t.prefactor.passages) for t in rate.terms if t.prefactor)

    def push(self, tangents: ByLeaf) -> ByOutput:
        def change(slopes: Callable[[], _Slopes]) -> float:
            return sum(float(np.vdot(slopes()[place], tangent)) for place, tangent in tangents.items())

        vectors = {name: np.pad([*map(change, rows)], (0, TERMS - len(rows))) for name, rows in self._vectors.items()}
        return vectors | {name: np.array(change(slopes)) for name, slopes in self._scalars.items()}

    def pull(self, cotangents: ByOutput) -> ByLeaf:
        totals = {place: np.zeros(np.shape(jax.tree.leaves(self._request)[place])) for place in self._varied}
        for name, weights in cotangents.items():
            rows = self._vectors[name] if name in self._vectors else [self._scalars[name]]
            for weight, slopes in zip(np.ravel(weights), rows, strict=False):
                for place in totals if weight != 0 else ():
                    totals[place] += weight * slopes()[place]
        return totals

    def _copies(self, term: Term) -> list[Prefactor]:
        if term.prefactor is None:
            return []
        if _stay_alike(self._origin, term.family, self._varied):
            return [term.prefactor]
        others = [term.prefactor.for_copy(found) for found in term.family[1:]]
        if not all(others):
            raise ValueError("The prefactor of a symmetric copy of a route was lost, so log_rate has no derivative.")
        return [term.prefactor, *filter(None, others)]

    def _log_prefactor(self, copies: Callable[[], list[Prefactor]]) -> _Slopes:
        return _mean([self._of_prefactor(each, 1.0, 0.0) for each in copies()])

    def _modulation(self, term: Term, copies: Callable[[], list[Prefactor]]) -> _Slopes:
        direct = _mean([self._of_prefactor(each, 0.0, term.radian**2) for each in copies()])
        by_lap = sensitivity.lap_gradient(self._request, self._origin)
        return [a + 2 * term.modulation / self._origin.lap * b for a, b in zip(direct, by_lap, strict=True)]

    def _of_prefactor(self, prefactor: Prefactor, by_rate: float, by_stiffness: float) -> _Slopes:
        terms, by_first = prefactor.slopes(by_rate, by_stiffness)
        curve = prefactor.window.curve
        return sensitivity.in_leaves(self._request, self._origin, terms, curve.start, curve.x[0], by_first)


def _stay_alike(origin: Origin, copies: list[Found], varied: Varied) -> bool:
    """Whether symmetric copies remain so when the varied numbers change. One then has the slopes of all."""
    curves = [found.minimum.curve for found in copies if isinstance(found, Route)]
    if len(curves) < len(copies) or any(not np.array_equal(curve.h, curves[0].h) for curve in curves):
        return False
    system = perturbed(origin.smooth, [place for place, name in varied.items() if name.startswith("system.")])
    rows = np.linspace(0, len(curves[0].h) - 1, _LOOKS).astype(int)
    marks = np.array([_invariants(system, curve.elements[rows, 1], curve.p[rows, 1]) for curve in curves])
    return bool(np.all(np.abs(marks - marks[0]) <= 1e-9 * np.abs(marks[0]).max(axis=0)))


@quick_jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def _invariants(system: System, x: jax.Array, p: jax.Array) -> jax.Array:
    """Of the coefficients of Riccati's equation. No linear symmetry changes them."""
    bending, flow = jax.jacfwd(jax.grad(hamiltonian, (1, 2)), 1)(system, x, p, jnp.zeros(()))
    a = equation.diffusion(system, x, 0.0)
    return jnp.array(
        [p @ equation.drift(system, x, 0.0), p @ a @ p, jnp.trace(flow), jnp.sum(flow * flow.T), jnp.sum(a * bending)]
    )


def _later(function: Callable[..., list], *arguments: object) -> Callable[[], list]:
    @functools.cache
    def value() -> list:
        with jax.core.eval_context(), float64_on_host():
            return function(*arguments)

    return value


def _mean(slopes: list[_Slopes]) -> _Slopes:
    return [np.mean(leaves, axis=0) for leaves in zip(*slopes, strict=True)]
