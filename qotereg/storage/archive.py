"""The zip archive of a manifest and arrays: written privately and whole, or not at all."""

import hashlib
import json
import math
import os
import secrets
import shutil
import signal
import threading
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

_MANIFEST = "manifest.json"
# How the manifest of every release begins.
_SIGNATURE = b'{"format": "qotereg"'
# The signals that end a process unless it handles them. Windows has no SIGHUP.
_TERMINATING = [s for s in signal.Signals if s.name in ("SIGTERM", "SIGHUP")]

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

    So a failure leaves any old file as it was. Only an empty file, or one of ours, is replaced.
    """
    if path.exists() and not (path.is_file() and _is_replaceable(path)):
        raise ValueError(
            f"{path} exists and is not a qotereg file, so saving would destroy it. Give another "
            "name, such as 'fit.qote', or remove it first."
        )
    target = path.resolve()
    try:
        with _partial_file(target.parent) as partial:
            with partial.open("wb") as file:
                _write_zip(file, manifest, arrays)
                file.flush()
                os.fsync(file.fileno())
            if target.is_file():
                shutil.copymode(target, partial)
            os.replace(partial, target)
    except OSError as error:
        raise OSError(
            error.errno, error.strerror or str(error), os.fspath(path)
        ) from None


def _is_replaceable(path: Path) -> bool:
    if not path.stat().st_size:
        return True
    try:
        with zipfile.ZipFile(path) as archive, archive.open(_MANIFEST) as manifest:
            return manifest.read(len(_SIGNATURE)) == _SIGNATURE
    except (
        zipfile.BadZipFile,
        KeyError,
        zlib.error,
        NotImplementedError,
        RuntimeError,
    ):
        return False


@contextmanager
def _partial_file(folder: Path) -> Iterator[Path]:
    """Yield a new file, and remove it afterwards, even if the process is told to terminate.

    It will hold data, so only its owner may read it, from the moment that it exists.
    """
    partial = folder / f".{secrets.token_hex(8)}.partial"

    def terminate(number: int, frame: object) -> None:
        partial.unlink(missing_ok=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    # Only the main thread may set a handler, and the program's own is left alone.
    is_main = threading.current_thread() is threading.main_thread()
    fatal = [
        s for s in _TERMINATING if is_main and signal.getsignal(s) == signal.SIG_DFL
    ]
    for number in fatal:
        signal.signal(number, terminate)
    try:
        partial.touch(0o600, exist_ok=False)
        yield partial
    finally:
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)
        partial.unlink(missing_ok=True)


def _write_zip(file: BinaryIO, manifest: object, arrays: Sequence[np.ndarray]) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        text = json.dumps(manifest, allow_nan=False).encode()
        archive.writestr(_MANIFEST, text, _compression_for(text))
        for place, array in enumerate(arrays):
            with archive.open(f"arrays/{place}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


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
