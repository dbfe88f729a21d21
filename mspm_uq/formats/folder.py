"""An output folder: one run at a time, whole files only, and nothing earlier destroyed."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable
from pathlib import Path

from mspm_uq.errors import StudyError

CHECKPOINTS = "checkpoints"


def write_atomically(path: Path, content: bytes) -> None:
    os.replace(_stage(path, content), path)


def _stage(path: Path, content: bytes) -> Path:
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    except BaseException:
        partial.unlink(missing_ok=True)
        raise
    return partial


class OutputFolder:
    """Use as a context manager. The system releases the lock if the process dies."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.previous: Path | None = None
        """Where earlier files were moved to, if any were."""

    def __enter__(self) -> OutputFolder:
        from filelock import FileLock, Timeout

        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = FileLock(self.path / ".lock")
            self._lock.acquire(timeout=0)
        except Timeout:
            raise StudyError(
                "another run is using this folder; wait for it, or choose another with --out", file=self.path
            ) from None
        except OSError as error:
            raise StudyError(
                f"cannot write to this folder ({error.strerror}); choose another with --out", file=self.path
            ) from None
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    @property
    def notice(self) -> str | None:
        return f"Earlier files in {self.path} were moved to {self.previous}." if self.previous else None

    def tell(self) -> None:
        if self.notice:
            warnings.warn(self.notice, stacklevel=3)

    def set_aside(self, names: Iterable[str]) -> None:
        for name in names:
            if os.path.lexists(self.path / name):
                if self.previous is None:
                    taken = [int(own.name) for own in self.path.glob("previous/*") if own.name.isdecimal()]
                    self.previous = self.path / "previous" / str(max(taken, default=0) + 1)
                    self.previous.mkdir(parents=True)
                os.replace(self.path / name, self.previous / name)

    def publish(self, files: dict[str, bytes], replacing: Iterable[str] = ()) -> None:
        """Nothing is moved until all the new files are safely on disk."""
        staged = {name: _stage(self.path / name, content) for name, content in files.items()}
        self.set_aside(dict.fromkeys([*reversed(files), *replacing]))
        for name, partial in staged.items():
            os.replace(partial, self.path / name)
