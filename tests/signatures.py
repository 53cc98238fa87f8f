"""The public surface of the fmcjax that is imported, as plain data. Run it to print that of a new release."""

import argparse
import dataclasses
import inspect
import json

import fmcjax as fmc
from fmcjax import __main__ as entry


def surface() -> dict[str, list[str] | None]:
    """Each dotted name with its parameters, or with `None` if it is not called."""
    found = dict(_module(fmc, "fmcjax"))
    # These have no public name, but public methods and attributes give them.
    hidden = inspect.getmodule(fmc.Landscape), inspect.getmodule(fmc.PathEnsemble)
    for kind in (hidden[0].Pieces, hidden[0].Section, hidden[1].MeanNoise):
        found[kind.__name__] = _parameters(kind)
    return found | dict(_command(inspect.getmodule(entry.main)._parser(), "command"))


def _module(module, path):
    yield path, None
    for name in module.__all__:
        member, place = getattr(module, name), f"{path}.{name}"
        if inspect.ismodule(member):
            yield from _module(member, place)
        elif inspect.isclass(member):
            yield from _class(member, place)
        else:
            yield place, _parameters(member)


def _class(kind, path):
    # Only solvers build the classes that take a private argument.
    private = issubclass(kind, Warning) or kind in (fmc.HamiltonianSolution, fmc.stages.State, fmc.stages.Stage)
    yield path, None if private else _parameters(kind)
    names = {name for base in kind.__mro__ if base.__module__.startswith("fmcjax") for name in vars(base)}
    names |= {name for base in kind.__mro__ for name in inspect.get_annotations(base)}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for name in sorted(name for name in names if not name.startswith("_")):
        member = getattr(kind, name, None)
        yield f"{path}.{name}", _parameters(member) if inspect.isfunction(member) else None


def _parameters(function):
    """Written as in a `def`, without types: a star marks a keyword-only name, and `=` a default."""
    stars = {inspect.Parameter.KEYWORD_ONLY: "*,", inspect.Parameter.VAR_KEYWORD: "**"}
    return [
        stars.get(p.kind, "") + p.name + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def _command(parser, path):
    """A command's arguments, with its flags as keywords."""
    arguments = []
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                yield from _command(inner, f"{path} {name}")
        else:
            default = "" if action.required else f"={action.default!r}"
            arguments += [f"*,{flag}[{action.nargs}]{default}" for flag in action.option_strings] or [action.dest]
    yield path, arguments


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items())
    print("{\n" + ",\n".join(rows) + "\n}")
