"""Compilation with numba, and a cache for it that can be trusted.

Models are data, so each kernel is compiled once for all studies. Numba's own cache watches only the
file that holds a function. Ours is a folder named after the source of every solver, so an upgrade
gets a new one. It lies in the user's cache folder, never in the installed package.
"""

from __future__ import annotations

import hashlib
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import platformdirs
from llvmlite import ir
from numba.core import cgutils, event
from numba.extending import intrinsic

from mspm_uq.solvers.compiling.parts import load_lightly, part_options
from mspm_uq.solvers.compiling.views import CHECKED, memory_layout, type_of

F = TypeVar("F", bound=Callable[..., Any])

int64: Any = numba.int64
"""A cast in compiled code. Numba compiles a function anew for each integer type or literal."""

# Kernels allocate nothing, which spares them reference counting.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "boundscheck": CHECKED}
_PART = {**_OPTIONS, **part_options(), "no_cpython_wrapper": True}
_lock = threading.RLock()
COMPILING = threading.Event()
"""Set while a kernel is compiled, and not while one is merely loaded."""


def compiled(function: F) -> F:
    """A function that only compiled code calls. Unless told, it would inherit its caller's inlining."""
    return numba.njit(forceinline=False, **_PART)(function)


def inlined(function: F) -> F:
    """A small function in a hot loop."""
    return numba.njit(forceinline=True, **_PART)(function)


def _branch_hint(expected: bool) -> Any:
    """Tells the compiler to keep the rare branch's costs, such as saving registers, off the usual one."""

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        bit = args[0].type
        expect = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(bit, [bit, bit]), "llvm.expect.i1"
        )
        return builder.call(expect, [args[0], bit(int(expected))])

    return intrinsic(lambda _, condition: (numba.boolean(numba.boolean), generate))


likely, unlikely = _branch_hint(True), _branch_hint(False)


@intrinsic
def from_bits(_: Any, bits: Any) -> Any:
    """The double that these 64 bits spell."""
    return numba.float64(bits), lambda context, builder, sig, args: builder.bitcast(args[0], ir.DoubleType())


class Kernel:
    """A function that Python calls. It releases the GIL, and is compiled or loaded on first use."""

    def __init__(self, function: Callable[..., Any], *, brief: bool = False) -> None:
        self._function = function
        self._brief = brief
        self._ready: Callable[..., Any] | None = None
        self._layout: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if self._ready is None:
            with _lock:
                self._ready = self._ready or self._load(tuple(map(type_of, arguments)))
        layout = memory_layout(arguments)
        self._layout = self._layout or layout
        if layout != self._layout:
            raise TypeError(f"{self._function.__name__} was compiled for arrays of another type or order")
        return self._ready(*arguments)

    def _load(self, signature: tuple[Any, ...]) -> Callable[..., Any]:
        folder = cache_folder()
        try:
            return self._compile(signature, folder)
        except Exception:
            # A damaged cache fails in any number of ways, and so does one that cannot be written.
            with suppress(OSError):
                for file in folder.rglob(f"*.{self._function.__name__}-*"):
                    file.unlink()
            return self._compile(signature, None)

    def _compile(self, signature: tuple[Any, ...], folder: Path | None) -> Callable[..., Any]:
        before = numba.config.CACHE_DIR, numba.config.CACHE_LOCATOR_CLASSES
        numba.config.CACHE_DIR = str(folder or "")
        # Numba would else turn to folders of its own, which outlive an upgrade.
        numba.config.CACHE_LOCATOR_CLASSES = "UserProvidedCacheLocator"
        try:
            dispatcher = numba.njit(nogil=not self._brief, cache=folder is not None, **_OPTIONS)(
                self._function
            )
        finally:
            numba.config.CACHE_DIR, numba.config.CACHE_LOCATOR_CLASSES = before
        if folder is not None:
            load_lightly(dispatcher)
        self._dispatcher = dispatcher  # It owns the machine code.
        with event.install_listener("numba:compile", _Announcer()):
            try:
                return dispatcher.compile(signature)
            finally:
                COMPILING.clear()


class _Announcer(event.Listener):
    """Numba calls it only when its cache does not have the function."""

    def on_start(self, _: Any) -> None:
        COMPILING.set()

    def on_end(self, _: Any) -> None: ...


def brief_kernel(function: Callable[..., Any]) -> Kernel:
    """One that keeps the GIL, since handing it over would take longer than the work."""
    return Kernel(function, brief=True)


@cache
def source_digest() -> str:
    """Changes whenever the code that is compiled may have."""
    package = Path(__file__).parents[2]
    digest = hashlib.sha256()
    folders = ("expressions", "laws", "model", "solvers")
    files = [file for folder in folders for file in (package / folder).rglob("*.py")]
    for file in sorted([package / "limits.py", *files]):
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]


@cache
def cache_folder() -> Path:
    root = os.environ.get("MSPM_UQ_CACHE") or platformdirs.user_cache_dir("mspm_uq", appauthor=False)
    name = f"{source_digest()}-numba{numba.__version__}-py{sys.version_info.minor}"
    return Path(root, f"{name}-checked" if CHECKED else name)
