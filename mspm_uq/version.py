"""The package version, the version of everything it stores, and the name of this build."""

import hashlib
from functools import cache
from pathlib import Path

__version__ = "0.3.0"

FORMAT = 1
"""Shared by study files, summaries, saved results and checkpoints."""


@cache
def build_digest() -> str:
    """Changes with any of the package's code, so that a mend reaches a resumed run and every worker."""
    digest = hashlib.sha256()
    for file in sorted(Path(__file__).parent.rglob("*.py"), key=Path.as_posix):
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]
