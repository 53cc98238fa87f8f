"""What the rays need of an attractor, and whether they satisfy their own equation."""

import numpy as np

from fmcjax._noiseless.attractor import Attractor
from fmcjax._rays import density
from fmcjax._rays.atlas import Atlas
from fmcjax._rays.mesh import lowest

_RESIDUAL = 1e-3  # The most by which `dS = p·dq` may fail across a triangle, as a fraction of the action.


def check_attractor(attractor: Attractor) -> None:
    if attractor.on_wall:
        flaw, remedy = "lies on a wall", "solve_fokker_planck"
    elif len(attractor.conserved):
        flaw, remedy = "has no width across a quantity that the model conserves", "optimal_path"
    elif len(attractor.free):
        flaw, remedy = "is one of many along a free phase", "optimal_path"
    elif attractor.kind == "irregular":
        flaw, remedy = "never repeats", "solve_fokker_planck"
    elif np.isinf(attractor.relaxation_time):
        flaw, remedy = "is degenerate: its linearisation does not decay", "solve_fokker_planck"
    else:
        return
    raise ValueError(
        f"Rays start from the Gaussian around a stable point or orbit, but {attractor} {flaw}. "
        f"Use {remedy} or simulate."
    )


def residual_doubts(atlas: Atlas) -> tuple[str, ...]:
    sheets = atlas.mesh.sheets(density.centres((128, 64)).reshape(-1, 2))
    rows = lowest(sheets.point, sheets.values.action)
    action = sheets.values.action[rows]
    worst = np.max(atlas.mesh.residual(sheets.triangle[rows]) / (action + np.median(action))) if len(rows) else 0
    if worst < _RESIDUAL:
        return ()
    return (
        f"The rays miss the Hamilton–Jacobi equation by {worst:.2g} of the action. They need a drift and a noise with "
        "two continuous derivatives, and a grid not vastly larger than their features. Use solve_fokker_planck.",
    )
