"""What a step costs, counted from the model's program and never from a clock, so that one key gives one result.

The unit of work is a step of some ten components; a cheaper one counts as much, and simply ends sooner. The weights
are nanoseconds on one core, and matter only roughly.
"""

import math
from typing import Any

import numpy as np

from fmcjax._montecarlo.stage.walkers import SPLIT_UP_TO
from fmcjax._problem.model import System
from fmcjax._support.jaxprs import Program

_UNIT = 60.0
_COUNTING, _COMPONENT, _NORMAL = 6.0, 0.6, 1.5
_ARITHMETIC, _FUNCTION, _MULTIPLY_ADD = 0.08, 1.0, 0.04
_FUNCTIONS = {"exp", "log", "log1p", "expm1", "pow", "sin", "cos", "tan", "tanh", "logistic", "erf", "atan2", "gather"}
_FUNCTIONS |= {"sqrt", "div"}
_WALL = 6  # In normal numbers.
_TURNS = 16  # Of a loop whose length is not known.


def step_work(system: System, evaluations: int, normals: int, products: int = 0) -> float:
    """Of a step that looks at the equation, draws normal numbers and applies a dense matrix so many times."""
    stored = system.dim * (_COMPONENT if system.dim > SPLIT_UP_TO else _ARITHMETIC)
    normals += _WALL * np.isfinite([] if system.bounds is None else system.bounds).sum()
    noise = _cost(system.noise.program) * (2 + system.dim / 4) if callable(system.noise) else 0
    equation = _cost(system._function.program) + noise + stored  # type: ignore[attr-defined]
    dense = products * system.dim**2 + (np.size(system.noise) if np.ndim(system._sigma) == 2 else 0)  # type: ignore[arg-type]
    total = _COUNTING + _COMPONENT * system.dim + _NORMAL * normals + evaluations * equation + _MULTIPLY_ADD * dense
    return total / _UNIT


def product_work(entries: int) -> float:
    """Of applying a matrix."""
    return _MULTIPLY_ADD * entries / _UNIT


def _cost(program: Any) -> float:
    total = 0.0
    for eqn in program.eqns:
        name, size = eqn.primitive.name, max((math.prod(var.aval.shape) for var in eqn.outvars), default=0)
        inner = [_cost(part) for value in eqn.params.values() for part in _programs(value)]
        if inner:
            total += sum(inner) * (_TURNS if name == "while" else eqn.params.get("length", 1))
        elif name == "dot_general":
            (summed, _), shape = eqn.params["dimension_numbers"][0], eqn.invars[0].aval.shape
            total += _MULTIPLY_ADD * size * math.prod(shape[axis] for axis in summed)
        else:
            total += size * (_FUNCTION if name in _FUNCTIONS else _ARITHMETIC)
    return total


def _programs(value: object) -> list[Program]:
    return [part for part in (value if isinstance(value, tuple) else (value,)) if isinstance(part, Program)]
