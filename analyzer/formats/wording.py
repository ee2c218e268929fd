"""What the words around a line's data say, in the many ways that programs and people's scripts put it."""

import re
from collections.abc import Callable
from functools import lru_cache
from unicodedata import normalize

from analyzer.core.entries import Notify

SENT = (
    r"tx|txd|send|sent|sending|transmit|out|write|writing|written|wrote|host|master|pc|request|to-device|"
    r"发送?|>+|->|→"
)
RECEIVED = (
    r"rx|rxd|recv|rcv|receive|received|receiving|in|read|device|slave|unit|reply|response|to-host|"
    r"接?收|收到|<+|<-|←"
)
_IS_SENT, _IS_RECEIVED = re.compile(SENT, re.IGNORECASE), re.compile(RECEIVED, re.IGNORECASE)
_WORD = re.compile(r"to-\w+|[A-Za-z]+|发送?|接?收|(?<![^\s\])])(?:->|<-|>+|<+|[→←])(?![^\s:])")
#: A direction that is part of a name, as in ``CANRX`` or ``txId``.
_JOINED = re.compile(r"\b(?:can(?=[rt]x\b))?([rt]x)(?:id)?\b")
#: These name an end of the line, and so a direction only by themselves or before an arrow.
_ENDS = ("host", "master", "pc", "device", "slave", "unit")
#: These are as likely a part of a sentence, so any other word for a direction overrules them.
_WEAK = ("in", "out", "request", "reply", "response")
#: Other ways to write a time or bytes, and the plain way that stands for each.
_RESPELT: list[tuple[re.Pattern[str], str | Callable[[re.Match[str]], str]]] = [
    # Python's logging writes ``09:41:07,250 DEBUG``, which a spreadsheet takes for two cells and saves in its own way.
    (re.compile(r"(:\d\d)\W{1,5}(\d{3})(?=\W{1,5}(?:DEBUG|INFO|WARN|ERROR|CRITICAL))"), r"\1,\2"),
    # ``41:07.250``, with no hours.
    (re.compile(r"(?<![\w:.])([0-5]?\d)(:[0-5]\d\.\d+)(?![\w:.])"), lambda m: f"0:{m[1]:0>2}{m[2]}"),
    # ``12s 260ms`` and ``ts_sec: 12, ts_usec: 260000``.
    (re.compile(r"\b(\d+)s (\d{1,3})ms\b"), lambda m: f"{m[1]}.{m[2]:0>3}"),
    (re.compile(r"\b\w*sec\W{1,4}(\d+)\W{1,4}\w*usec\W{1,4}(\d{1,6})\b"), lambda m: f"ts={m[1]}.{m[2]:0>6}"),
    # ESP-IDF's ``I (12260) tag:`` counts milliseconds.
    (re.compile(r"^[IWEDV] \((\d+)\)"), r"\1ms"),
    # Node's buffers, printed and as JSON.
    (re.compile(r"<Buffer ([0-9a-f ]*)>"), r"\1"),
    (re.compile(r'\{"type": ?"Buffer", ?"data": ?(\[[\d, ]*\])\}'), r"\1"),
]
_MOST_TOLD = 3


def normalised(line: str) -> str:
    """With plain letters for full-width ones, and with times and bytes spelt in the plain way."""
    line = line if line.isascii() else normalize("NFKC", line)
    for pattern, plain in _RESPELT:
        line = pattern.sub(plain, line)
    return line


def direction_of(word: str) -> bool | None:
    """What a word such as TX or Receive says."""
    return True if _IS_SENT.fullmatch(word) else False if _IS_RECEIVED.fullmatch(word) else None


@lru_cache(maxsize=256)
def direction_in(text: str) -> bool | None:
    """The direction that some words give, such as ``DEBUG sent 7 bytes`` or ``device -> host``."""
    words = _WORD.findall(_JOINED.sub(r" \1 ", text.lower()))
    sides = [(word not in _WEAK and word.isalpha(), at) for at, word in enumerate(words) if _is_side(word)]
    if not sides:
        return None
    _, at = max(sides)
    sent, ends = direction_of(words[at]), ["", *words, ""]
    if words[at][0].isalpha():
        return sent
    # An arrow to the right is tx, unless the unit is on its left or the host on its right.
    turned = ends[at] in _ENDS[3:] or ends[at + 2] in _ENDS[:3]
    return sent != turned


def _is_side(word: str) -> bool:
    return word not in _ENDS and direction_of(word) is not None


class LeftOut:
    """Tells the user of the parts of a line that were not read, once for each kind of line."""

    def __init__(self, notify: Notify) -> None:
        self._notify = notify
        self._told: set[int] = set()

    def tell(self, line_number: int, parts: list[str]) -> None:
        if parts and len(parts) not in self._told and len(self._told) < _MOST_TOLD:
            self._told.add(len(parts))
            shown = ", ".join(repr(part[:30]) for part in parts[:8])
            self._notify(
                f"left out of line {line_number} and those like it, and not read as a time or as data: {shown}"
            )
