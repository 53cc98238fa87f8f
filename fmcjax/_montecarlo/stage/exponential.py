"""A scheme whose step is not set by the fastest rate: it takes a linear part `L` exactly, and its noise too."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.linalg import expm

from fmcjax._montecarlo.stage.runge_kutta import combined, tamed
from fmcjax._montecarlo.stage.scheme import Held, Scheme, product
from fmcjax._montecarlo.stage.walkers import State
from fmcjax._support.balancing import balance
from fmcjax._support.types import AnyArray

_NO_NOISE = 1e-10  # A variance this small, against the greatest, is rounding.
_VANISHED = 1e-100  # Products of smaller numbers would be subnormal, and very slow.


class Propagator(NamedTuple):
    """One step h of `ẋ = L x`. With z = L h, `φ₁ = (eᶻ − 1) / z` and `φ₂ = (φ₁ − 1) / z`."""

    first: AnyArray  # φ₁
    second: AnyArray  # φ₂
    linear: AnyArray  # φ₂ z
    spread: AnyArray  # In place of σ: the square root of the noise's covariance after the step, over 2 D h.
    pushes: AnyArray  # From the normal numbers to the mean of the Wiener increments that they stand for, over √h.
    unspread: AnyArray  # (spread⁺ φ₁)ᵀ, for the scores.

    @classmethod
    def of(cls, linear: np.ndarray, sigma: np.ndarray, h: float) -> "Propagator":
        z, units = balance(linear * h)
        dim, back, sigma = len(z), units[:, None] / units, sigma / units[:, None]
        blocks = np.eye(3 * dim, k=dim)
        blocks[:dim, :dim] = z
        _, first, second = np.split(expm(blocks)[:dim], 3, axis=1)
        covariance = exact_step(z, sigma @ sigma.T)[1]
        sizes = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
        values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
        roots = np.sqrt(values * (values > _NO_NOISE * values.max()))
        spread = sizes[:, None] * vectors * roots
        inverse = np.divide(1, roots, out=np.zeros_like(roots), where=roots > 0)[:, None] * vectors.T / sizes
        pushes, unspread = (inverse @ first @ sigma).T, (inverse @ first / units).T
        return cls(first * back, second * back, second @ z * back, units[:, None] * spread, pushes, unspread)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Exponential(Scheme):
    """Cox and Matthews's two stages for what `L` leaves of the drift. It is exact where that is constant."""

    propagator: Propagator

    @property
    def kicks(self) -> int:
        return self.system.dim

    def increments(self, normals: np.ndarray) -> np.ndarray:
        return normals @ np.asarray(self.propagator.pushes).T

    def _move(self, x: State, t: Array, normals: State, held: Held) -> State:
        first, second, linear, spread, *_ = self.propagator
        slope = self._flow(x, t)
        move = combined((1, product(first, slope)), (1, product(spread * self.kick_size, normals)))
        change = combined(
            (1, tamed(self._flow(self._stored(combined((1, x), (1, move))), t + self.dt), slope)), (-1, slope)
        )
        return combined((1, x), (1, combined((1, move), (1, product(second, change)), (-1, product(linear, move)))))

    def _pushed(self, x: State, t: Array, normals: State) -> State:
        return product(self.propagator.unspread * (self.dt / self.kick_size), normals)


def exact_step(z: np.ndarray, a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`eᶻ` and `∫ exp(z s) a exp(zᵀ s) ds` from 0 to 1, by doubling a step so short that nothing in it overflows."""
    doublings, dim = max(int(np.frexp(np.linalg.norm(z, 1))[1]), 0), len(z)
    size = np.abs(a).max() or 1.0
    van_loan = expm(np.block([[z, a / size], [np.zeros_like(z), -z.T]]) / 2**doublings)
    step = van_loan[:dim, :dim]
    return doubled(step, size * van_loan[:dim, dim:] @ step.T, doublings)


def doubled(step: np.ndarray, covariance: np.ndarray, times: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and the noise of `2**times` steps of a linear process."""
    for _ in range(times):
        step, covariance = step @ step, step @ covariance @ step.T + covariance
        step = np.where(np.abs(step) > _VANISHED, step, 0)
    return step, covariance
