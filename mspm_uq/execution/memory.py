"""How much memory this process may use."""

from __future__ import annotations

from pathlib import Path

import psutil

_CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))
"""Where Linux states a container's limit, in versions 2 and 1 of control groups. psutil reads neither."""


def memory_limit() -> int:
    """In bytes: that of the machine, or of the container if that is less."""
    stated = [path.read_text().strip() for path in _CONTAINER_LIMITS if path.is_file()]
    return min([psutil.virtual_memory().total, *(int(limit) for limit in stated if limit != "max")])
