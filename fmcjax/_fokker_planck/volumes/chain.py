"""The equation as flows between neighbouring nodes, which keep the mass exactly.

Each link has Scharfetter and Gummel's flux, so motion with detailed balance has its exact density on any mesh. A wall
is where links stop. Correlated noise adds a diagonal to each rectangle, as linear elements on triangles do, and
reflection is then along `a n`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fmcjax._fokker_planck.domain import End, product
from fmcjax._fokker_planck.feller import LEAST_EXPONENT, power_laws
from fmcjax._fokker_planck.problem import Problem
from fmcjax._fokker_planck.volumes import correction, links
from fmcjax._fokker_planck.volumes.cores import Cores
from fmcjax._fokker_planck.volumes.mesh import Mesh

# Links of one direction: their two nodes, `a` times their cross-section over their length, and their rise.
_Bundle = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Chain(NamedTuple):
    """A flow is a coefficient times the density at the node that it leaves."""

    nodes: np.ndarray  # (2, links): the two that each link joins.
    log_flows: np.ndarray  # (2, links): out of each of the two, into the other.
    signs: np.ndarray  # Negative where a rectangle is too oblong for the correlation of the noise.
    log_losses: np.ndarray  # The flow from each node out of the problem,
    exits: np.ndarray  # and where it goes: 0 for the edges, or a core counted from 1.
    volumes: np.ndarray
    alive: np.ndarray  # The other nodes have no density and no links.
    # For each node on an end: the rise towards it if it is open, and the length that its gap counts for if singular.
    beside: dict[End, np.ndarray]
    widths: list[np.ndarray]  # Of the volumes, along each axis.
    rises: np.ndarray
    log_gains: np.ndarray  # What the corrections add to the log of both flows,
    trusted: np.ndarray  # and the share of the corrections that each link has.


def build(problem: Problem, mesh: Mesh, cores: Cores, t: float, guess: np.ndarray | None = None) -> Chain:
    """The chain at the time `t`. With a `guess` at `ln ρ`, it keeps its order however strong the drift."""
    absorption, exits = cores(mesh, t)
    alive, beside = np.isfinite(absorption), {}
    widths, speeds = [mesh.widths(axis) for axis in range(problem.model.dim)], np.zeros(mesh.nodes.shape)
    straight = [links.along(problem, mesh, axis, t) for axis in range(problem.model.dim)]
    for end in problem.domain.ends:
        side = mesh.side(end)
        if end.singular:
            laws = power_laws(problem.model, problem.D, end, mesh.nodes[side], t)
            beside[end] = end.gap / np.maximum(laws.mass_exponent, LEAST_EXPONENT)
            widths[end.axis][side] += beside[end]
            speeds[side, end.axis] = laws.speed
        elif end.absorbs:
            beside[end] = end.outward * straight[end.axis].rise.take(-(end.outward > 0), end.axis).ravel()
            alive[side] = False
    volumes = np.prod(widths, axis=0)
    log_losses = np.log(volumes * (absorption + np.sum(speeds / np.transpose(widths), axis=1)))

    parts = zip(*_bundles(problem, mesh, straight, widths, t), strict=True)
    first, second, conductance, rise = (np.concatenate([each.ravel() for each in part]) for part in parts)
    nodes = np.array([first, second])
    log_gains, trusted = np.zeros((2, len(rise)))
    if guess is not None:
        trusted = (alive * correction.away_from_edges(problem.domain, mesh))[nodes].min(axis=0)
        if problem.model.dim == 2:  # Along a line the flux is all but constant.
            known = np.where(alive, guess, np.nan)
            more = np.hstack([correction.for_curvature(mesh, axis, each, known) for axis, each in enumerate(straight)])
            log_gains, shift = trusted * np.pad(more, ((0, 0), (len(rise) - more.shape[1], 0)))
            rise = rise + shift
        log_gains += trusted * correction.for_slope(rise, guess[second] - guess[first])
    log_flows = np.log(problem.D * np.abs(conductance)) + log_gains - correction.log_exprel(np.array([-rise, rise]))
    lost = alive[nodes] & ~alive[nodes[::-1]] & (conductance > 0)
    np.logaddexp.at(log_losses, nodes[lost], log_flows[lost])
    np.maximum.at(exits, nodes[lost], exits[nodes[::-1][lost]])
    log_flows[:, ~alive[nodes].all(axis=0)] = -np.inf
    signs, log_losses = np.sign(conductance), np.where(alive, log_losses, 0.0)
    return Chain(nodes, log_flows, signs, log_losses, exits, volumes, alive, beside, widths, rise, log_gains, trusted)


def _bundles(
    problem: Problem, mesh: Mesh, straight: list[links.Links], widths: list[np.ndarray], t: float
) -> Iterator[_Bundle]:
    """Those along the axes come last."""
    carried = [np.zeros(())] * len(straight)
    if problem.correlated:
        (first, second, cross, rise), fitted = _diagonals(problem, mesh, t)
        yield first, second, fitted * cross, rise
        carried = [_beside(mesh, axis, fitted * cross) for axis in range(2)]
        if (plain := (1 - fitted) * cross).any():
            yield first, second, plain, 0 * plain
            for axis in range(2):
                yield *mesh.pairs(axis), -_beside(mesh, axis, plain), 0 * straight[axis].rise
    for axis, each in enumerate(straight):
        (first, second), section = mesh.pairs(axis), np.prod(widths, axis=0) / widths[axis]
        conductance = each.diffusion[..., axis, axis] * (section[first] + section[second]) / (2 * mesh.lengths(axis))
        yield first, second, conductance - carried[axis], each.rise


def _diagonals(problem: Problem, mesh: Mesh, t: float) -> tuple[_Bundle, np.ndarray]:
    """In each rectangle the one that the noise leans towards, and the share of it that is fitted."""
    starts, steps = product([each[:-1] for each in mesh.ticks]), product([np.diff(each) for each in mesh.ticks])
    diagonals = links.between(problem, starts, steps, t)
    falling = diagonals.diffusion[:, 0, 1] < 0
    if falling.any():
        turned = links.between(problem, (starts + steps * [0, 1])[falling], (steps * [1, -1])[falling], t)
        diagonals.rise[falling] = turned.rise
    left, right = mesh.index[:-1], mesh.index[1:]
    cross, fitted = (each.reshape(left[:, 1:].shape) for each in (diagonals.diffusion[:, 0, 1], diagonals.fitted))
    first, second = np.where(cross < 0, left[:, 1:], left[:, :-1]), np.where(cross < 0, right[:, :-1], right[:, 1:])
    return (first, second, np.abs(cross), diagonals.rise), fitted


def _beside(mesh: Mesh, axis: int, cross: np.ndarray) -> np.ndarray:
    """For each link along an axis, how much of its conductance the diagonals on either side already carry."""
    other = 1 - axis
    padded = cross if other in mesh.periodic else np.insert(cross, cross.shape[other], 0, other)
    return (padded + np.roll(padded, 1, other)) / 2
