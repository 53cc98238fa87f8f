"""The `fmcjax` command."""

import argparse
import ast
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np

import fmcjax as fmc
from fmcjax._cli.model_source import find_model, ready_made
from fmcjax._results.archive import atomic_file, check_writable, library_versions
from fmcjax._support.checks import positive_number
from fmcjax._support.interrupts import heeding_ctrl_c
from fmcjax._support.text import printable
from fmcjax._support.types import Numbers

_FAILED, _BAD_INPUT, _NOT_CONVERGED, _INTERRUPTED = 1, 2, 3, 130


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        # argparse takes -1e-3 for an option before Python 3.13, and has no public way to say otherwise.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_INPUT, f"fmcjax: error: {message}. See {self.prog} --help.\n")


@heeding_ctrl_c
def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            return arguments.action(arguments)
    except KeyboardInterrupt:
        resumable = getattr(arguments, "checkpoint", None) is not None
        _say("interrupted." + " Run the same command again to resume." * resumable)
        return _INTERRUPTED
    except (ValueError, TypeError, OSError, MemoryError) as error:
        _say(f"error: {str(error) or type(error).__name__}")
        return _BAD_INPUT if isinstance(error, ValueError | TypeError) else _FAILED


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="fmcjax", description="Rare fluctuations in noisy systems.")
    parser.add_argument("--version", action="version", version=f"fmcjax {library_versions()['fmcjax']}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    run = _sampling_command(commands, "run", "compute a landscape by fast Monte Carlo", _run, None)
    axes = "one for each component of the state (default: a grid chosen for the model)"
    add = run.add_argument
    add("--axis", action="append", type=float, nargs=3, metavar=("LOW", "HIGH", "CELLS"), help=axes)
    add("--phases", type=int, metavar="N", help="cells in one period of the drive; needs --axis")
    add("--periodic", action="append", type=int, default=[], metavar="AXIS", help="an --axis that wraps, from 0")
    add("--phi-max", type=float, metavar="PHI", help="cover every cell up to this Phi (default: to the grid's edge)")
    _sampling_command(commands, "rate", "compute the escape rate at each D, with the theory beside it", _rate, "+")

    summary = "draw the four figures of the fast Monte Carlo paper"
    paper = commands.add_parser("paper", help=summary, description=f"{summary.capitalize()}.")
    paper.set_defaults(action=_paper)
    paper.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder, which is made if need be")
    paper.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    return parser


def _sampling_command(
    commands: Any, name: str, summary: str, action: Callable[[argparse.Namespace], int], intensities: str | None
) -> argparse.ArgumentParser:
    statuses = "Exit status: 0 converged, 1 failed, 2 bad input, 3 saved but not converged, 130 interrupted."
    parser = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}. {statuses}")
    parser.set_defaults(action=action)
    add = parser.add_argument
    add(
        "model",
        metavar="MODEL",
        help=f"{', '.join(ready_made())}, or file.py:name for a model or a function giving one",
    )
    add(
        "--D",
        type=float,
        nargs=intensities,
        required=True,
        help="the noise intensity in dx = b dt + sqrt(2 D) sigma dW",
    )
    add("--out", metavar="FILE", help="save the result here, as .npz")
    add("--plot", metavar="FILE", help="draw it here, as .png, .pdf or .svg")
    add(
        "--param",
        action="append",
        type=_parameter,
        default=[],
        metavar="NAME=VALUE",
        help="set a parameter; repeatable",
    )
    add("--tolerance", type=float, metavar="ERROR", help="the standard error to reach, in the logarithm")
    add("--dt", type=float, help="the time step (default: from the model)")
    add("--seed", type=int, default=0, help="of the random numbers (default: 0)")
    add("--checkpoint", metavar="FILE", help="keep finished work here, and resume from it")
    add("--quiet", action="store_true", help="print only warnings and errors")
    return parser


def _run(arguments: argparse.Namespace) -> int:
    options = _sampling_options(arguments)
    if arguments.axis is None and (arguments.phases is not None or arguments.periodic):
        raise ValueError("--phases and --periodic describe a grid of your own. Give --axis LOW HIGH CELLS too.")
    grid = arguments.axis and fmc.Grid(arguments.axis, phases=arguments.phases, periodic=arguments.periodic)
    model = find_model(arguments.model, dict(arguments.param))
    result = fmc.simulate(model, grid, D=arguments.D, phi_max=arguments.phi_max, **options)
    return _finish(arguments, result, str(result), result.plot, f"$D = {result.D:g}$")


