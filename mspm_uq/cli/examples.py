"""The studies and networks that ship with the package."""

from __future__ import annotations

from pathlib import Path

from mspm_uq.errors import StudyError, listing
from mspm_uq.formats.folder import write_atomically

QUESTIONS = {
    "Where do I start?": "demo bearing weld weld_temperature",
    "What do shocks do?": "weld_shocks weld_cumulative weld_grid",
    "How do uncertain conditions carry through?": "weld_stress weld_arrhenius weld_plant weld_plant_evidence",
    "Which input matters?": "weld_sobol weld_morris weld_plant_shapley",
    "What do inspections, an uprate or a known past change?": (
        "piping proof_test weld_uprated weld_inspection"
    ),
    "When does a crack or a thinning wall fail?": "fatigue corrosion",
    "How many of my units will fail, and which?": "transformers",
    "What do my records say?": "weld_records weld_learnt_plant",
    "What if I know very little?": "weld_experts",
    "How reliable is a redundant system?": "two_out_of_three cooling weld_net",
    "Is the limit met, and until when?": "weld_safety_case",
    "What should I do?": "piping_policy",
}
"""The shipped studies that answer each."""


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
        edited = [
            path.name for path, content in files.items() if path.exists() and path.read_bytes() != content
        ]
        if edited:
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
