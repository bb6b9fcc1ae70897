"""Damaged and edited files: each opens correctly or gets one error, and runs no code."""

import copy
import io
import json
import random
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest

from qotereg import load
from qotereg.storage import archive, records
from tests.fixtures import cases

pytestmark = pytest.mark.slow

DAMAGED = "cut off, damaged or not a qotereg file"
NAMES = ["quantreg", "kernel", "forest", "sd1", "roy2", "tree", "linear", "rbf"]


class Opened:
    """A saved file's manifest and arrays, to edit."""

    def __init__(self, path):
        with zipfile.ZipFile(path) as file:
            self.manifest = archive.read_manifest(file)
            self.arrays = archive.read_arrays(file)

    def nodes(self, node=None):
        """Yield each container and key in the manifest."""
        node = self.manifest if node is None else node
        for key in node if isinstance(node, dict) else range(len(node)):
            yield node, key
            if isinstance(node[key], dict | list):
                yield from self.nodes(node[key])

    def design(self):
        return next(
            node[key]["fields"] for node, key in self.nodes() if key == "design"
        )

    def write(self, reseal=True):
        """Whoever means harm can compute the checksum again."""
        if reseal and "sha256" in self.manifest:
            content = self.manifest.get("content")
            self.manifest["sha256"] = archive.digest(content, self.arrays)
        Path("edited.qote").unlink(missing_ok=True)
        archive.write_archive(Path("edited.qote"), self.manifest, self.arrays)
        return "edited.qote"


def saved(name, version):
    path = cases.FOLDER / "version1" / f"{name}.qote"
    if version == "released":
        return path
    cases.save(load(path), "current.qote", rows=version != "rowless")
    return Path("current.qote")


def mutate(opened, rng):
    if rng.random() < 0.3:
        place = rng.randrange(len(opened.arrays))
        array = opened.arrays[place]
        edits = [array[:-1], array[..., :-1], array.ravel(), array[None], array.T]
        edits += [array.astype(str), array.astype(np.float32), np.zeros_like(array)]
        opened.arrays[place] = rng.choice([*edits, array * 1000, array * np.nan])
        return
    nodes = list(opened.nodes())
    (node, key), (other, other_key) = rng.choices(nodes, k=2)
    if rng.random() < 0.15:
        del node[key]
        return
    odd = [
        None,
        True,
        -1,
        0,
        3,
        10**12,
        0.3,
        "",
        "age",
        [],
        {},
        [[]],
        {"type": "float"},
    ]
    node[key] = copy.deepcopy(rng.choice([rng.choice(odd), other[other_key]]))


def outcome_of(path):
    """Return the answers of a file that opens, and None for one that is refused clearly."""
    try:
        opened = load(path)
    except ValueError as error:
        remedies = (DAMAGED, "Upgrade qotereg", "pass trusted=True", "functions=")
        if not any(remedy in str(error) for remedy in remedies):
            raise
        return None
    return opened


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.sweep
def test_any_edit_of_a_current_file_is_noticed(name):
    path, rng = saved(name, "current"), random.Random(name)
    original, expected = Opened(path), cases.answers(load(path))
    for _ in range(40):
        mutate(edited := copy.deepcopy(original), rng)
        if opened := outcome_of(edited.write(reseal=False)):
            np.testing.assert_equal(cases.answers(opened), expected)


