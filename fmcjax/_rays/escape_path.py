"""The most probable way out of the basin, read from the mesh of rays."""

import numpy as np

from fmcjax._rays import density
from fmcjax._rays.atlas import Atlas
from fmcjax._rays.invariant_sets import Cycle
from fmcjax._rays.mesh import Vertices
from fmcjax._rays.plane import Plane


def escaping_ray(atlas: Atlas, D: float) -> tuple[Vertices, float, bool]:
    """The ray, its action, and whether it ends on a caustic.

    At finite D the ray crosses an unstable cycle, where the modified action on that cycle is least.
    """
    gate, mesh = atlas.exits[0], atlas.mesh
    triangle, weights, action = gate.passages.triangle[:1], gate.passages.weights[:1], gate.action
    on_caustic = False
    if D > 0 and isinstance(gate.place, Cycle):
        sheets = mesh.sheets(gate.place.q)
        if len(np.unique(sheets.point)) < len(gate.place.q):
            raise ValueError(
                "The escape path at finite D needs rays across the whole boundary of the basin. Widen the grid to hold "
                "it, or take D = 0."
            )
        best, *nearby = (np.nanargmax(density.log_densities(atlas, sheets, D * factor)) for factor in (1, 1.5, 1 / 1.5))
        # A smooth maximum moves with D. One that stays put is held by the divergence of the prefactor at a caustic.
        on_caustic = best in nearby
        triangle, weights, action = sheets.triangle[[best]], sheets.weights[[best]], sheets.values.action[best]
    return mesh.rays_to(triangle, weights)[0], action, on_caustic


def in_model_terms(plane: Plane, ray: Vertices) -> dict[str, np.ndarray]:
    """The times, states, momenta and control of a ray. It ends at t = 0, or during the drive's first period."""
    x, t = plane.state(ray.q)
    t = t - plane.lengths[1] * np.floor(ray.q[-1, 1]) if plane.kind == "driven" else ray.time - ray.time[-1]
    momentum = (ray.p / plane.lengths)[:, : plane.model.dim]
    return {"t": t, "x": x, "momentum": momentum, "control": 2 * np.einsum("nim,ni->nm", plane.noise(ray.q), momentum)}
