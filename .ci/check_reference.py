"""Fail unless every public name has an entry in the reference that pdoc built in the given folder."""

import inspect
import sys
from pathlib import Path

import fmcjax as fmc

missing = []
for module in (fmc, *(member for name in fmc.__all__ if inspect.ismodule(member := getattr(fmc, name)))):
    page = Path(sys.argv[1], module.__name__.replace(".", "/") + ".html").read_text(encoding="utf-8")
    names = [name for name in module.__all__ if not inspect.ismodule(getattr(module, name))]
    missing += [f"{module.__name__}.{name}" for name in names if f'<section id="{name}">' not in page]
sys.exit(f"The reference lacks {', '.join(missing)}." if missing else 0)