@pytest.mark.parametrize(
    ("name", "version"),
    [(n, v) for n in NAMES for v in ("released", "current")] + [("tree", "rowless")],
)
@pytest.mark.sweep
def test_what_passes_the_schema_can_be_used(name, version):
    original, rng, refused = Opened(saved(name, version)), random.Random(name), 0
    for turn in range(60):
        mutate(edited := copy.deepcopy(original), rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if opened := outcome_of(edited.write()):
                is_brief = hasattr(opened, "nobs") and turn % 6
                assert opened.summary(
                    **{"inference": False} if is_brief else {}
                ).as_text()
            refused += opened is None
    assert refused > 30


@pytest.mark.parametrize("version", ["released", "current"])
def test_damaged_bytes(version):
    path, rng = saved("distreg", version), random.Random(0)
    whole, expected = path.read_bytes(), cases.answers(load(path))
    for content in (b"", b"y,d\n", whole[: len(whole) // 2], whole[:-5]):
        Path("bad.qote").write_bytes(content)
        with pytest.raises(ValueError, match=DAMAGED):
            load("bad.qote")
    for _ in range(150):
        # The directory at the end holds the flags and offsets that raise other errors.
        content, start = bytearray(whole), rng.choice([0, len(whole) - 2500])
        content[rng.randrange(start, len(whole))] ^= 1 << rng.randrange(8)
        Path("bad.qote").write_bytes(content)
        if opened := outcome_of("bad.qote"):
            np.testing.assert_equal(cases.answers(opened), expected)


def test_deep_nesting_and_false_headers():
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    np.lib.format.write_array_header_1_0(header, claim)
    manifest = json.dumps({"format": "qotereg", "version": 1, "content": None})
    for members in (
        {"manifest.json": "[" * 10**5 + "]" * 10**5},
        {"manifest.json": manifest, "arrays/0.npy": header.getvalue()},
    ):
        with zipfile.ZipFile("bad.qote", "w") as file:
            for name, content in members.items():
                file.writestr(name, content)
        with pytest.raises(ValueError, match=DAMAGED):
            load("bad.qote")


def test_named_columns_must_be_there():
    edited = Opened(saved("kernel", "current"))
    edited.manifest["content"]["fields"]["study"]["fields"]["cost_name"] = "absent"
    with pytest.raises(ValueError, match="lacks a column that it names"):
        load(edited.write())


def test_a_newer_version_asks_for_an_upgrade():
    edited = Opened(saved("tree", "current"))
    edited.manifest["version"] = 99
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        load(edited.write())


@pytest.mark.parametrize("version", ["released", "current"])
@pytest.mark.parametrize(
    "term",
    [
        "I(open('ran', 'w').write('') + age)",
        "I(__import__('os').mkdir('ran') or age)",
        "I(age.to_csv('ran') or age)",
        "I(np.savetxt('ran', age) or age)",
        "I([open('ran', 'w') for _ in [0]] and age)",
        "C(sex, Q('exit'))",
    ],
)
def test_code_in_a_formula_does_not_run(version, term):
    edited = Opened(saved("quantreg", version))
    edited.design()["formula"] = f"y ~ {term}"
    with pytest.raises(ValueError, match="pass trusted=True"):
        load(edited.write())
    assert not Path("ran").exists()


@pytest.mark.parametrize("version", ["released", "current"])
def test_a_series_cannot_stand_for_the_allowed_names(version):
    edited = Opened(saved("quantreg", version))
    edited.arrays.append(np.array(["open"]))
    ends = {"start": 0, "stop": 1, "step": 1, "name": None}
    series = {
        "index": {"type": "range_index", "fields": ends},
        "name": None,
        "values": {"type": "array", "place": len(edited.arrays) - 1},
    }
    edited.design()["objects"] = {"type": "series", "fields": series}
    edited.design()["formula"] = "y ~ I(open('ran', 'w'))"
    with pytest.raises(ValueError, match=r"design\.objects has the wrong type"):
        load(edited.write())
    assert not Path("ran").exists()


def test_builtins_are_out_of_reach_even_if_the_formula_passes(monkeypatch):
    monkeypatch.setattr(records, "check_formula", lambda *arguments: None)
    edited = Opened(saved("quantreg", "current"))
    for call in ("open", "__builtins__['open']"):
        edited.design()["formula"] = f"y ~ I({call}('ran', 'w').close() or age)"
        with pytest.raises(ValueError, match="NoneType"):
            load(edited.write())
        assert not Path("ran").exists()
    with pytest.raises(ValueError, match="no longer gives"):
        load("edited.qote", trusted=True)
    assert Path("ran").exists()
