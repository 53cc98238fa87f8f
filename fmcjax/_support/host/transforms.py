"""Solve on the host, and give JAX the derivative of the solution as a linear function that it can transpose."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from fmcjax._support.checks import is_traced, warn
from fmcjax._support.host.linearisation import NoDerivative, Varied
from fmcjax._support.host.primitive import HostFunction
from fmcjax._support.host.solutions import Solution, Solutions
from fmcjax._support.host.solver import HostSolver, Outputs, Request, Result
from fmcjax._support.precision import working_dtype
from fmcjax._support.types import AnyArray


def solve(solver: HostSolver[Request, Result], request: Request) -> Result:
    """The solver's result, under any transformation or none.

    The functions in `request` must not close over traced values: see `closures.without_closures`.
    """
    if not is_traced(request):
        with jax.core.eval_context():  # Concrete numbers are solved at once, even inside a trace.
            return solver.solve(request, {})[0]
    job = _Job(solver, request)
    outputs = _solved(job, [leaf for leaf in jax.tree.leaves(request) if is_traced(leaf)])
    return solver.assemble(outputs, job.result)


class _Job:
    """A request with holes for its traced leaves. The others keep every digit, whatever the caller's precision."""

    def __init__(self, solver: HostSolver, request: object) -> None:
        self.solver, self.result = solver, None
        leaves, self._structure = jax.tree.flatten(request)
        self._leaves = [None if is_traced(leaf) else leaf for leaf in leaves]
        self.holes = [(place, name) for place, name in enumerate(_names(request)) if is_traced(leaves[place])]

    def request(self, values: Sequence[AnyArray]) -> object:
        given = iter(values)
        return jax.tree.unflatten(self._structure, [next(given) if leaf is None else leaf for leaf in self._leaves])


