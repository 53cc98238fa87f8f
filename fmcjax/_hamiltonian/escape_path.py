"""The most probable way out of the basin, read from the mesh of rays."""

import numpy as np

from fmcjax._hamiltonian import density
from fmcjax._hamiltonian.atlas import Atlas
from fmcjax._hamiltonian.invariant_sets import Cycle
from fmcjax._hamiltonian.mesh import Vertices
from fmcjax._hamiltonian.plane import Plane


def escaping_ray(atlas: Atlas, D: float) -> tuple[Vertices, float]:
    """The ray, and its action. At finite D it crosses an unstable cycle, where the modified action on it is least."""
    gate, mesh = atlas.exits[0], atlas.mesh
    if D > 0 and isinstance(gate.place, Cycle):
        sheets = mesh.sheets(gate.place.q)
        terms = density.log_densities(atlas, sheets, D)
        if np.isfinite(terms).any():
            best = np.nanargmax(terms)
            return mesh.rays_to(sheets.triangle[[best]], sheets.weights[[best]])[0], sheets.values.action[best]
    return mesh.rays_to(gate.passages.triangle[:1], gate.passages.weights[:1])[0], gate.action


def in_model_terms(plane: Plane, ray: Vertices) -> dict[str, np.ndarray]:
    """The times, states, momenta and control of a ray. It ends at t = 0, or during the drive's first period."""
    x, t = plane.state(ray.q)
    t = t - plane.lengths[1] * np.floor(ray.q[-1, 1]) if plane.kind == "driven" else ray.time - ray.time[-1]
    momentum = (ray.p / plane.lengths)[:, : plane.model.dim]
    return {"t": t, "x": x, "momentum": momentum, "control": 2 * np.einsum("nim,ni->nm", plane.noise(ray.q), momentum)}