def _rate(arguments: argparse.Namespace) -> int:
    options, model = _sampling_options(arguments), find_model(arguments.model, dict(arguments.param))
    for D in arguments.D:
        positive_number("--D", D)
    try:
        theory = fmc.escape_routes(model)
    except ValueError as error:
        theory = None
        _say(f"warning: there is no theory to set beside the simulation. {error}")
    D = arguments.D if len(arguments.D) > 1 else arguments.D[0]
    result = fmc.escape_rate(model, D=D, guide=theory, **options)
    columns = [arguments.D, np.ravel(result.log_rate), np.ravel(result.log_rate_stderr)]
    columns += [] if theory is None else [np.asarray(theory.log_rate(arguments.D))]
    lines = [f"{'D':>10} {'ln rate':>10} {'error':>10}" + f" {'theory':>10}" * (theory is not None)]
    lines += [f"{D:10.4g}" + "".join(f" {value:10.3f}" for value in rest) for D, *rest in zip(*columns, strict=True)]
    text = "\n".join([*lines, *(theory.messages if theory else ())])
    return _finish(arguments, result, text, lambda ax: fmc.plot.arrhenius(result, ax, theory=theory), "")


def _sampling_options(arguments: argparse.Namespace) -> dict[str, Any]:
    _check_outputs(arguments)
    if not 0 <= arguments.seed < 2**32:
        raise ValueError(f"--seed must be from 0 to {2**32 - 1}, got {arguments.seed}.")
    options = {name: getattr(arguments, name) for name in ("dt", "tolerance", "checkpoint")}
    return options | {"key": jax.random.key(arguments.seed), "progress": not arguments.quiet}


def _finish(
    arguments: argparse.Namespace,
    result: "fmc.Landscape | fmc.EscapeRate",
    text: str,
    draw: Callable[..., Any],
    title: str,
) -> int:
    if arguments.out is not None:
        result.save(arguments.out)
    if arguments.plot is not None:
        _draw(draw, ", ".join(filter(None, [title, "not converged" * (not result.converged)])), arguments.plot)
    if not arguments.quiet:
        print(printable(text, sys.stdout))
    if not result.converged:
        _say("error: the result did not converge." + f" It is saved in {arguments.out}." * (arguments.out is not None))
    return 0 if result.converged else _NOT_CONVERGED


def _paper(arguments: argparse.Namespace) -> int:
    arguments.out.mkdir(parents=True, exist_ok=True)
    check_writable(arguments.out / "figure")
    from fmcjax._cli.paper import draw_figures  # It imports matplotlib, which is slow.

    draw_figures(arguments.out, progress=not arguments.quiet)
    return 0


def _parameter(text: str) -> tuple[str, Numbers]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), ast.literal_eval(value.strip())
    except (SyntaxError, ValueError):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, such as A=0.2 or k=[1,2], got {text!r}") from None


def _check_outputs(arguments: argparse.Namespace) -> None:
    paths = [path for path in (arguments.out, arguments.plot, arguments.checkpoint) if path is not None]
    for path in paths:
        check_writable(path)
    if len({Path(path).resolve() for path in paths}) < len(paths):
        raise ValueError("--out, --plot and --checkpoint must name different files.")
    if arguments.plot is not None:
        from matplotlib.backend_bases import FigureCanvasBase

        if _picture_format(arguments.plot) not in FigureCanvasBase.get_supported_filetypes():
            raise ValueError(f"--plot {arguments.plot} is in no known format. End it in .png, .pdf or .svg.")


def _picture_format(path: str) -> str:
    return Path(path).suffix.removeprefix(".").lower()


def _draw(draw: Callable[..., Any], title: str, path: str) -> None:
    from matplotlib.figure import Figure  # Without pyplot, no display is needed.

    figure = Figure(figsize=(5.0, 3.75), layout="constrained")
    draw(figure.add_subplot()).set_title(title)
    with atomic_file(path) as file:
        figure.savefig(file, format=_picture_format(path), dpi=200)


def _say(message: str) -> None:
    print("fmcjax:", *printable(message, sys.stderr).split(), file=sys.stderr)
