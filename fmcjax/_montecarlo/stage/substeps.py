"""Adaptive time steps: each walker divides a step `dt` into substeps `h = dt / 2ᵏ`, where its own state asks for it.

A substep is short enough that `λ h` is small, where λ is the fastest local rate of the drift, and that its kick is a
small part of the distance to a set. It is chosen before its noise is drawn, so no path is preferred to another.

A walker takes one substep in each turn of the kernel, and so holds up no other. It can be absorbed after any substep,
but it is counted and compared with the levels only at the end of a whole step. So the histogram, the clock and the
fluxes are still those of a Markov chain with the step `dt`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fmcjax._montecarlo.stage.fusion import computed_once
from fmcjax._montecarlo.stage.walkers import State, join, split, total
from fmcjax._problem import equation
from fmcjax._problem.evaluation import BESIDE
from fmcjax._problem.model import System
from fmcjax._problem.sets import Sets
from fmcjax._support.types import AnyArray, Scalar

_EXPONENT_BITS = 0x7F800000  # Of a float32.
# A stage of a substep may look at the drift right beside a pole, where no walker ever rests. So the drift may move a
# walker by at most this many times as far as it does at the start, plus these shares of `scale` and of the way home.
_MOST_GROWTH, _MOST_OF_SCALE, _MOST_OF_WAY = 3.0, 0.5, 0.1


class SubstepLength(NamedTuple):
    """The next substep of one walker."""

    x: State  # Where it starts: the walker's state, or one beside it if the drift is 0/0 there.
    share: Array  # Of the whole step.
    longest_move: State  # That the drift may make in one stage of the scheme.


class Substeps(NamedTuple):
    """The rule for the length of a substep."""

    home: AnyArray  # (dim,)
    scale: AnyArray  # (dim,): a typical fluctuation of each component.
    probe: AnyArray  # (dim,): irregular weights, which start the power iteration for λ.
    rate_limit: Scalar  # The most that λ h may be.
    least_share: Scalar
    sets: Sets | None = None
    set_limits: AnyArray | None = None  # For each set, the most of the distance to it that a substep may cover.

    def choose(self, system: System, D: Array, dt: Array, x: State, t: Array, remaining: Array) -> SubstepLength:
        """For a walker that has the share `remaining` of the step `dt` still to go."""
        state = self._off_a_singular_point(system, join(x), t)
        drift, rate = self._drift_and_rate(system, state, t)
        wanted = self.rate_limit / (rate * dt)
        if self.sets is not None:
            wanted = jnp.minimum(wanted, self._share_beside_sets(system, D, dt, state, t, drift))
        resolved = wanted >= self.least_share  # It is false for NaN too.
        share = _power_of_two_below(jnp.where(resolved, jnp.minimum(wanted, 1), self.least_share))
        share = computed_once(jnp.minimum(share, remaining))

        first_move = jnp.where(resolved, self._length(drift) * share * dt, 0)
        longest = (_MOST_GROWTH * first_move + _MOST_OF_SCALE) * self.scale + _MOST_OF_WAY * abs(state - self.home)
        longest = jnp.where(self.least_share < 1, longest, jnp.inf)
        return SubstepLength(split(state), share, jax.tree.map(computed_once, split(longest)))

    def _off_a_singular_point(self, system: System, x: Array, t: Array) -> Array:
        finite = jnp.isfinite(total(split(equation.drift(system, x, t))))
        nudge = BESIDE * (abs(x) + self.scale) * jnp.where(x > self.home, -1, 1) * jnp.abs(self.probe)
        return join(jax.tree.map(computed_once, split(x + jnp.where(finite, 0, nudge))))

    def _drift_and_rate(self, system: System, x: Array, t: Array) -> tuple[Array, Array]:
        """`λ² = |J³ v| / |J v|`. An even number of turns is exact for an oscillator, whatever the units."""
        drift, jacobian_times = jax.linearize(lambda y: equation.drift(system, y, t), x)
        vector, growths = jnp.asarray(self.probe * self.scale), []
        for _ in range(1 if len(x) == 1 else 3):
            vector = join(jax.tree.map(computed_once, split(jacobian_times(vector))))
            growths.append(self._length(vector))
            vector = vector / jnp.where(growths[-1] > 0, growths[-1], 1)
        return drift, growths[0] if len(x) == 1 else jnp.sqrt(growths[1]) * jnp.sqrt(growths[2])

    def _share_beside_sets(self, system: System, D: Array, dt: Array, x: Array, t: Array, drift: Array) -> Array:
        """The distance is `−to / |∇to|`. A kick covers it as the root of the time, and the drift in proportion."""
        assert self.sets is not None
        assert self.set_limits is not None
        sets, sigma = self.sets, equation.noise(system, x, t) * jnp.sqrt(2 * D) * jnp.sqrt(dt)
        share = jnp.ones_like(dt)
        for which, limit in enumerate(self.set_limits):
            value, (normal, speed) = jax.value_and_grad(lambda y, s, n=which: sets(y, s)[n], (0, 1))(x, t)
            kick = jnp.sqrt(total(split((sigma * normal if sigma.ndim == 1 else normal @ sigma) ** 2)))
            approach = (total(split(normal * drift)) + speed) * dt
            reach = limit * abs(value)
            share = jnp.minimum(share, jnp.where(kick > reach, (reach / kick) ** 2, 1))
            share = jnp.minimum(share, jnp.where(approach > reach, reach / approach, 1))
        return share

    def _length(self, vector: Array) -> Array:
        """The largest component, in units of `scale`."""
        return jax.tree.reduce(jnp.maximum, jax.tree.map(jnp.max, split(abs(vector) / self.scale)))


def _power_of_two_below(value: Array) -> Array:
    """Sums of such shares are exact, so a step ends exactly where it should."""
    bits = lax.bitcast_convert_type(value.astype(jnp.float32), jnp.int32) & _EXPONENT_BITS
    return lax.bitcast_convert_type(bits, jnp.float32).astype(value.dtype)
