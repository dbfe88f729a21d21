"""The studies and networks that ship with the package."""

from __future__ import annotations

from pathlib import Path

from mspm_uq.errors import StudyError, listing
from mspm_uq.formats.folder import write_atomically


def copy_examples(target: Path) -> list[Path]:
    """Refuses, before writing anything, to replace a file that differs."""
    package = Path(__file__).parents[1]
    source = package / "examples" if (package / "examples").is_dir() else package.parent
    files = {
        target / file.relative_to(source): file.read_bytes()
        for folder in ("studies", "networks")
        for file in sorted((source / folder).glob("*.*"))
    }
    try:
        if edited := [
            path.name for path, content in files.items() if path.exists() and path.read_bytes() != content
        ]:
            raise StudyError(
                f"it holds other versions of {listing(edited)}; choose another folder, or remove them",
                file=target,
            )
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, content)
    except OSError as error:
        raise StudyError(
            f"cannot write to this folder ({error.strerror}); choose another", file=target
        ) from None
    return list(files)
