"""Files that load() refuses unread: those of other formats, and those that expand too far."""

import pickle
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest

from qotereg import load
from qotereg.storage import archive


class MakesAFile:
    def __reduce__(self):
        return open, ("unpickled", "w")


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_a_pickle_is_never_opened(protocol):
    Path("fit").write_bytes(pickle.dumps(MakesAFile(), protocol))
    with pytest.raises(ValueError, match="not a qotereg file"):
        load("fit", trusted=True)
    assert not Path("unpickled").exists()


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.csv.zip"])
def test_other_files_are_refused(df, name):
    df.to_csv(name)
    with pytest.raises(ValueError, match="not a qotereg file"):
        load(name)


def repacked(path, member, method=zipfile.ZIP_DEFLATED, padding=100):
    """Write a copy in which one member ends in so many megabytes of spaces."""
    with zipfile.ZipFile(path) as old, zipfile.ZipFile("big.qote", "w", method) as new:
        for name in old.namelist():
            with new.open(name, "w") as file:
                file.write(old.read(name))
                for _ in range(padding if name == member else 0):
                    file.write(b" " * 10**6)
    return "big.qote"


def peak_of_refusal(path, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            load(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def saved(res):
    res.learn_rule("aps1").save("rule.qote")
    return "rule.qote"


@pytest.mark.parametrize("member", ["manifest.json", "arrays/0.npy"])
def test_a_padded_file_is_refused_before_it_is_read(saved, member):
    assert peak_of_refusal(repacked(saved, member), "would expand") < 2e6


def test_a_false_size_does_not_get_padding_read(saved):
    content = bytearray(Path(repacked(saved, "manifest.json")).read_bytes())
    size_at = content.index(b"PK\x01\x02") + 24  # In the directory's first entry.
    content[size_at : size_at + 4] = (5000).to_bytes(4, "little")
    Path("false.qote").write_bytes(content)
    assert peak_of_refusal("false.qote", "damaged") < 2e6


def test_a_file_that_was_packed_again_opens_if_trusted(saved):
    path = repacked(saved, "manifest.json", zipfile.ZIP_BZIP2, padding=1)
    with pytest.raises(ValueError, match="trusted=True"):
        load(path)
    assert repr(load(path, trusted=True)) == repr(load(saved))


@pytest.mark.parametrize(
    ("manifest", "arrays"),
    [({}, [np.zeros(10**6)] * 10), ({"label": "a" * 20_000_000}, [])],
)
def test_whatever_is_written_can_be_read(manifest, arrays):
    archive.write_archive(path := Path("constant.qote"), manifest, arrays)
    with zipfile.ZipFile(path) as file:
        archive.check_expansion(file, path.stat().st_size)
        assert archive.read_manifest(file) == manifest
        assert len(archive.read_arrays(file)) == len(arrays)
