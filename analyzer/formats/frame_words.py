"""Cuts a line of a script's frame log into its numbers, and what its other words say.

Flags, a direction and a channel may stand anywhere, or be missing from some lines, so they are taken out first. What
is left is numbers, whose places are the same in every line.
"""

import re
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from analyzer.formats.clock import ANY_STAMP
from analyzer.formats.frame_fields import FLAGS
from analyzer.formats.pasted_hex import hex_bytes
from analyzer.formats.wording import direction_in, direction_of, normalised

_LITERAL = re.compile(r"""\b(?:bytearray\()?b(['"])(?:(?!\1)[^\\]|\\.)*+\1\)?""")
_BEFORE_TEXT = re.compile(r"((?: [0-9A-Fa-f]{2})++)(?:\s{2,}|\t| (?=['|]))")
_AS_TEXT = bytes(byte if 32 <= byte < 127 else ord(".") for byte in range(256))
_SWITCH = re.compile(r"""\b([a-z_]{1,24})['"]?\s*[:=]\s*['"]?(true|false|yes|no|[01])\b(?!\.)['"]?""")
_PHRASE = re.compile(
    r"\b(?:(error|remote) (?:request|frame)(?: frame)?|(can)[ _-](fd))\b|\b[db]\d(?==|: )|(加速)"
)
_TOKEN = (
    r"(?:(?<![\w.])-)?\d+\.\d+(?:e[-+]\d+)?|\de\+\d+|"  # a fraction, or a length as a spreadsheet may save it
    r"(?:(?<=\d)|(?<=\d ))[mun]s\b|\d+(?=[mun]s\b)|"  # a unit, and the number before it
    r"[a-z0-9_.]+|[^\W\d_a-z]+"
)
#: The tokens of a line without and with decimal commas.
_TOKENS = re.compile(_TOKEN), re.compile(r"(?<![\w,.])\d+,\d+(?![\w,.])|" + _TOKEN)
_NUMBER = re.compile(r"-?\d.*|[0-9a-f]+[xh]?")
_AS_LABEL = re.compile(r"""['"]:|=|: *\d+\.\d""")
_CHANNEL = re.compile(r"(?:v|sl)?can\d+|ch\d+")
_LABELS = {
    "id": r"(?:can|msg|frame|arb|cob|std|ext)?id|identifier|addr|address",
    "length": r"dlc|dl|len|length|size|长度|数据长度",
    "data": r"data|payload|数据",
    "channel": r"ch|chn|chan|channel|bus|通道",
    "time": r"ts|time|timestamp|millis|micros|时间|(?:t|[mun]?s)(?=\W?[:=])",
}
_LABEL = {role: re.compile(rf"(?<![a-z])(?:{words})(?:\W*hex)?\W*$") for role, words in _LABELS.items()}
#: Words that say nothing more than the layout does.
_PLAIN = (
    "frame",
    "can",
    "msg",
    "message",
    "bytes",
    "dir",
    "direction",
    "type",
    "hex",
    "ms",
    "us",
    "ns",
    "数据帧",
    "帧",
    "r",
    "t",
)


class Style(NamedTuple):
    """What must be known of the whole file, to cut one of its lines."""

    #: If not, every comma parts two numbers, even in ``09:41:07,250``.
    decimal_commas: bool = False
    #: If not, ``12:34:56`` is three bytes.
    stamped: bool = False


class Words(NamedTuple):
    #: The numbers in lower case, and the text before each, and after the last.
    numbers: list[str]
    leads: list[str]
    stamp: str
    flags: set[str]
    sent: bool | None
    channel: str
    #: The words that mean nothing here.
    others: list[str]


@lru_cache(maxsize=256)
def label_of(lead: str) -> str:
    """What the text before a number says that it is, or nothing."""
    return next((role for role, label in _LABEL.items() if label.search(lead[-40:])), "")


def _without_text_column(line: str) -> str:
    """A column after the data may show it again as text, which is told by its content."""
    for found in _BEFORE_TEXT.finditer(line):
        text, column = bytes.fromhex(found[1]).translate(_AS_TEXT).decode(), line[found.end() :]
        forms = (form for shown in (text, text[1:]) for form in (shown.strip(), f"|{shown}|", f"'{shown}'"))
        if (
            column in forms and not column.isdecimal()
        ):  # the run may start with the length, which may also follow
            return line[: found.end(1)]
    return line


@lru_cache(maxsize=4096)
def _kind(token: str) -> str:
    if _NUMBER.fullmatch(token):
        return "number"
    if token.replace("_", "") in FLAGS:
        return "flag"
    if _CHANNEL.fullmatch(token):
        return "channel"
    return "plain" if token in _PLAIN or label_of(token) or direction_of(token) is not None else "other"


def words_of(line: str, style: Style) -> Words:
    flags: set[str] = set()

    def switch(found: re.Match[str]) -> str:
        name, on = found[1].replace("_", ""), found[2] in ("true", "yes", "1")
        if name == "isrx":
            return " rx " if on else " tx "
        flag = FLAGS.get(name) or {"fd": "fd", "err": "error", "error": "error"}.get(name)
        if flag and on:
            flags.add(flag)
        return " " if flag else found[0]

    def phrase(found: re.Match[str]) -> str:
        return (
            f" {found[1]}frame " if found[1] else " canfd " if found[2] else " brs " if found[4] else "data"
        )

    line = normalised(line)
    if line.startswith("{"):  # a data frame library writes 8 back as 8.0
        line = re.sub(r"(?<=\d)\.0\b", "", line)
    if literal := _LITERAL.search(line):
        with suppress(ValueError):
            data = " ".join(f"0x{byte:02x}" for byte in hex_bytes(literal[0]))
            line = line[: literal.start()] + data + line[literal.end() :]
    stamp = ""
    if style.stamped and (found := ANY_STAMP.search(line)):
        stamp = found[0] if style.decimal_commas else re.sub(r"(?<=:\d\d),\d+$", "", found[0])
        line = f"{line[: found.start()]} {line[found.start() + len(stamp) :].removeprefix(' ->')}"
    line = _PHRASE.sub(phrase, _SWITCH.sub(switch, _without_text_column(line).lower()))
    numbers, leads, others, channel, at = [], [], [], "", 0
    for token in _TOKENS[style.decimal_commas].finditer(line):
        word, kind = token[0], _kind(token[0])
        if kind == "number":
            numbers.append(word)
            leads.append(line[at : token.start()].strip(" "))
            at = token.end()
        elif kind == "flag":
            flags.add(FLAGS[word.replace("_", "")])
        elif kind == "channel":
            channel = word
        elif kind == "other":
            others.append(word)
        elif word in ("r", "t") and not _AS_LABEL.match(line, token.end()):
            flags.add(word)
    leads.append(line[at:])
    return Words(numbers, leads, stamp, flags, direction_in(" / ".join(filter(None, leads))), channel, others)
