"""Finding a data file: in the user's folder, in the cache, or by download."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from qotereg.common.process_state import SharedChange

# Chosen: the seconds to wait for a server, so that being offline fails quickly.
_TIMEOUT = 5


@SharedChange
@contextmanager
def _quiet_downloads() -> Iterator[None]:
    import pooch

    log = pooch.get_logger()
    was_disabled, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = was_disabled


def _check_writable(cache: Path) -> None:
    try:
        cache.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache).close()
    except OSError as error:
        raise OSError(
            f"The cache {cache} cannot be written to ({error.strerror}), so nothing was "
            "downloaded. Set the environment variable QOTEREG_CACHE to a folder that can."
        ) from None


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
        if folder := os.environ.get("QOTEREG_DATA"):
            return self._in_folder(Path(folder).expanduser())
        import pooch

        cache = Path(os.environ.get("QOTEREG_CACHE") or pooch.os_cache("qotereg"))
        cache = cache.expanduser()
        if (cache / self.name).exists():
            return self._checked(cache / self.name)
        _check_writable(cache)
        try:
            downloader = pooch.HTTPDownloader(timeout=_TIMEOUT)
            with _quiet_downloads():
                downloaded = pooch.retrieve(
                    self.url, self.sha256, self.name, cache, None, downloader
                )
            return Path(downloaded)
        except ValueError:
            raise ValueError(
                f"The file at {self.url} is not the expected one (its SHA-256 hash "
                f"should be {self.sha256}), so it was not kept. {self._remedy(cache)}"
            ) from None
        except OSError as error:
            raise OSError(
                f"{self.name} could not be downloaded ({type(error).__name__}). "
                f"{self._remedy(cache)}"
            ) from None

    def _remedy(self, cache: Path) -> str:
        return (
            f"Get a copy from {self.url} and save it as {cache / self.name}, or in a "
            "folder that the environment variable QOTEREG_DATA names. "
            "qotereg.datasets.simulate() needs no download."
        )

    def _in_folder(self, folder: Path) -> Path:
        path = folder / self.name
        if not path.is_file():
            raise FileNotFoundError(
                f"QOTEREG_DATA names {folder}, which has no {self.name}. Save "
                f"{self.url} there, or unset QOTEREG_DATA to have it downloaded."
            )
        return self._checked(path)

    def _checked(self, path: Path) -> Path:
        if hashlib.sha256(path.read_bytes()).hexdigest() != self.sha256:
            raise ValueError(
                f"{path} is not the expected file: its SHA-256 hash should be "
                f"{self.sha256}. Replace it with an unedited copy of {self.url}."
            )
        return path
