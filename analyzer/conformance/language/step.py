"""What every kind of step shares."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from analyzer.core.patterns import Pattern
from analyzer.errors import InputError


class Line(NamedTuple):
    file: str
    number: int
    text: str

    def error(self, message: object) -> InputError:
        return InputError(f"{self.file}:{self.number}: {message}")


@dataclass(frozen=True)
class Step:
    line: Line


def seconds(text: str) -> float:
    found = re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?(ms|s)", text)
    if found is None:
        raise ValueError(f"{text!r} is not a time such as 20ms or 1.5s")
    return float(found[1]) / (1000 if found[2] == "ms" else 1)


def some_bytes(text: str) -> Pattern:
    if not (pattern := Pattern.parse(text)):
        raise ValueError("no bytes are given")
    return pattern
