"""Rates against the noise, and probabilities against time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fmcjax._plot import style as look
from fmcjax._results.escape_routes import EscapeRoutes
from fmcjax._results.rates import EscapeRate, FirstPassage
from fmcjax._support.checks import require

_MARGIN = 0.15  # The theory's line runs this share beyond the points.


def arrhenius(rate: EscapeRate, ax: Axes | None = None, *, theory: EscapeRoutes | None = None, **style: Any) -> Axes:
    """The logarithm of the rate against `1 / D`, with bars of two standard errors, and the line of any `theory`.

    >>> import numpy as np, fmcjax as fmc
    >>> D, y = np.array([0.02, 0.01]), np.array([-14.0, -26.5])
    >>> rate = fmc.EscapeRate(D=D, log_rate=y, log_rate_stderr=D, log_rates=y[:, None], log_rates_stderr=D[:, None],
    ...                       destinations=np.ones((1, 1)), converged=True)
    >>> ax = fmc.plot.arrhenius(rate)
    """
    require("rate", rate, EscapeRate)
    if theory is not None:
        require("theory", theory, EscapeRoutes)
    D, y, stderr = (np.atleast_1d(np.asarray(each, float)) for each in (rate.D, rate.log_rate, rate.log_rate_stderr))
    ax = look.axes_or_new(ax)
    colour = look.COLOURS[len(ax.containers) % len(look.COLOURS)]
    defaults = {"color": colour, "marker": "o", "markersize": 4, "linestyle": "none", "capsize": 3, "zorder": 3}
    style = look.line_style(defaults | {"label": "simulation"}, style)
    ax.errorbar(1 / D, np.where(np.isfinite(y), y, np.nan), 2 * stderr, **style)
    if theory is not None:
        inverse = np.linspace((1 - _MARGIN) / D.max(), (1 + _MARGIN / 3) / D.min(), 64)
        line = np.asarray(theory.log_rate(1 / inverse))
        ax.plot(inverse, line, color=style["color"], linestyle="--", linewidth=1.2, label="theory")
        ax.legend(frameon=False)
    look.label_axes(ax, "$1 / D$", r"$\ln$ escape rate")
    return ax


def first_passage(result: FirstPassage, ax: Axes | None = None, **style: Any) -> Axes:
    """The logarithm of the probability of having arrived, against time, in a band of two standard errors.

    >>> import numpy as np, fmcjax as fmc
    >>> t, sure = np.arange(1.0, 4), np.zeros(1)
    >>> result = fmc.FirstPassage(D=0.1, t=t, log_probability=-9 / t, log_probability_stderr=0.1 / t, log_shares=sure,
    ...                           log_shares_stderr=sure, converged=True)
    >>> ax = fmc.plot.first_passage(result)
    """
    require("result", result, FirstPassage)
    if result.t is None:
        raise ValueError("This result holds a mean time, and no curve. Give first_passage a deadline, until.")
    t, y, stderr = (np.asarray(a, float) for a in (result.t, result.log_probability, result.log_probability_stderr))
    ax = look.axes_or_new(ax)
    look.draw_curve(ax, t, y, stderr, {"label": f"$D = {float(result.D):g}$"} | style)
    look.label_axes(ax, look.TIME, r"$\ln P$ of having arrived")
    return ax
