"""The four figures of the fast Monte Carlo paper and the README's picture, from public names only."""

import functools
import sys
from pathlib import Path

import jax
import matplotlib as mpl
from matplotlib.figure import Figure

import fmcjax as fmc
from fmcjax._cli.paper import double_well, duffing, overview, van_der_pol
from fmcjax._cli.paper.common import JOURNAL, plain_run
from fmcjax._support.text import printable


def draw_figures(out: Path, progress: bool) -> None:
    """Write `figure1` to `figure4` and `overview` into the folder `out`, each as a PDF and a PNG."""
    simulate = functools.partial(fmc.simulate, key=jax.random.key(0), progress=progress)

    def save(figure: Figure, name: str) -> None:
        for suffix in (".pdf", ".png"):
            figure.savefig(out / f"{name}{suffix}")
        if progress:
            print(printable(f"Wrote {out / name}.pdf and .png", sys.stdout))

    with mpl.rc_context(JOURNAL):
        save(double_well.draw(*double_well.compute(simulate)), "figure1")
        results, theory = duffing.compute(simulate)
        save(duffing.draw_surface(results[0]), "figure2")
        save(duffing.draw_sections(results, theory), "figure3")
        save(van_der_pol.draw(van_der_pol.compute(simulate)), "figure4")
        plain = plain_run(simulate, duffing.MODEL, results[0])
        save(overview.draw(results[0], plain, theory), "overview")
