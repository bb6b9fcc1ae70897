"""Finding a data file: in the user's folder, in the cache, or by download."""

import hashlib
import io
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

# Chosen: the seconds to wait for a server, so that being offline fails quickly.
_TIMEOUT = 5


@dataclass(frozen=True)
class DataFile:
    """A file that its provider publishes."""

    name: str
    url: str
    sha256: str

    def path(self) -> Path:
        """Return the path of a copy whose hash has been checked.

        It is in the folder QOTEREG_DATA if that is set. Otherwise it is in the cache, to
        which it is downloaded on first use.
        """
        from platformdirs import user_cache_dir

        folder = os.environ.get("QOTEREG_DATA")
        cache = os.environ.get("QOTEREG_CACHE") or user_cache_dir("qotereg")
        path = Path(folder or cache).expanduser() / self.name
        if folder and not path.is_file():
            raise FileNotFoundError(
                f"QOTEREG_DATA names {path.parent}, which has no {self.name}. Save "
                f"{self.url} there, or unset QOTEREG_DATA to have it downloaded."
            )
        if not path.exists():
            self._download(path)
        self._check(path.read_bytes(), str(path), path)
        return path

    def _download(self, path: Path) -> None:
        """Fetch the file, and if it is the expected one, move it whole into place."""
        import pooch

        content = io.BytesIO()
        try:
            pooch.HTTPDownloader(timeout=_TIMEOUT)(self.url, content, None)
        except OSError as error:
            raise OSError(
                f"{self.name} could not be downloaded ({type(error).__name__}). "
                f"{self._remedy(path)}"
            ) from None
        self._check(content.getvalue(), f"The download from {self.url}", path)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
                file.write(content.getvalue())
            os.replace(file.name, path)
        except OSError as error:
            raise OSError(
                f"The cache {path.parent} cannot be written to ({error.strerror}). Set the "
                "environment variable QOTEREG_CACHE to a folder that can."
            ) from None

    def _check(self, content: bytes, source: str, path: Path) -> None:
        if hashlib.sha256(content).hexdigest() != self.sha256:
            raise ValueError(
                f"{source} is not the expected file: its SHA-256 hash should be "
                f"{self.sha256}. {self._remedy(path)}"
            )

    def _remedy(self, path: Path) -> str:
        return (
            f"Get an unedited copy of {self.url} and save it as {path}, or in a folder that the "
            "environment variable QOTEREG_DATA names. qotereg.datasets.simulate() needs no "
            "download."
        )
