"""From the noise that simulated paths felt to guesses for the least-energy force."""

import numpy as np
import scipy  # Its `signal` takes a second to import, and this way loads only when used.
from scipy import ndimage

from fmcjax._least_action import scheme
from fmcjax._least_action.basin import Basin
from fmcjax._least_action.extremal import Extremal
from fmcjax._least_action.limits import continued
from fmcjax._least_action.origin import Origin
from fmcjax._least_action.pushes import cheapened, pushes_like
from fmcjax._least_action.scheme import BATCH, BLOCK, Path
from fmcjax._results.paths import PathEnsemble

_ALIGNMENTS = 6


def escape_guesses(origin: Origin, paths: PathEnsemble, phase: float) -> list[Extremal]:
    """The burst in the mean noise, cut out with windows of many widths and cheapened with optax."""
    times, h = np.asarray(paths.t, float), _time_step(origin, paths)
    mean = matched_mean(origin, paths)
    power = ndimage.gaussian_filter1d(np.sum(mean**2, axis=1), origin.relaxation_time / (times[1] - times[0]))
    peak, reach = times[np.argmax(power)], min(6 * origin.relaxation_time + origin.lap, np.ptp(times))
    steps = BLOCK * int(np.ceil(2 * reach / h / BLOCK))
    t = phase + h * (np.ceil((peak + reach - phase) / h) + np.arange(-steps, 1))
    windows = np.exp(-(((t[1:, None] - peak) / np.geomspace(reach / 8, reach, BATCH)) ** 4))
    forces = _on_mesh(origin, times, mean, t)[:, None] * windows[..., None]
    pushes = pushes_like(Basin(origin, h), t, origin.lags(np.random.default_rng(0), BATCH), forces)
    guesses = [continued(origin, path, edge, phase) for path, edge in cheapened(pushes).guesses()[:3]]
    if not any(guesses):
        raise ValueError(
            "The mean noise of paths takes the system out of its basin at no amplitude. Give paths that escape, or "
            "give the end that they reach."
        )
    return [guess for guess in guesses if guess is not None]


def target_guesses(origin: Origin, paths: PathEnsemble, end: np.ndarray, t_end: float | None) -> list[Extremal]:
    """The motions under the mean noise, a little stronger or weaker, that come nearest to `end`."""
    times, h = np.asarray(paths.t, float), _time_step(origin, paths)
    arrival = 0.0
    if origin.period:
        turn = np.asarray(paths.weights) @ np.exp(2j * np.pi * np.asarray(paths.arrival, float) / origin.period)
        arrival = -(-(np.angle(turn) * origin.period / (2 * np.pi) if t_end is None else t_end) % origin.period)
    t = arrival + h * np.arange(-np.ceil((10 * origin.relaxation_time + 2 * origin.lap) / h), 1)
    mean = np.nan_to_num(paths.mean_noise().mean)
    forces = _on_mesh(origin, times, mean, t)[:, None] * np.linspace(0.7, 1.2, BATCH)[:, None]
    lags = origin.lags(np.random.default_rng(0), BATCH)
    x = scheme.follow(origin.system, origin.at(t[0] + lags), t, forces)
    nearest = np.argsort(origin.norm(x[-1] - end))[:3]
    return [Extremal(Path.guess(t, x[:, i], forces[:, i], lags[i]), end) for i in nearest]


def matched_mean(origin: Origin, paths: PathEnsemble) -> np.ndarray:
    """The mean noise after each path has been shifted to where it best matches that mean.

    Paths linger on the boundary for a random time. Matching also lines up the phase of an oscillator, and needs no
    knowledge of which region to time them from.
    """
    times, weights = np.asarray(paths.t, float), np.asarray(paths.weights, float)
    noise, spacing = np.nan_to_num(np.asarray(paths.noise, float)), (times[-1] - times[0]) / (len(times) - 1)
    shifts = scipy.signal.correlation_lags(len(times), len(times))
    allowed = np.flatnonzero(shifts % round((origin.period or spacing) / spacing) == 0)
    width = 0.1 if origin.is_map else origin.time_step() / spacing
    mean = noise[np.argmax(weights)]
    for _ in range(_ALIGNMENTS):
        template = ndimage.gaussian_filter1d(mean, width, axis=0)
        scores = scipy.signal.fftconvolve(template[None], noise[:, ::-1], axes=1).sum(axis=2)
        best = shifts[allowed[np.argmax(scores[:, allowed], axis=1)]]
        mean = sum(w * ndimage.shift(row, (by, 0), order=0) for w, row, by in zip(weights, noise, best, strict=True))
    return mean


def _time_step(origin: Origin, paths: PathEnsemble) -> float:
    x = np.asarray(paths.x[np.argmax(paths.weights)], float)
    present = np.isfinite(x).all(axis=1)
    return origin.time_step(origin.fastest_rate(x[present], np.asarray(paths.t, float)[present]))


def _on_mesh(origin: Origin, times: np.ndarray, noise: np.ndarray, t: np.ndarray) -> np.ndarray:
    """`Path.u` with the same impulse over each step of `t` as `noise`, a mean over the interval before each time."""
    impulse = np.cumsum(noise, axis=0) * (times[-1] - times[0]) / (len(times) - 1)
    means = np.column_stack([np.diff(np.interp(t, times, column)) / np.diff(t) for column in impulse.T])
    return np.pad(means, ((0, 0), (0, origin.width - origin.channels)))
