"""Every released name keeps its arguments, their order and their defaults."""

import inspect
import json
from functools import reduce

import pytest

import qotereg
from tests.fixtures import cases


@pytest.mark.parametrize("release", ["version1", "release_0.2"])
def test_released_signatures_still_hold(release):
    signatures = json.loads((cases.FOLDER / release / "signatures.json").read_text())
    for name, released in signatures.items():
        item = reduce(getattr, name.split("."), qotereg)
        if released is None:
            assert not inspect.isfunction(item), name
            continue
        now = {
            p.name: [
                p.name,
                p.kind.name,
                None if p.default is p.empty else repr(p.default),
            ]
            for p in inspect.signature(item).parameters.values()
            if p.kind is not p.VAR_KEYWORD
        }
        positional = [p for p in released if p[1] != "KEYWORD_ONLY"]
        assert list(now.values())[: len(positional)] == positional, name
        assert [now.get(p[0]) for p in released] == released, name
        added = now.keys() - {p[0] for p in released}
        assert all(now[argument][2] is not None for argument in added), name
