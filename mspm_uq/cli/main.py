"""The entry point: exit codes, Ctrl-C, and a quick start."""

from __future__ import annotations

import gc
import os
import sys
from typing import NoReturn

from mspm_uq.errors import RunError, StudyError, printable

# Exit codes. The last is the shell's for Ctrl-C.
FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main() -> NoReturn:
    # Our own threads do the work. Idle BLAS threads would spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Start-up makes many objects that all stay. Searching them for garbage would slow a short run.
    gc.set_threshold(200_000)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    code = invoke(sys.argv[1:])
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        # All files are closed, and a thread that is still compiling must not hold up the exit.
        os._exit(code)


def invoke(arguments: list[str]) -> int:
    try:
        from mspm_uq.cli.commands import app

        app(arguments, prog_name="mspm-uq")
    except SystemExit as ending:
        if ending.code == INTERRUPTED:
            return _say(INTERRUPTED, "Stopped. To go on with a run, repeat it with --resume.")
        return int(ending.code or 0)
    except KeyboardInterrupt:
        return _say(INTERRUPTED, "Stopped.")
    except StudyError as error:
        return _say(BAD_INPUT, f"error: {error}")
    except (RunError, OSError) as error:
        return _say(FAILED, f"error: {error}")
    except MemoryError:
        return _say(FAILED, "error: out of memory; use fewer samples or run.points")
    return 0


def _say(code: int, message: str) -> int:
    print(printable(message), file=sys.stderr)
    return code
