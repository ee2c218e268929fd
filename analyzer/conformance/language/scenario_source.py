"""Finds where things stand in a scenario file, so that an error or a failed step can name its line.

tomllib keeps no positions. The file's text is therefore cut at its ``[[scenario]]`` and ``[[table]]`` headers,
and each line of a value is looked for in its own part, in order.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from analyzer.conformance.language.step import Line

_HEADER = re.compile(r"""\s*\[\[\s*["']?(scenario|table)["']?\s*\]\]""")


def written_lines(value: str | list[str]) -> list[str]:
    """The lines of one string or of a list of strings, stripped and without the blank ones."""
    text = value if isinstance(value, str) else "\n".join(value)
    return list(filter(None, map(str.strip, text.split("\n"))))


@dataclass(frozen=True)
class TomlBlock:
    """The text of one ``[[scenario]]`` or ``[[table]]``. Its header is line number `start` of `file`."""

    file: str
    start: int
    text: Sequence[str]

    @property
    def header(self) -> Line:
        return Line(self.file, self.start, "")

    def key(self, key: str) -> Line:
        """The line that sets `key`, or else the header."""
        assignment = re.compile(rf"\s*{re.escape(key)}\s*=")
        at = next((n for n, text in enumerate(self.text) if assignment.match(text)), 0)
        return Line(self.file, self.start + at, "")

    def lines(self, key: str, value: str | list[str]) -> list[Line]:
        """Each line of `key`'s value. One that TOML escapes have changed gets the number of the line before it."""
        at = self.key(key).number - self.start if value else 0
        found: list[Line] = []
        for text in written_lines(value):
            may_share_line = not found or (not isinstance(value, str) and f'"{text}"' in self.text[at])
            later = range(at if may_share_line else at + 1, len(self.text))
            at = next((n for n in later if text in self.text[n]), at)
            found.append(Line(self.file, self.start + at, text))
        return found


class ScenarioSource:
    """A scenario file's text, cut into blocks."""

    def __init__(self, file: str, text: str) -> None:
        lines = text.split("\n")
        headers = [(n, found[1]) for n, line in enumerate(lines) if (found := _HEADER.match(line))]
        ends = [*(n for n, _ in headers), len(lines)][1:]
        self.whole = TomlBlock(file, 1, lines)
        self._blocks: dict[str, list[TomlBlock]] = {"scenario": [], "table": []}
        for (start, kind), end in zip(headers, ends, strict=True):
            self._blocks[kind].append(TomlBlock(file, start + 1, lines[start:end]))

    def block(self, kind: str, index: int) -> TomlBlock:
        """The whole file stands in for an entry that is written inline and so has no header."""
        blocks = self._blocks[kind]
        return blocks[index] if index < len(blocks) else self.whole
