"""The ways out of a basin, and the rate of escape that the theory gives for them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import i0e, logsumexp

from fmcjax._results.optimal_path import OptimalPath
from fmcjax._results.record import Record
from fmcjax._support.checks import is_traced
from fmcjax._support.types import AnyArray, Numbers, Scalar

TERMS = 64  # A fixed number, so that it is known under `jit`.


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RateTerms(Record, kind="rate terms"):
    """The rate is `Σ count · exp(log_prefactor − (action + modulation) / D) · I₀(modulation / D) / √D^zero_modes`.

    Under a drive the action depends on the phase of escape. Bessel's function integrates over a cosine with the
    curvature of its minimum, which is right for D → 0 and also for a vanishing drive.
    """

    count: AnyArray  # Of symmetric copies. It is zero for the terms that only fill the arrays.
    action: AnyArray
    log_prefactor: AnyArray
    modulation: AnyArray
    zero_modes: AnyArray | None = None  # Of each saddle that is a continuous family. Older files have none.


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EscapeRoutes(Record, kind="escape routes"):
    """What `escape_routes` found. It is a pytree, and has `save`.

    Attributes:
        paths: The locally least-action ways out of the basin, cheapest first, with their symmetric copies. Under `jit`
            and `vmap`, only the cheapest.
        barrier: The least action.
        terms: What `log_rate` sums.
        converged: Whether the routes and the rate can be trusted. If not, a warning has said why.
        messages: The warnings, and the reason wherever a route has no prefactor. They are no part of the pytree.

    >>> import fmcjax as fmc
    >>> routes = fmc.escape_routes(fmc.models.double_well())
    >>> print(f"{routes.barrier:.4f} {routes.paths[0].x[-1, 0]:.1f} {routes.log_rate(0.01):.2f}")  # doctest: +ELLIPSIS
    0.2500 ...0.0 -26.49
    """

    paths: tuple[OptimalPath, ...]
    barrier: Scalar
    terms: RateTerms
    converged: bool | AnyArray
    messages: tuple[str, ...] = ()

    def log_rate(self, D: Numbers) -> Array:
        """The logarithm of the rate of escape for weak noise, in the shape of `D`.

        It is per unit of time, averaged over any drive, or per iterate. Where the cheapest route has no prefactor it is
        `−barrier / D`, and `messages` says why.
        """
        if not is_traced(D):
            if np.asarray(D).dtype.kind not in "fiu":
                raise TypeError(f"D must be a real number or an array of them, got {D!r}.")
            if not np.all((np.asarray(D) > 0) & np.isfinite(np.asarray(D))):
                raise ValueError(f"D must be positive and finite, got {D!r}.")
        return _log_rate(self.terms, jnp.asarray(D))

    def __repr__(self) -> str:
        single = np.shape(self.barrier) == () and not is_traced(self) and hasattr(self.terms.count, "shape")
        barrier = f"{float(self.barrier):.6g}" if single else self.barrier
        head = f"EscapeRoutes({len(self.paths)} path(s), barrier={barrier}, converged={self.converged})"
        return "\n  ".join([head, *self.messages])


@jax.jit
def _log_rate(terms: RateTerms, D: Array) -> Array:
    depth, modulation = terms.action / D[..., None], terms.modulation / D[..., None]
    narrowing = jnp.log(i0e(modulation)) + jnp.where(modulation > 0, 0, -2 * modulation)
    if terms.zero_modes is not None:
        narrowing -= terms.zero_modes / 2 * jnp.log(D[..., None])
    return logsumexp(jnp.log(terms.count) + terms.log_prefactor - depth + narrowing, axis=-1)
