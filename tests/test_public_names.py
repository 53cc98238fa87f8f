"""Every public name is a promise, so each is documented, with an example that the doctests run."""

import inspect

import pytest

import fmcjax as fmc


@pytest.mark.parametrize("module", [fmc, fmc.control, fmc.models, fmc.plot, fmc.stages], ids=lambda m: m.__name__)
def test_every_public_name_has_an_example_that_runs(module):
    assert {name for name in dir(module) if not name.startswith("_")} <= set(module.__all__)
    members = {name: getattr(module, name) for name in module.__all__}
    texts = {name: member.__doc__ or "" for name, member in members.items() if not inspect.ismodule(member)}
    assert [name for name, text in texts.items() if ">>>" not in text or "+SKIP" in text] == []
