"""What a traced program holds: its inner programs, its constants, and a value that tells it from any other."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from fmcjax._support.tracing.references import digest

Program = ClosedJaxpr | Jaxpr

# The primitives that work entry by entry on several arrays.
PAIRWISE = {"add", "add_any", "sub", "mul", "div", "rem", "pow", "max", "min", "atan2", "select_n", "clamp"}
PAIRWISE |= {"lt", "le", "gt", "ge", "eq", "ne", "and", "or"}


def apply(eqn: JaxprEqn, *arrays: Any) -> list[jax.Array]:
    """What the equation does, to other operands."""
    params: Any = eqn.primitive.get_bind_params(eqn.params)
    functions, params = params if isinstance(params, tuple) else ((), params)  # It was a pair before JAX 0.10.
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*functions, *arrays, **params)
    return list(results) if eqn.primitive.multiple_results else [results]


def interpret(
    program: ClosedJaxpr,
    inputs: Sequence[Any],
    equation: Callable[[JaxprEqn, list[Any]], Sequence[Any]],
    constant: Callable[[Any, Any], Any] = lambda value, aval: value,
) -> list[Any]:
    """Run a program on values of another kind. `equation` does each step, and `constant` makes a value of a number."""
    jaxpr = program.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= {var: constant(value, var.aval) for var, value in zip(jaxpr.constvars, program.consts, strict=True)}

    def read(atom: Any) -> Any:
        return constant(atom.val, atom.aval) if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, equation(eqn, [read(atom) for atom in eqn.invars]), strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def programs_in(value: object) -> Iterator[Program]:
    """A program, or those in a tuple, and all that they call."""
    if isinstance(value, Program):
        yield value
        for eqn in value.eqns:
            yield from programs_in(tuple(eqn.params.values()))
    elif isinstance(value, tuple):
        for item in value:
            yield from programs_in(item)


def equations(program: Program) -> Iterator[JaxprEqn]:
    return (eqn for part in programs_in(program) for eqn in part.eqns)


def literals(part: Program) -> list[Literal]:
    """The numbers written into the equations of one program, without its inner ones."""
    atoms = [*(atom for eqn in part.eqns for atom in eqn.invars), *_open(part).outvars]
    return [atom for atom in atoms if isinstance(atom, Literal)]


def constants(program: Program) -> Iterator[Any]:
    for part in programs_in(program):
        yield from getattr(part, "consts", ())
        yield from (literal.val for literal in literals(part))


def reading(program: Program, inputs: slice) -> list[JaxprEqn]:
    """The equations that some of the inputs reach, with all those of any inner program that they reach."""
    reached, found = set(_open(program).invars[inputs]), []
    for eqn in program.eqns:
        if any(not isinstance(atom, Literal) and atom in reached for atom in eqn.invars):
            reached.update(eqn.outvars)
            found += [eqn, *(inner for part in programs_in(tuple(eqn.params.values())) for inner in part.eqns)]
    return found


def reads(program: Program, inputs: slice) -> bool:
    jaxpr = _open(program)
    return bool(reading(program, inputs)) or any(atom is var for atom in jaxpr.outvars for var in jaxpr.invars[inputs])


def fingerprint(program: Program) -> Hashable:
    """Equal for programs that compute alike. Rules for custom derivatives are code, and are left out."""
    jaxpr = _open(program)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    places = {var: n for n, var in enumerate([*inputs, *(var for eqn in jaxpr.eqns for var in eqn.outvars)])}

    def atoms(given: list[Any]) -> Hashable:
        return tuple(
            (str(atom.aval), _digest(atom.val)) if isinstance(atom, Literal) else places[atom] for atom in given
        )

    def step(eqn: JaxprEqn) -> Hashable:
        kept = [item for item in eqn.params.items() if not has_own_derivative(eqn) or isinstance(item[1], Program)]
        return eqn.primitive, atoms(eqn.invars), _parameter(tuple(kept))

    values = tuple(map(_digest, getattr(program, "consts", ())))
    return tuple(str(var.aval) for var in inputs), values, tuple(map(step, jaxpr.eqns)), atoms(jaxpr.outvars)


def has_own_derivative(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name.startswith(("custom_jvp", "custom_vjp"))


def _open(program: Any) -> Jaxpr:
    return getattr(program, "jaxpr", program)


def _parameter(value: object) -> Hashable:
    if isinstance(value, Program):
        return fingerprint(value)
    return tuple(map(_parameter, value)) if isinstance(value, tuple) else value  # JAX makes sure that they hash.


def _digest(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return id(value)  # The program keeps it alive.
    return digest(value)
