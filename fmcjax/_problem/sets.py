"""Sets of states, given by a function `to(x, t)` that is zero or more inside each."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._problem.evaluation import BATCH, at_each, in_batches, quick_jit
from fmcjax._problem.functions import check_indexing, checked_snapshot
from fmcjax._support import jaxprs
from fmcjax._support.snapshot import Snapshot
from fmcjax._support.types import Scalar, UserFunction


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sets:
    function: Snapshot

    @classmethod
    def of(cls, to: UserFunction, dim: int) -> "Sets":
        """The user's function as it is now, or an error that says what is wrong with it."""
        function = checked_snapshot("to", "(x, t)", to, np.zeros(dim), 0.0)
        if not jnp.issubdtype(function.program.out_avals[0].dtype, jnp.floating):
            raise TypeError(
                f"to returns {function.program.out_avals[0].dtype} values, but must return a real number that is zero "
                "or more inside the set, and rises towards it. Write x[0] - 1 in place of x[0] > 1."
            )
        if len(function.shape) > 1 or 0 in function.shape:
            raise ValueError(f"to returns shape {function.shape}, but must return a number, or one for each set.")
        check_indexing("to", to, dim, 0.0)
        return cls(function)

    @property
    def count(self) -> int:
        return (*self.function.shape, 1)[0]

    @property
    def moving(self) -> bool:
        return jaxprs.reads(self.function.program, slice(1, 2))

    def __call__(self, x: Array, t: Scalar) -> Array:
        """One value for each set."""
        return jnp.atleast_1d(self.function(x, t)).astype(x.dtype)

    def values(self, x: np.ndarray, t: np.ndarray | float) -> np.ndarray:
        """On the host, of shape `(n, count)`."""
        return at_each(self.function, x, np.broadcast_to(t, len(x))).reshape(len(x), -1)

    def gradients(self, x: np.ndarray, t: np.ndarray | float) -> np.ndarray:
        """On the host, of shape `(n, count, dim)`."""
        return in_batches(functools.partial(_gradients, self), BATCH, x, np.broadcast_to(t, len(x)))[0]


@quick_jit
def _gradients(sets: Sets, x: Array, t: Array) -> tuple[Array]:
    return (jax.vmap(jax.jacrev(sets))(x, t),)
