"""The two errors and the warning that users meet, and help with wording them."""

from __future__ import annotations

import difflib
import math
import unicodedata
from collections.abc import Iterable
from typing import Any


class StudyError(ValueError):
    """Bad input. Names the file and the key, and says how to mend it.

    Those are its `file`, `key` and `problem`.

    >>> StudyError("must be positive", "run.horizon", "study.toml").key
    """

    def __init__(self, problem: str, key: str = "", file: object = "") -> None:
        super().__init__(problem, key, str(file))
        self.problem = problem
        self.key = key
        self.file = str(file)

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, self.key, self.problem) if part)

    def at(self, key: str = "", file: object = "") -> StudyError:
        """The same problem, with whichever of key and file it lacked."""
        return StudyError(self.problem, self.key or key, self.file or file)


class InvalidValues(StudyError):
    """Some rows of values make the model invalid. `valid` says, for each row, whether it passed."""

    def __init__(self, problem: str, key: str = "", file: object = "", *, valid: Any = False) -> None:
        super().__init__(problem, key, file)
        self.valid = valid


class RunError(RuntimeError):
    """A run that began could not be finished. Its checkpoints are kept.

    >>> str(RunError("transitions.wear.rate: it is negative at age 12"))
    """


class StudyWarning(UserWarning):
    """What the command would warn of. A result also lists these, in `warnings`.

    >>> warnings.simplefilter("error", StudyWarning)
    """


def unless_meant(problem: str, key: str) -> StudyError:
    """For what is likely a slip, and has no key of its own to say that it is not."""
    return StudyError(f'{problem}. If it is meant, add "{key}" to the list run.as_written', key)


def suggest(name: str, known: Iterable[str]) -> str:
    """A mend for a misspelt name: the nearest known one, else the choices."""
    names = list(known)
    folded = {option.casefold(): option for option in names}
    close = difflib.get_close_matches(name[:100].casefold(), folded, n=3)
    # Among near misses, one with the same letters comes first.
    close.sort(key=lambda option: sorted(option) != sorted(name.casefold()))
    if close:
        return f"did you mean {folded[close[0]]!r}?"
    return f"choose from {listing(names, 40)}" if names else "none is defined"


def require_known(name: str, known: Iterable[str], what: str, key: str = "") -> None:
    if name not in known:
        raise StudyError(f"unknown {what} {name!r}; {suggest(name, known)}", key)


def listing(names: Iterable[str], most: int = 12) -> str:
    quoted = [repr(name) for name in names]
    most += 2 * (len(quoted) <= most + 2)  # Saying that it leaves out one or two would be no shorter.
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def printable(text: str) -> str:
    """A user's text cannot send the terminal commands."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def name_invisible(text: str) -> str:
    """A mend for the first character that looks like a space, or like nothing, and is not. Else empty."""
    for character in text:
        if unicodedata.category(character) in ("Zs", "Cf") and character != " ":
            name = "non-breaking space" if character in "\xa0\u202f" else unicodedata.name(character, "mark")
            return (
                f"it holds a {name.lower()} (U+{ord(character):04X}); replace that by a plain space, or "
                "remove it"
            )
    return ""


def share(fraction: float) -> str:
    """A whole percentage, with more digits where that would claim all or nothing."""
    nearest_end = min(fraction, 1 - fraction)
    if not 0 < nearest_end < 0.01:
        return f"{fraction:.0%}"
    if nearest_end < 1e-5:
        return "under 0.001%" if fraction < 0.5 else "over 99.999%"
    return f"{fraction:.{-2 - math.floor(math.log10(nearest_end))}%}"


def numbers_listed(numbers: list[int]) -> str:
    return ", ".join(map(str, numbers[:10])) + (
        f" and {len(numbers) - 10:,} others" if len(numbers) > 10 else ""
    )
