"""An output folder: one run at a time, whole files only, and nothing earlier destroyed."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from mspm_uq.errors import RunError, StudyError, StudyWarning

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
            warnings.warn(self.notice, StudyWarning, stacklevel=3)

    def require_no_input(self, names: Iterable[str], inputs: Iterable[str]) -> None:
        """Refuses if writing these names would move one of the files in `inputs`."""
        ours = [self.path / name for name in names if (self.path / name).exists()]
        for file in (Path(name) for name in sorted(inputs) if os.path.exists(name)):
            for path in ours:
                if any(path.samefile(part) for part in (file, *file.parents)):
                    raise StudyError(
                        f"the study reads this file, and the output {path.name} would take its place; "
                        "rename it, or choose another folder with --out",
                        file=file,
                    )

    def require_free(self, names: Iterable[str]) -> None:
        """Windows cannot move a file that a program holds open. Moving it onto itself tells."""
        for path in (self.path / name for name in names):
            if path.is_file():
                _move(path, path)

    def set_aside(self, names: Iterable[str]) -> None:
        """All of them, or none."""
        present = [name for name in names if os.path.lexists(self.path / name)]
        self.require_free(present)
        if not present:
            return
        taken = [int(earlier.name) for earlier in self.path.glob("previous/*") if earlier.name.isdecimal()]
        previous = self.previous or self.path / "previous" / str(max(taken, default=0) + 1)
        previous.mkdir(parents=True, exist_ok=True)
        with ExitStack() as undo:
            if not self.previous:
                undo.callback(os.removedirs, previous)
            for name in present:
                _move(self.path / name, previous / name)
                undo.callback(os.replace, previous / name, self.path / name)
            undo.pop_all()
        self.previous = previous

    def publish(self, files: dict[str, bytes], replacing: Iterable[str] = ()) -> None:
        """Nothing is moved until all the new files are safely on disk."""
        with ExitStack() as undo:
            staged = {}
            for name, content in files.items():
                staged[name] = _stage(self.path / name, content)
                undo.callback(staged[name].unlink, missing_ok=True)
            self.set_aside(dict.fromkeys([*reversed(files), *replacing]))
            for name, partial in staged.items():
                os.replace(partial, self.path / name)


def _move(source: Path, target: Path) -> None:
    try:
        os.replace(source, target)
    except PermissionError:
        raise RunError(
            f"{source} cannot be moved, most likely because a program such as Excel has it open; close it "
            "there and run again, with --resume to keep any finished work"
        ) from None
