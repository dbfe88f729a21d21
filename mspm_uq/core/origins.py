"""Names the file that a key was written in, in an error."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from mspm_uq.errors import RunError, StudyError


def origin_of(key: str, origins: dict[str, str]) -> str:
    """The file that a key, or else its nearest table, was written in."""
    while key and key not in origins:
        key = key.rpartition(".")[0]
    return origins.get(key, "")


@contextmanager
def naming_files(origins: dict[str, str]) -> Iterator[None]:
    """Adds the file to errors that know only their key."""
    try:
        yield
    except StudyError as error:
        raise error.at(file=origin_of(error.key, origins)) from None
    except RunError as error:
        file = origin_of(str(error).partition(":")[0], origins)
        raise RunError(f"{file}: {error}" if file else str(error)) from None
