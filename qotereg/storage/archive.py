"""The zip archive of a manifest and arrays: written privately and whole, or not at all."""

import hashlib
import json
import math
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

_MANIFEST = "manifest.json"

# Derived: every release writes with zlib's level 1, which spends at least 9 bits on a run of
# 258 bytes. So no file of ours expands more than 230 times, even if its rows are all equal.
_MOST_EXPANSION = 256
# Chosen: the manifest takes many times its length once parsed, so it is held to less. Long
# lists of labels expand about 30 times at most. One that would pass this is not compressed.
_MOST_MANIFEST_EXPANSION = 64
# Chosen: so many bytes are harmless, whatever the size of the file that they come from.
_ALWAYS_READ = 4_000_000


class ExpansionError(ValueError):
    """A file would take far more memory than one of its size that the package wrote."""


def write_archive(path: Path, manifest: object, arrays: Sequence[np.ndarray]) -> None:
    """Write the manifest and arrays to a temporary file, and then move it into place.

    So a failure leaves any old file as it was.
    """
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
                text = json.dumps(manifest, allow_nan=False).encode()
                archive.writestr(_MANIFEST, text, _compression_for(text))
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


def _compression_for(manifest: bytes) -> int:
    """Return a method of compression under which `check_expansion` accepts the manifest."""
    if len(manifest) > _ALWAYS_READ:
        packed = len(zlib.compress(manifest, 1))
        if len(manifest) > _MOST_MANIFEST_EXPANSION * packed:
            return zipfile.ZIP_STORED
    return zipfile.ZIP_DEFLATED


def check_expansion(archive: zipfile.ZipFile, file_size: int) -> None:
    """Refuse an archive whose stated sizes are out of proportion to its own, before reading.

    The readers below take no more from a member than its stated size. zipfile can promise
    that only for members that are stored or deflated.
    """
    members = archive.infolist()
    if {m.compress_type for m in members} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise ExpansionError("is compressed by a method whose output cannot be limited")
    total = sum(member.file_size for member in members)
    manifest = archive.getinfo(_MANIFEST).file_size
    if (
        total > _ALWAYS_READ + _MOST_EXPANSION * file_size
        or manifest > _ALWAYS_READ + _MOST_MANIFEST_EXPANSION * file_size
    ):
        raise ExpansionError(f"would expand from {file_size:,} bytes to {total:,}")


def read_manifest(archive: zipfile.ZipFile) -> Any:
    """Return the manifest's JSON, reading no more than its stated size."""
    with archive.open(_MANIFEST) as member:
        return json.loads(member.read(archive.getinfo(_MANIFEST).file_size))


def read_arrays(archive: zipfile.ZipFile) -> list[np.ndarray]:
    """Return the arrays, in the order in which the manifest numbers them."""
    count = sum(name.endswith(".npy") for name in archive.namelist())
    return [_read_array(archive, f"arrays/{place}.npy") for place in range(count)]


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Return one array, if its header agrees with its member's size. Nothing is unpickled."""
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
    checksum = hashlib.sha256(json.dumps(content).encode())
    for array in arrays:
        checksum.update(f"{array.dtype.str}{array.shape}".encode() + array.tobytes())
    return checksum.hexdigest()
