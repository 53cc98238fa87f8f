"""Times between which the equation and the target change smoothly, so that no element steps over a pulse."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._least_action.arrival.target import Target
from fmcjax._problem import equation
from fmcjax._problem.evaluation import in_batches, quick_jit
from fmcjax._problem.model import System
from fmcjax._support import jaxprs
from fmcjax._support.snapshot import Snapshot

SAMPLES = 2**17
_SMOOTH = 0.01  # How far a signal may stray from a parabola, relative to its range.
_MOST_KNOTS = 4096


def find_knots(system: System, target: Target, start: np.ndarray, span: float) -> np.ndarray:
    """From 0 to `span`, by halving. The signals are random sums at the state `start` and beside it."""
    random, t = np.random.default_rng(0), np.linspace(0, span, SAMPLES + 1)
    x = start + np.outer([0, 0.1], random.standard_normal(len(start))) * np.where(
        start, start, np.abs(start).max() or 1
    )
    signals = [target.values(np.broadcast_to(start, (len(t), len(start))), t)]
    if any(isinstance(f, Snapshot) and jaxprs.reads(f.program, slice(1, 2)) for f in (system._function, system.noise)):
        signals += in_batches(functools.partial(_signals, system, x, random.uniform(1, 2, len(start))), 4096, t)
    signal = np.nan_to_num(np.hstack(signals), posinf=0, neginf=0)
    signal = signal[:, np.ptp(signal, axis=0) > 1e-12 * np.abs(signal).max(axis=0)]
    signal, knots, firsts, length = signal / np.ptp(signal, axis=0), [t[[0, -1]]], np.zeros(1, int), SAMPLES
    while length > 2 and len(firsts) and signal.size:
        pieces = signal[firsts[:, None] + np.arange(length + 1)]
        parabolas = np.linalg.qr(np.vander(np.linspace(-1, 1, length + 1), 3))[0]
        firsts = firsts[np.abs(pieces - parabolas @ (parabolas.T @ pieces)).max(axis=(1, 2)) > _SMOOTH]
        length //= 2
        knots.append(t[firsts + length])
        firsts = np.append(firsts, firsts + length)
    if sum(map(len, knots)) > _MOST_KNOTS:
        raise ValueError(
            f"The drive turns or jumps too often by t = {span:.6g} for a path to follow it. Choose an earlier until, "
            "or average over the fast drive."
        )
    return np.sort(np.concatenate(knots))


@quick_jit
def _signals(system: System, x: Array, weights: Array, times: Array) -> tuple[Array]:
    def at(y: Array, t: Array) -> Array:
        return jnp.stack([weights @ equation.drift(system, y, t), jnp.sum(equation.noise(system, y, t) ** 2)])

    return (jax.vmap(lambda t: jax.vmap(at, (0, None))(x, t).ravel())(times),)