class _Solving:
    """A job's outputs, and the linear function of the `varied` leaves that goes with them."""

    def __init__(self, job: _Job, varied: Varied) -> None:
        self._job, self._varied, self._solutions = job, varied, Solutions(self._solution)
        self._latest = Solutions(self._solution)  # Those of the last batch, until the program asks to keep them.

    def outputs(self, values: list[Array]) -> tuple[Outputs, list[Array]]:
        """Also the constants of the linear function. The last comes from the solve, so that it waits for that."""
        job, solver = self._job, self._job.solver
        if is_traced(values):
            self._blank = _narrowed(solver.blank(job.request(values)))
            self._adopt(self._blank)
            flag = jax.ShapeDtypeStruct((), bool)
            run = HostFunction(solver.name, self._run, [*self._shapes.values(), flag], before_batch=self._latest.clear)
            *arrays, solved = run(*values)
            # JAX drops this call from a program that takes no derivative of the solve, which then keeps nothing.
            (done,) = HostFunction(solver.name, self._keep, [flag])(*values, solved) if self._varied else (solved,)
        else:
            given = [np.asarray(value) for value in values]
            with jax.core.eval_context():
                job.result, linearisation = solver.solve(job.request(given), self._varied)
            outputs = _narrowed(solver.outputs(job.result))
            self._adopt(outputs)
            values = jax.device_put(values)  # A Python number gets the dtype in which it will be looked up.
            self._solutions.keep(list(map(np.asarray, values)), Solution(_by_name(outputs), linearisation))
            arrays, done = jax.device_put((jax.tree.leaves(outputs), np.True_))
        return jax.tree.unflatten(self._structure, arrays), [*values, done]

    def tangents(self, constants: list[Array], tangents: list[Array]) -> Outputs:
        """The outputs' tangents, for those of the varied leaves."""
        real = {name: like for name, like in self._shapes.items() if jnp.issubdtype(like.dtype, jnp.floating)}
        like_leaves = [jax.ShapeDtypeStruct(jnp.shape(each), jnp.result_type(each)) for each in tangents]
        solver, count, wide = self._job.solver, len(constants) - 1, working_dtype() == np.float64

        def push(operands: list[np.ndarray]) -> list[np.ndarray]:
            given = dict(zip(self._varied, operands[count + 1 :], strict=True))
            changes = self._solutions.use(operands[:count]).push(given)
            return [changes[name] if solver.differentiable(name) else np.array(np.nan) for name in real]

        def transposed(used: list[bool]) -> HostFunction:
            names = [name for name, is_used in zip(real, used, strict=True) if is_used]
            for name in (name for name in names if not solver.differentiable(name)):
                raise TypeError(
                    f"{solver.name} has a derivative for its {', '.join(filter(solver.differentiable, real))}, but not "
                    f"its {name}. Use jax.lax.stop_gradient to treat that as a constant, or finite differences."
                )

            def pull(operands: list[np.ndarray]) -> list[np.ndarray]:
                given = dict(zip(names, operands[count + 1 :], strict=True))
                return self._solutions.use(operands[:count]).pull(given, list(self._varied))

            def transposed_again(moving: list[bool]) -> HostFunction:
                def push_some(operands: list[np.ndarray]) -> list[np.ndarray]:
                    given = iter(operands[count + 1 :])
                    pairs = zip(moving, like_leaves, strict=True)
                    every = [next(given) if moves else np.zeros(like.shape) for moves, like in pairs]
                    changes = dict(zip(real, push([*operands[: count + 1], *every]), strict=True))
                    return [changes[name] for name in names]

                return HostFunction(solver.name, push_some, [real[name] for name in names], wide=wide)

            return HostFunction(solver.name, pull, like_leaves, count + 1, transposed_again, wide=wide)

        function = HostFunction(solver.name, push, list(real.values()), count + 1, transposed)
        found = dict(zip(real, function(*constants, *tangents), strict=True))
        leaves = [found.get(name, np.zeros(like.shape, jax.dtypes.float0)) for name, like in self._shapes.items()]
        return jax.tree.unflatten(self._structure, leaves)

    def _adopt(self, outputs: Outputs) -> None:
        self._structure = jax.tree.structure(outputs)
        self._shapes = {name: jax.ShapeDtypeStruct(each.shape, each.dtype) for name, each in _by_name(outputs).items()}

    def _run(self, values: list[np.ndarray]) -> list[np.ndarray]:
        solution = self._solution(values)
        if self._varied:
            self._latest.keep(values, solution)
        return [*solution.outputs.values(), np.array(True)]

    def _keep(self, operands: list[np.ndarray]) -> list[np.ndarray]:
        *values, solved = operands
        self._latest.hand_over(values, self._solutions)
        return [solved]

    def _solution(self, values: list[np.ndarray]) -> Solution:
        solver = self._job.solver
        try:
            result, linearisation = solver.solve(self._job.request(values), self._varied)
        except ValueError as error:
            warn(f"{solver.name} has no answer, and returns NaN: {error}")
            return Solution(_by_name(self._blank), None)
        return Solution(_by_name(_narrowed(solver.fitted(result))), linearisation)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solved(job: _Job, values: list[Array]) -> Outputs:
    return _Solving(job, {}).outputs(values)[0]


@functools.partial(_solved.defjvp, symbolic_zeros=True)
def _linearised(job: _Job, primals: tuple[list[Array]], tangents: tuple[list[Any]]) -> tuple[Outputs, Outputs]:
    moving = {hole: each for hole, each in zip(job.holes, tangents[0], strict=True) if _moves(each)}
    for (_, name), tangent in moving.items():
        if reason := "it is complex" if jnp.iscomplexobj(tangent) else job.solver.obstacle(name):
            raise NoDerivative(job.solver.name, name, reason)
    solving = _Solving(job, dict(moving.keys()))
    outputs, constants = solving.outputs(primals[0])
    return outputs, solving.tangents(constants, list(moving.values())) if moving else jax.tree.map(_unchanged, outputs)


def _moves(tangent: Array | SymbolicZero) -> bool:
    return not isinstance(tangent, SymbolicZero) and jnp.result_type(tangent) != jax.dtypes.float0


def _unchanged(output: Array) -> np.ndarray:
    return np.zeros(output.shape, output.dtype if jnp.issubdtype(output.dtype, jnp.floating) else jax.dtypes.float0)


def _narrowed(outputs: Outputs) -> Outputs:
    """As NumPy arrays, in the dtypes that JAX gives the caller."""

    def narrowed(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(working_dtype() if array.dtype.kind == "f" else jax.dtypes.canonicalize_dtype(array.dtype))

    return jax.tree.map(narrowed, outputs)


def _names(tree: object) -> list[str]:
    paths = (path for path, _ in jax.tree.leaves_with_path(tree))
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]


def _by_name(outputs: Outputs) -> dict[str, np.ndarray]:
    return dict(zip(_names(outputs), jax.tree.leaves(outputs), strict=True))
