"""The file itself: written atomically, and checked as it is read."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qotereg.common.version import __version__
from qotereg.storage.codec import Decoder, Encoder
from qotereg.storage.safety import UntrustedError

FORMAT_VERSION = 1
_MANIFEST = "manifest.json"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError)


def write(content: Any, path: str | os.PathLike[str]) -> None:
    """Replace the file only once the whole of the new one is on disk."""
    target, encoder = Path(path).expanduser().resolve(), Encoder()
    manifest = {
        "format": "qotereg",
        "version": FORMAT_VERSION,
        "written_by": __version__,
        "content": encoder.encode(content),
    }
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent}. Create it first.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            with zipfile.ZipFile(
                file, "w", zipfile.ZIP_DEFLATED, compresslevel=1
            ) as archive:
                archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))
                for place, array in enumerate(encoder.arrays):
                    with archive.open(
                        f"arrays/{place}.npy", "w", force_zip64=True
                    ) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            partial.chmod(target.stat().st_mode)  # It holds data, which may be private.
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read(
    path: str | os.PathLike[str],
    trusted: bool,
    functions: Mapping[str, Callable[..., Any]],
) -> Any:
    """Return what a file holds."""
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] != "qotereg":
                raise ValueError("it has another format")
            if manifest["version"] <= FORMAT_VERSION:

                def array(place: int) -> np.ndarray:
                    with archive.open(f"arrays/{place}.npy") as member:
                        return np.lib.format.read_array(member, allow_pickle=False)

                return Decoder(array, trusted, functions).decode(manifest["content"])
    except UntrustedError:
        raise
    except _DAMAGE as error:
        raise ValueError(
            f"{os.fspath(path)} is cut off, damaged or not a qotereg file ({error}). Get "
            "a fresh copy, or fit and save again."
        ) from error
    raise ValueError(
        f"{os.fspath(path)} has format version {manifest['version']}, from qotereg "
        f"{manifest.get('written_by')}. This is qotereg {__version__}, which reads up to "
        f"version {FORMAT_VERSION}. Upgrade qotereg."
    )
