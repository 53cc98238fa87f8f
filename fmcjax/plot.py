"""Pictures of landscapes, of rates, of the theory and of fluctuational paths.

Each function takes matplotlib axes `ax`, or makes a new figure, and returns the axes. It labels them, leaves unknown
cells blank and changes no global setting. Further keywords go to the matplotlib call that draws. Curves drawn on one
`ax` differ in both colour and dashes, and carry a label for `ax.legend()`.
"""

from fmcjax._plot.dynamics import mean_noise, prehistory, rate_by_phase
from fmcjax._plot.fields import landscape, level_lines, residuals, surface
from fmcjax._plot.overlays import caustics, paths, rays, switching_lines
from fmcjax._plot.rates import arrhenius, first_passage
from fmcjax._plot.sections import pieces, section

__all__ = [
    "arrhenius",
    "caustics",
    "first_passage",
    "landscape",
    "level_lines",
    "mean_noise",
    "paths",
    "pieces",
    "prehistory",
    "rate_by_phase",
    "rays",
    "residuals",
    "section",
    "surface",
    "switching_lines",
]
