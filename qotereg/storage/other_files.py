"""Files that are given to load() by mistake, known by their first bytes and never run."""

import re
import zipfile
from typing import BinaryIO

# Chosen: enough for every signature below, and for the first two lines of most tables.
_BYTES_READ = 4096

# The remedies for a pickle and for a table of data, given the function that reads it.
_UNPICKLE = (
    "Opening one can run any code, so load() never does. If you trust it, open it with {}, "
    "under the release that wrote it; save() then writes a file that load() reads."
)
_FIT = "If it holds data, read it with {} and give it to qote_policy."
# Each format's signature, as a pattern of the first bytes; its name; and what to do.
_SIGNATURES = (
    (
        rb"\x80[\x02-\x05]|\(?[dl]p0\n|c[\w.]+\n\w+\n[pq]",
        "a pickle",
        _UNPICKLE.format("pickle.load() or joblib.load()"),
    ),
    (
        rb"\x78[\x01\x5e\x9c\xda]",
        "zlib data, such as a compressed pickle",
        _UNPICKLE.format("joblib.load()"),
    ),
    (
        rb"\x1f\x8b|BZh[1-9]|\xfd7zXZ|\x28\xb5\x2f\xfd",
        "a compressed file, such as a .gz, a compressed pickle or R's .rds",
        "If a saved result is inside it, unpack that first.",
    ),
    (
        rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01",
        "a Stata file",
        _FIT.format("pd.read_stata()"),
    ),
    (rb"PAR1", "a Parquet file", _FIT.format("pd.read_parquet()")),
    (rb"ARROW1", "an Arrow file", _FIT.format("pd.read_feather()")),
    (rb"\x89HDF", "an HDF5 file", _FIT.format("pd.read_hdf()")),
    (rb"\x93NUMPY", "a NumPy array", _FIT.format("np.load()")),
    (
        rb"version https://git-lfs",
        "a Git LFS pointer",
        "Fetch the file with git lfs pull.",
    ),
    (
        rb"(?i)\s*<(!doctype html|html)",
        "a web page",
        "If it came from a download, download the raw file instead.",
    ),
    (
        rb"\s*[\[{]\s*[\[{\"]",
        "JSON text",
        "If it came out of a saved file, give that file whole.",
    ),
    (
        rb"([^\x00-\x08\n,;\t]*[,;\t][^\x00-\x08\n]*\n){2}",
        "a table as text",
        _FIT.format("pd.read_csv()"),
    ),
)
# Other zip archives, by the ending of a member's name.
_MEMBERS = (
    ("xl/workbook.xml", "an Excel workbook", _FIT.format("pd.read_excel()")),
    (".qote", "a zip archive with a saved file inside", "Unpack it first."),
    (".pkl", "a zipped pickle", _UNPICKLE.format("pd.read_pickle()")),
    (".csv", "a zipped table", _FIT.format("pd.read_csv()")),
)


def other_format(file: BinaryIO) -> tuple[str, str] | None:
    """Return what a file is and what to do with it, if it is in a known format not ours."""
    start = file.read(_BYTES_READ)
    if not start.startswith(b"PK"):
        for pattern, kind, remedy in _SIGNATURES:
            if re.match(pattern, start):
                return kind, remedy
        return None
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
    if "manifest.json" in names:
        return None
    if names and all(name.endswith(".npy") and "/" not in name for name in names):
        return "an archive of NumPy arrays", _FIT.format("np.load()")
    for ending, kind, remedy in _MEMBERS:
        if any(name.endswith(ending) for name in names):
            return kind, remedy
    return None
