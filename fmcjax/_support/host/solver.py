"""What a solver says of itself, so that JAX's transformations can go through it."""

import abc
from typing import Any, Generic, TypeVar

from fmcjax._support.host.linearisation import Linearisation, Varied

Request = TypeVar("Request")  # A pytree of all the numbers that may be traced. Options belong to the solver itself.
Result = TypeVar("Result")
Outputs = Any  # A pytree of the arrays of a result that JAX carries.


class HostSolver(abc.ABC, Generic[Request, Result]):
    """Leaves and outputs go by their dotted names, such as `"model.params.tilt"` and `"action"`."""

    name: str  # What users call.

    @abc.abstractmethod
    def solve(self, request: Request, varied: Varied) -> tuple[Result, Linearisation | None]:
        """The result as a plain call gives it, and its linearisation if any leaf is `varied`.

        It runs in the caller's precision, and nothing in `request` is traced. It raises `NoDerivative` for a leaf that
        turns out to have none. Under `jit` and `vmap` a `ValueError` becomes the `blank` outputs and a warning.
        """

    @abc.abstractmethod
    def outputs(self, result: Result) -> Outputs:
        """Every array that depends on the request and that a transformed function may use."""

    @abc.abstractmethod
    def assemble(self, outputs: Outputs, result: Result | None) -> Result:
        """A result that holds the traced `outputs`. The plain `result` is known except under `jit` and `vmap`."""

    @abc.abstractmethod
    def differentiable(self, output: str) -> bool:
        """Whether an output of real numbers has a derivative."""

    def obstacle(self, leaf: str) -> str | None:
        """Why a leaf has no derivative, where its name alone shows that."""
        return None

    def blank(self, request: Request) -> Outputs:
        """The outputs where there is no answer, in the shapes that they have under `jit` and `vmap`.

        The leaves of `request` may be traced. A solver that cannot know the shapes leaves this as it is.
        """
        raise TypeError(
            f"{self.name} decides on the host how long to go on, so it cannot run under jit, vmap or scan. Call it "
            "outside them, where jax.grad and jax.jvp work."
        )

    def fitted(self, result: Result) -> Outputs:
        """The outputs in the structure and the shapes of `blank`."""
        return self.outputs(result)
