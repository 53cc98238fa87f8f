"""Every call that a release took is still taken. Each `data/signatures_<commit>.json` came from `signatures.py`."""

import json
from pathlib import Path

import pytest
from signatures import surface


def takes_the_same_calls(old, new):
    """Positions and defaults stay, and whatever is new is optional."""
    if old is None or new is None:
        return old is None
    positional = [[p for p in parameters if not p.startswith("*")] for parameters in (old, new)]
    kept = positional[0] == positional[1][: len(positional[0])] and set(old) <= set(new)
    return kept and all("=" in p or p.startswith("**") for p in set(new) - set(old))


@pytest.mark.parametrize("commit", ["1d97ab5", "fe84788"])
def test_the_released_names_take_the_same_calls(commit):
    released = json.loads((Path(__file__).parent / "data" / f"signatures_{commit}.json").read_text())
    now = surface()
    assert [name for name in released if name not in now] == []
    assert {name: now[name] for name, old in released.items() if not takes_the_same_calls(old, now[name])} == {}


@pytest.mark.parametrize(
    ("new", "same"),
    [
        (["a", "b=1", "e=None", "*,d=0", "*,c=2"], True),
        (["a", "e=None", "b=1", "*,c=2"], False),
        (["a", "b=1", "*,c=2", "*,d"], False),
        (["a", "b=0", "*,c=2"], False),
        (["a", "b=1"], False),
        (None, False),
    ],
)
def test_only_optional_arguments_may_be_added(new, same):
    assert takes_the_same_calls(["a", "b=1", "*,c=2"], new) == same
