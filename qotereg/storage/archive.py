"""The zip archive of a manifest and arrays: written privately and whole, or not at all."""

import hashlib
import json
import math
import os
import shutil
import tempfile
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

_MANIFEST = "manifest.json"


def write_archive(path: Path, manifest: object, arrays: Sequence[np.ndarray]) -> None:
    """Replace the file only once the whole of the new one is on disk."""
    if path.exists() and not path.is_file():
        raise ValueError(
            f"{path} is a folder, a device or a pipe, and saving would replace it. Give the "
            "name of a regular file."
        )
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent}. Create it first.")
    # It holds data, so only its owner may read it, from the moment that it exists.
    handle, partial = tempfile.mkstemp(".partial", ".", target.parent)
    try:
        with open(handle, "wb") as file:
            with zipfile.ZipFile(
                file, "w", zipfile.ZIP_DEFLATED, compresslevel=1
            ) as archive:
                archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))
                for place, array in enumerate(arrays):
                    with archive.open(
                        f"arrays/{place}.npy", "w", force_zip64=True
                    ) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        Path(partial).unlink(missing_ok=True)


def read_manifest(archive: zipfile.ZipFile) -> Any:
    return json.loads(archive.read(_MANIFEST))


def read_arrays(archive: zipfile.ZipFile) -> list[np.ndarray]:
    count = sum(name.endswith(".npy") for name in archive.namelist())
    return [_read_array(archive, f"arrays/{place}.npy") for place in range(count)]


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        # Otherwise a false header could claim any memory, or skip the member's checksum.
        if (
            member.tell() + math.prod(shape) * dtype.itemsize
            != archive.getinfo(name).file_size
        ):
            raise ValueError(f"{name} is not of the size that it states")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def digest(content: object, arrays: Sequence[np.ndarray]) -> str:
    """Return a checksum of the manifest's content and the arrays together."""
    found = hashlib.sha256(json.dumps(content).encode())
    for array in arrays:
        found.update(f"{array.dtype.str}{array.shape}".encode() + array.tobytes())
    return found.hexdigest()
