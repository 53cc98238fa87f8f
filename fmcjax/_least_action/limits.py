"""Take an extremal to the limits that define the action: an endless horizon, the best phase, and no time step."""

import dataclasses

import numpy as np

from fmcjax._least_action.basin import Basin, Edge
from fmcjax._least_action.extremal import FULL, UNSETTLED, Effort, Extremal, ends_on_a_wall, hamiltonian, relax
from fmcjax._least_action.origin import Origin
from fmcjax._least_action.scheme import MOST_STEPS, Path

_MESH_ERROR = 1e-6  # Relative to the action.
_ROUNDS = 16


def lengthened(origin: Origin, found: Extremal, effort: Effort) -> Extremal:
    """Start earlier, and stay longer on the boundary, until the momentum has died away at the open ends."""
    slack = effort.slack
    for _ in range(_ROUNDS):
        head, tail = _slack(origin, found)
        if max(head, tail) <= slack or ends_on_a_wall(origin, found):
            return found
        guess: Extremal | None = found
        if head > slack:
            guess = _started_earlier(origin, found, origin.relaxation_time * np.log(30 * head / slack))
        if tail > slack and guess is not None:
            guess = along_boundary(origin, guess, 0.6 * found.path.h * (len(found.path.u) - found.path.row_at(0.5)))
        longer = None if guess is None or len(guess.path.u) > MOST_STEPS else relax(origin, guess, effort)
        if longer is None:
            break
        found = longer
        # Along a cycle, the mesh itself leaves a little momentum that no length of time removes.
        if max(head, tail) / 2 < max(_slack(origin, found)) <= 30 * slack:
            break
    if max(_slack(origin, found)) <= 30 * slack:
        return found
    return found.doubted(UNSETTLED)


def along_boundary(origin: Origin, found: Extremal, duration: float) -> Extremal | None:
    """A guess that goes on within the boundary for at least `duration`, up to the end of a period of any drive."""
    assert found.across is not None
    path = found.path
    steps = origin.steps(duration, path.h) if duration else 0
    slid = Basin(origin, path.h).slide(Edge(found.end, found.across), path.t[-1], steps)
    if slid is None:
        return None
    track, edge = slid
    t = np.append(path.t, path.t[-1] + path.h * np.arange(1, steps + 1))
    longer = Path.guess(t, np.vstack([path.x[:-1], track]), np.pad(path.u, ((0, steps), (0, 0))), path.lag)
    return Extremal(longer, edge.x, edge.across)


def continued(origin: Origin, path: Path, edge: Edge, phase: float) -> Extremal | None:
    """A guess that has reached the boundary, taken along it until the drive is at `phase`."""
    guess = along_boundary(origin, Extremal(path, *edge), 8 * origin.relaxation_time + (origin.period or 0.0))
    if guess is None or origin.period is None:
        return guess
    path = guess.path
    keep = len(path.u) - round((path.t[-1] - phase) / path.h) % origin.steps(0.0, path.h)
    trimmed = path.until(keep)
    return Extremal(trimmed, trimmed.x[-1], guess.across)


def with_dwelling(origin: Origin, found: Extremal) -> Extremal:
    """Repeat the lap where the path lingers for as long as that lowers the action.

    Past a saddle, the best path waits there for ever. In a flow without a drive Newton's method finds that by itself,
    but here each whole period of waiting is a minimum of its own.
    """
    for _ in range(4 * _ROUNDS):
        path = found.path
        first, tick = path.row_at(0.5), origin.steps(0.0, path.h)
        returns = [
            (gap, row, lap)
            for lap in tick * np.arange(1, 5)
            for row, gap in enumerate(origin.norm(path.x[first + lap :] - path.x[first:-lap]), start=first)
        ]
        if not returns:
            break
        _, row, lap = min(returns)
        x, u, p = (np.vstack([array[: row + lap], array[row:]]) for array in (path.x, path.u, path.p))
        t = path.t[-1] + path.h * np.arange(-len(u), 1)
        guess = dataclasses.replace(found, path=Path(t, x, u, p, path.lag + lap * path.h))
        longer = relax(origin, guess, FULL)
        if longer is None or longer.doubt or longer.action > (1 - 1e-10) * found.action:
            break
        found = longer
    return found


def at_best_phase(origin: Origin, found: Extremal) -> Extremal:
    """Move the time of arrival to where `∂S/∂t = −H` vanishes, by secants that never raise the action."""
    period = origin.period
    assert period is not None
    slope = -hamiltonian(origin, found.path)
    move = -np.sign(slope) * period / 64
    for _ in range(4 * _ROUNDS):
        scale = found.action + origin.negligible_action
        if min(abs(slope) * period / scale, abs(move) / period) <= 1e-6 or found.action <= origin.negligible_action:
            return found
        path = dataclasses.replace(found.path, t=found.path.t + move)
        moved = relax(origin, dataclasses.replace(found, path=path), FULL)
        if moved is None or moved.doubt or moved.action > found.action + 1e-10 * scale:
            move /= 4
            continue
        found, last_slope, slope = moved, slope, -hamiltonian(origin, moved.path)
        curvature = (slope - last_slope) / move
        move = -np.sign(slope) * min(abs(slope) / curvature if curvature > 0 else np.inf, 3 * abs(move), period / 8)
    return found.doubted("the best phase of arrival was not found; give t_end")


def refined(origin: Origin, found: Extremal) -> Extremal:
    """Halve the time step until the action no longer depends on it."""
    while not origin.is_map:
        finer = halved(origin, found)
        if finer is None:
            return found.doubted("the action still changes with the time step, as it does where b jumps")
        found, change = finer, abs(finer.action - found.action)
        # At fourth order, the error that is left is a fifteenth of the last change.
        if change <= 15 * _MESH_ERROR * found.action + origin.negligible_action or found.doubt:
            break
    return found


def halved(origin: Origin, found: Extremal) -> Extremal | None:
    if 2 * len(found.path.u) > MOST_STEPS:
        return None
    guess: Extremal | None = dataclasses.replace(found, path=found.path.halved())
    if guess is not None and guess.across is not None:  # The boundary moves with the time step.
        guess = along_boundary(origin, guess, 0.0)
    return None if guess is None else relax(origin, guess, FULL)


def _started_earlier(origin: Origin, found: Extremal, duration: float) -> Extremal:
    path = found.path
    steps = int(np.ceil(duration / path.h))
    t = path.t[0] + path.h * np.arange(-steps, 0)
    u, p = (np.pad(array, ((steps, 0), (0, 0))) for array in (path.u, path.p))
    longer = Path(np.append(t, path.t), np.vstack([origin.leading_to(path, t), path.x]), u, p, path.lag)
    return dataclasses.replace(found, path=longer)


def _slack(origin: Origin, found: Extremal) -> tuple[float, float]:
    """The momentum at the start, and at an end that is on the boundary."""
    if found.action <= origin.negligible_action:
        return 0.0, 0.0
    path = found.path
    work = np.abs(path.p * origin.lengths(path, found.action)).max(axis=1) / found.action
    if origin.conserved:  # The momentum across a conserved quantity stays, but exerts no force.
        first = path.u[: origin.steps(origin.relaxation_time / 4, path.h)]
        work[0] = np.abs(first).max() * np.sqrt(origin.relaxation_time / found.action)
    return work[0], 0.0 if found.across is None else work[-1]
