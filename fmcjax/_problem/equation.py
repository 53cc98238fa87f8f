"""The terms of a system's equation at one state `x` of shape `(dim,)` and one time, in the precision of `x`."""

import jax
import jax.numpy as jnp
from jax import Array

from fmcjax._problem.model import System
from fmcjax._support.precision import call_user
from fmcjax._support.types import Scalar


def drift(system: System, x: Array, t: Scalar) -> Array:
    """`b(x, t)` of a model, or the noiseless image of `x` under a map."""
    return call_user(system._function, *system._arguments(x, t)).astype(x.dtype)


def noise(system: System, x: Array, t: Scalar) -> Array:
    """σ in its cheapest form: a vector for a diagonal, otherwise a `(dim, m)` matrix."""
    if system.noise is None:
        return jnp.ones_like(x)
    sigma = call_user(system.noise, x, t, system.params) if callable(system.noise) else system.noise
    return jnp.asarray(sigma).astype(x.dtype)


def noise_matrix(system: System, x: Array, t: Scalar) -> Array:
    """σ as a `(dim, m)` matrix."""
    sigma = noise(system, x, t)
    return jnp.diag(sigma) if sigma.ndim == 1 else sigma


def diffusion(system: System, x: Array, t: Scalar) -> Array:
    """`a = σ σᵀ`."""
    sigma = noise_matrix(system, x, t)
    return jnp.matmul(sigma, sigma.T, precision="highest")


def noise_induced_drift(system: System, x: Array, t: Scalar) -> Array:
    """`cᵢ = Σⱼₖ σⱼₖ ∂ⱼσᵢₖ`. The Stratonovich equation with drift `b` is the Itô equation with drift `b + D c`."""
    sigma = noise(system, x, t)
    slope = jax.jacfwd(lambda y: noise(system, y, t))(x)
    sigma, slope = (sigma, jnp.diagonal(slope)) if sigma.ndim == 1 else (sigma.T[None], slope)
    terms = jnp.where(sigma == 0, 0, sigma * slope)  # A square root that is held at zero has no finite slope.
    return terms if terms.ndim == 1 else terms.sum(axis=(1, 2))


def ito_drift(system: System, x: Array, t: Scalar, D: Array) -> Array:
    converted = system.calculus == "stratonovich" and callable(system.noise)
    return drift(system, x, t) + D * noise_induced_drift(system, x, t) if converted else drift(system, x, t)


def stratonovich_drift(system: System, x: Array, t: Scalar, D: Array) -> Array:
    converted = system.calculus == "ito" and callable(system.noise)
    return drift(system, x, t) - D * noise_induced_drift(system, x, t) if converted else drift(system, x, t)
