"""Finished blocks on disk, so that a run can be resumed. They are a cache of one build.

`study.json` says which study they belong to. `blocks.bin` is a log that is only ever appended to. A
record is: the 8 bytes "MSPMBLK1", a CRC-32 of the rest, the block's 32-byte key, the number of
doubles, and those doubles (values, spreads, and the effort); all little-endian. A torn or damaged record
fails its CRC and is passed over.
"""

from __future__ import annotations

import json
import mmap
import os
import struct
import time
import zlib
from collections.abc import Callable, Iterator
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np

from mspm_uq.errors import StudyError
from mspm_uq.solvers.base import Solution
from mspm_uq.tables.key_checks import Table
from mspm_uq.version import FORMAT, __version__, build_digest

_MANIFEST = "study.json"
_LOG = "blocks.bin"
_MAGIC = b"MSPMBLK1"
_FRONT = struct.Struct("<8sI")
"""The start of a record: the magic bytes and the CRC."""
_LABEL = struct.Struct("<32sQ")
"""What follows: the block's key and the number of doubles."""
_FREE_TO_CHANGE = {
    *("title", "notes", "records.unused"),
    *("run.as_written", "run.headline", "run.precision", "run.samples", "sensitivity.samples"),
}
"""The keys of a study that may differ when it is resumed."""
_SYNC_SECONDS = 2.0
"""The log is forced to disk about this often, which bounds the work that a crash of the machine loses."""
_MOST_SHOWN = 8
"""The most changes, or entries of a list, that a message shows."""


class Checkpoints:
    def __init__(self, folder: Path, study: Table, resume: bool, make_way: Callable[[], None]) -> None:
        """To resume, `folder` must be of this study. Else `make_way` clears it for the first block."""
        self.cautions: list[str] = []
        self.reused = 0
        self._folder = folder
        self._study = study.model_dump(by_alias=True)
        self._make_way = make_way
        self._file: FileIO | None = None
        self._index: dict[bytes, tuple[int, int]] = {}
        self._synced = time.monotonic()
        log = folder / _LOG
        if not (resume and log.exists() and log.stat().st_size):
            return
        version, build = self._require_same_study(folder / _MANIFEST, study)
        if build == build_digest():
            self._file = log.open("a+b", buffering=0)
            self._index = dict(_scan(self._file))
        else:
            self.cautions.append(
                f"The checkpoints are of another build of mspm_uq ({version}), so the study was solved again."
            )

    def _begin(self) -> FileIO:
        self._make_way()
        self._folder.mkdir()
        with (self._folder / _MANIFEST).open("w", encoding="utf-8") as file:
            json.dump(
                {
                    "format": FORMAT,
                    "version": __version__,
                    "build": build_digest(),
                    "study": self._study,
                },
                file,
            )
            file.flush()
            os.fsync(file.fileno())
        return (self._folder / _LOG).open("a+b", buffering=0)

    def load(self, key: bytes, rows: int, columns: int) -> Solution | None:
        offset, count = self._index.get(key, (0, -1))
        if count != 2 * rows * columns + 1 or not self._file:
            return None
        self._file.seek(offset)
        self.reused += 1
        numbers = np.frombuffer(self._file.read(8 * count), "<f8")
        value, spread = numbers[:-1].reshape(2, rows, columns)
        return Solution(value, spread, float(numbers[-1]))

    def save(self, key: bytes, solution: Solution) -> None:
        numbers = np.concatenate([solution.value, solution.spread, [solution.effort]], None, dtype="<f8")
        body = _LABEL.pack(key, numbers.size) + numbers.tobytes()
        record = memoryview(_FRONT.pack(_MAGIC, zlib.crc32(body)) + body)
        self._file = self._file or self._begin()
        while record:
            record = record[self._file.write(record) :]
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    def close(self) -> None:
        if self._file:
            self._file.close()

    def _require_same_study(self, manifest: Path, study: Table) -> tuple[str, str]:
        """Returns the version and the build that wrote it."""
        afresh = "run without --resume to start afresh"
        try:
            saved = json.loads(manifest.read_text(encoding="utf-8"))
            version = saved["version"]
            build = saved["build"]
            before = saved["study"]
            newer = saved["format"] > FORMAT
            # Read again, so that keys which have been added since get their defaults.
            if not newer:
                before = json.loads(json.dumps(type(study)(**before).model_dump(by_alias=True)))
        except (OSError, ValueError, KeyError, TypeError):
            raise StudyError(
                f"it is damaged, so the checkpoints' study is unknown; {afresh}", file=manifest
            ) from None
        if newer:
            raise StudyError(
                f"mspm_uq {version} wrote it in a later format; upgrade, or {afresh}", file=manifest
            )
        changes = list(_differences(before, json.loads(json.dumps(self._study)), ""))
        if changes:
            shown = "; ".join(changes[:_MOST_SHOWN])
            if len(changes) > _MOST_SHOWN:
                shown += f"; and {len(changes) - _MOST_SHOWN} more"
            raise StudyError(
                f"the checkpoints are of a different study: {shown}. Undo that, or {afresh}",
                file=manifest.parent,
            )
        return version, build


def _scan(file: FileIO) -> Iterator[tuple[bytes, tuple[int, int]]]:
    """Each intact record's key, with the offset and count of its doubles."""
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as log:
        at = log.find(_MAGIC, 0)
        while 0 <= at <= len(log) - _FRONT.size - _LABEL.size:
            key, count = _LABEL.unpack_from(log, at + _FRONT.size)
            start = at + _FRONT.size + _LABEL.size
            end = start + 8 * count
            intact = (
                end <= len(log) and zlib.crc32(log[at + _FRONT.size : end]) == _FRONT.unpack_from(log, at)[1]
            )
            if intact:
                yield key, (start, count)
            at = log.find(_MAGIC, end if intact else at + 1)


def _differences(before: Any, now: Any, key: str) -> Iterator[str]:
    if key in _FREE_TO_CHANGE:
        return
    if isinstance(before, dict) and isinstance(now, dict):
        for name in {**before, **now}:
            yield from _differences(before.get(name), now.get(name), f"{key}.{name}" if key else name)
        # Order decides ties between transitions, and which random numbers a factor gets.
        if (
            key in ("transitions", "inspections", "model.measures", "factors", "net.places", "net.measures")
            and before.keys() == now.keys()
            and list(before) != list(now)
        ):
            yield f"{key} are in another order"
    elif (
        isinstance(before, list)
        and isinstance(now, list)
        and len(before) == len(now) > _MOST_SHOWN
        and before != now
    ):
        index = next(index for index, (old, new) in enumerate(zip(before, now, strict=True)) if old != new)
        yield f"{key}, entry {index + 1}, was {before[index]!r} and is {now[index]!r}"
    elif before != now:
        yield f"{key} was {_shown(before)} and is {_shown(now)}"


def _shown(value: Any) -> str:
    if value is None:
        return "not set"
    if isinstance(value, list) and len(value) > _MOST_SHOWN:
        return f"a list of {len(value)}"
    return f"{value!r:.70}"
