"""Words and brackets of the two plain-text formats."""

from __future__ import annotations

import re
from typing import NoReturn

from mspm_uq.errors import StudyError


class Tokens:
    def __init__(self, text: str, comments: str, signs: str) -> None:
        """`comments` is a pattern; each character of `signs` is a token of its own."""
        escaped = re.escape(signs)
        pattern = rf'(?:{comments})|("(?:[^"\\]|\\.)*"|[{escaped}]|(?:(?!{comments})[^\s{escaped}])+)'
        self._text = text
        self._at = 0
        self._signs = set(signs)
        self._found = [
            (match[1], match.start()) for match in re.finditer(pattern, text, re.DOTALL) if match[1]
        ]

    def peek(self) -> str:
        """Empty at the end."""
        return self._found[self._at][0] if self._at < len(self._found) else ""

    def take(self, expected: str | None = None) -> str:
        """The next token, without any quotes."""
        token = self.peek()
        if not token or expected not in (None, token):
            self.fail(repr(expected) if expected else "more")
        self._at += 1
        return (
            re.sub(r'\\(["\\])', r"\1", token[1:-1])
            if len(token) > 1 and token[0] == token[-1] == '"'
            else token
        )

    def skip(self, token: str) -> bool:
        found = self.peek() == token
        self._at += found
        return found

    def words(self, *ends: str, between: str = ",") -> list[str]:
        """Up to one of `ends`, which is left. Signs in `between` are passed over, and others are errors."""
        words = []
        while self.peek() not in ends:
            if self.peek() in self._signs and self.peek() not in between:
                self.fail(repr(ends[0]))
            quoted = self.peek().startswith('"')
            if (word := self.take()) not in set(between) or quoted:
                words.append(word)
        return words

    def phrases(self, end: str) -> tuple[list[str], list[str]]:
        """Up to `end`, which is taken: the words, and the runs of words between commas or bars."""
        runs: list[list[str]] = [[]]
        while not self.skip(end):
            if self.skip(",") or self.skip("|"):
                runs.append([])
            elif self.peek() in self._signs:
                self.fail(repr(end))
            else:
                runs[-1].append(self.take())
        return [word for run in runs for word in run], [" ".join(run) for run in runs if run]

    def leads_to(self, sign: str, keywords: tuple[str, ...]) -> bool:
        """Whether this sign comes before any other, and before any line that begins with a keyword."""
        for place, (token, _) in enumerate(self._found[self._at : self._at + 20]):
            if token in self._signs or (token in keywords and self._ends_line_before(self._at + place)):
                return token == sign
        return False

    def _ends_line_before(self, at: int) -> bool:
        return "\n" in self._text[self._found[at - 1][1] : self._found[at][1]]

    def pass_over(self, end: str) -> None:
        while not self.skip(end):
            self.take()

    def fail(self, wanted: str) -> NoReturn:
        offset = self._found[self._at][1] if self.peek() else len(self._text)
        found = f"{self.peek()[:40]!r}" if self.peek() else "the end of the file"
        raise StudyError(
            f"expected {wanted}, but found {found}", f"line {self._text.count(chr(10), 0, offset) + 1}"
        )
