"""The response of a driven line, in the same implicit steps as its density."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgtsv
from scipy.sparse.linalg import LinearOperator

from fmcjax._fokker_planck.periodic import periodic_response
from fmcjax._fokker_planck.problem import Problem
from fmcjax._fokker_planck.relax import Relaxed
from fmcjax._fokker_planck.volumes.chain import Chain
from fmcjax._fokker_planck.volumes.cores import Cores
from fmcjax._fokker_planck.volumes.driven import LEAST_LEFT, STAGE, Driven, rescaled, stages
from fmcjax._fokker_planck.volumes.mesh import Mesh
from fmcjax._fokker_planck.volumes.response.cells import cell_response
from fmcjax._fokker_planck.volumes.response.fluxes import Fluxes, Straight
from fmcjax._problem.variation import Variation
from fmcjax._support import linear
from fmcjax._support.linear import Linear, Matrix


class _Lap(NamedTuple):
    """Each array has a row for each stage of each step."""

    log_masses: np.ndarray  # −∞ at the floor.
    stages: list[tuple[Linear, Linear]]
    sources: Linear  # From the change of the net inflows, times the length of a stage.


def driven_response(
    problem: Problem, mesh: Mesh, cores: Cores, ends: np.ndarray, relaxed: Relaxed, variation: Variation
) -> Linear:
    chains: list[Chain] = []
    driven = Driven(problem, mesh, cores, ends, chains)
    straight = Straight(problem, mesh, variation, driven.times.ravel())
    fluxes = [Fluxes(straight, chain, moment) for moment, chain in enumerate(chains)]
    lap, log_spans = _linearised_lap(driven, relaxed.field), np.log(STAGE * np.diff(ends)).repeat(2)
    inflows = [
        each.inflow(log_mass - np.log(chain.volumes), chain.alive & (log_mass > -np.inf), np.full(mesh.size, -log_span))
        for each, chain, log_mass, log_span in zip(fluxes, chains, lap.log_masses, log_spans, strict=True)
    ]
    moments = np.arange(len(chains))[:, None]
    u = linear.chained(
        linear.normalising(lap.log_masses, moments, len(chains)),
        periodic_response(lap.stages, relaxed, driven.inside, driven.duration),
        lap.sources,
        sparse.block_diag(inflows, "csr"),
    )
    log_masses = lap.log_masses - linear.log_sums(lap.log_masses, moments, len(chains))[:, None]
    log_masses += np.log(driven.shares).reshape(-1, 1)
    cells, exits = _cells(straight, driven, chains, fluxes, log_masses), _exits(problem, driven, log_masses)
    by_field = linear.stacked([cells.by_field, exits])
    by_terms = linear.stacked([cells.by_terms, exits @ sparse.block_diag([each.log_losses for each in fluxes], "csr")])
    return linear.chained(by_field @ u + by_terms, straight.changes)


def _linearised_lap(driven: Driven, field: np.ndarray) -> _Lap:
    mass, masses, linearised, carried = driven.mass(field), [], [], []
    least = mass.max() * np.exp(0.475 * driven.floor) * np.exp(0.475 * driven.floor)
    for matrices in driven.matrices:
        first, source, second = stages(matrices, mass)
        # The second stage starts from the first and from `mass`, which is the first stage's matrix times the first.
        drained = source <= LEAST_LEFT * first
        of_first, of_mass = np.where(drained, LEAST_LEFT, 1 / STAGE - 1), np.where(drained, 0.0, 2 - 1 / STAGE)
        below, middle, above = matrices[0] * first
        bands = [of_mass[1:] * below[:-1], of_mass * middle + of_first * first, of_mass[:-1] * above[1:]]
        linearised += [
            (linear.diagonal(mass), _implicit(matrices[0], first, least)),
            (sparse.diags_array(bands, offsets=(-1, 0, 1)), _implicit(matrices[1], second, least)),
        ]
        masses += [first, second]
        carried += [-of_mass, np.zeros(len(mass))]
        mass = rescaled(second)
    sources = sparse.diags_array(
        [np.ravel(carried)[: -len(mass)], 1.0], offsets=(-len(mass), 0), shape=(np.size(masses),) * 2
    )
    return _Lap(np.log(np.where(np.array(masses) > least, masses, 0.0)), linearised, sources)


def _implicit(matrix: np.ndarray, mass: np.ndarray, least: float) -> LinearOperator:
    """From a change of what a stage starts from, to the change of the log of the `mass` that it gives."""
    below, middle, above = matrix[0, :-1], matrix[1], matrix[2, 1:]
    scale = np.where(mass > least, 1 / mass, 0.0)
    return linear.operator(
        (len(mass),) * 2,
        lambda change: scale * dgtsv(below, middle, above, change)[3],
        lambda weights: dgtsv(above, middle, below, scale * weights)[3],
    )


class _Densities(NamedTuple):
    by_field: Linear
    by_terms: Linear


def _cells(
    straight: Straight, driven: Driven, chains: list[Chain], fluxes: list[Fluxes], log_masses: np.ndarray
) -> _Densities:
    problem, mesh, phases = straight.problem, straight.mesh, driven.phases.repeat(2)
    count, groups = phases[-1] + 1, phases[:, None] * mesh.size + np.arange(mesh.size)
    fields = linear.log_sums(log_masses, groups, count * mesh.size).reshape(count, -1) - driven.log_volumes
    fields = np.maximum(fields - fields.max(axis=1, keepdims=True), driven.floor)
    last = np.searchsorted(phases, np.arange(count), side="right") - 1  # The stage that gives a phase its ends' shapes.
    parts = [cell_response(problem, mesh, chains[k], fluxes[k], field) for k, field in zip(last, fields, strict=True)]
    logs, by_field, by_terms = zip(*parts, strict=True)
    phases_last = linear.picking(np.arange(np.size(logs)).reshape(count, -1).T, np.size(logs))
    density = linear.chained(phases_last, linear.normalising(np.array(logs), np.arange(count)[:, None], count))
    terms = np.arange(straight.terms.size).reshape(len(chains), -1)
    return _Densities(
        linear.chained(density, sparse.block_diag(by_field, "csr"), linear.shares(log_masses, groups, fields.size)),
        linear.chained(density, sparse.block_diag(by_terms, "csr"), linear.picking(terms[last], terms.size)),
    )


def _exits(problem: Problem, driven: Driven, log_masses: np.ndarray) -> Matrix:
    """From the change of the log of each node's loss at each stage, to that of the fluxes at each phase."""
    log_rates, exits = np.full(log_masses.shape, -np.inf), np.zeros(log_masses.shape, int)
    for moment, (leaving, rates, where) in enumerate(driven.losses):
        log_rates[moment, leaving], exits[moment, leaving] = np.log(rates), where
    count = driven.phases[-1] + 1
    groups = exits * count + driven.phases.repeat(2)[:, None]
    return linear.shares(log_masses + log_rates, groups, (1 + len(problem.others)) * count)
