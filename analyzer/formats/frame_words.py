"""Cuts a line of a script's frame log into its numbers, and what its other words say.

Flags, a direction and a channel may stand anywhere, or be missing from some lines, so they are taken out first. What
is left is numbers, whose places are the same in every line.
"""

import re
from contextlib import suppress
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

from analyzer.formats.clock import ANY_STAMP
from analyzer.formats.frame_fields import FLAGS
from analyzer.formats.pasted_hex import hex_bytes
from analyzer.formats.wording import direction_in, normalised
from dissectors.frame import BRS_FLAG, ESI_FLAG

_LITERAL = re.compile(r"""\b(?:bytearray\()?b(['"])(?:(?!\1)[^\\]|\\.)*+\1\)?""")
_BEFORE_TEXT = re.compile(r"((?: [0-9A-Fa-f]{2})++)(?:\s{2,}|\t| (?=['|]))")
_AS_TEXT = bytes(byte if 32 <= byte < 127 else ord(".") for byte in range(256))
#: STM32's HAL has IDE=4 for an extended frame and RTR=2 for a remote one.
_SWITCH = re.compile(
    r"""\b([a-z_]{1,24})['"]?\s*([:=])\s*['"]?"""
    r"""(true|false|yes|no|[yn01]|(?<=ide=)4|(?<=ide: )4|(?<=rtr=)2|(?<=rtr: )2)\b(?!\.)['"]?"""
)
_PHRASE = re.compile(
    r"\b(?:(error|remote) (?:transmission )?(?:request|frame)(?: frame)?|(can)[ _-](fd))\b|\b[db]\d(?==|: )|(加速)"
)
#: FD is a flag, and no byte, between a longer number or word and the length.
_FD_FLAG = re.compile(r"(?<=\w{3})(?<!data) +fd(?= +(?:dlc|len|dl\b|brs|\[))")
#: cansend's notation, and the label of a byte that has its own, as in ``D0:1C D1:00`` or ``data[0]=0x1C``.
_CANSEND = re.compile(r"\b([0-9a-f]{8}|[0-9a-f]{3})#(?:r(\d?)|(?:#([0-7]))?((?:[0-9a-f]{2})*))(?![\w#.])")
_INDEX = re.compile(r"[ ,]*\b(?:d|b|data|byte)(?:\d\d?|\[\d\d?\]) ?[:=] ?")
INDEXED = re.compile(r"\b(d|b|data|byte)\[?0\]? ?[:=] ?\w+[ ,]+\1\[?1\]? ?[:=]", re.IGNORECASE)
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
    "id": r"(?:can|msg|frame|arb|cob|std|ext|rx|tx)?id|identifier|addr|address",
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
    #: Whether each byte has a label with its number. If not, ``d0:82`` is two bytes.
    indexed: bool = False
    #: Whether ``->`` after the time is a direction. If not, Arduino's serial monitor has put it there.
    arrows: bool = False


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
    #: How many characters stand before each number.
    gaps: list[int]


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
    return "plain" if token in _PLAIN or label_of(token) or direction_in(token) is not None else "other"


def _spelt_out(found: re.Match[str]) -> str:
    """A frame in cansend's notation, with labels and words for its parts."""
    name, remote_length, fd_flags, data = found.groups()
    flags = {
        "extended": len(name) == 8,
        "remote": remote_length is not None,
        "canfd": fd_flags,
        "brs": int(fd_flags or 0) & BRS_FLAG,
        "esi": int(fd_flags or 0) & ESI_FLAG,
    }
    length = len(data) // 2 if data is not None else remote_length or 0
    return f"{' '.join(compress(flags, flags.values()))} id=0x{name} len={length} data={data or ''}"


def words_of(line: str, style: Style) -> Words:
    flags: set[str] = set()

    def switch(found: re.Match[str]) -> str:
        name, on = found[1].replace("_", ""), found[3] not in ("false", "no", "n", "0")
        # In ``rx: 1`` the 1 may be the ID or the length.
        if name in ("isrx", "istx") or (name in ("rx", "tx") and (found[2] == "=" or len(found[3]) > 1)):
            return " rx " if on == name.endswith("rx") else " tx "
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
        rest = line[found.start() + len(stamp) :]
        line = f"{line[: found.start()]} {rest if style.arrows else rest.removeprefix(' ->')}"
    line = _CANSEND.sub(_spelt_out, _without_text_column(line).lower())
    if style.indexed and (first := _INDEX.search(line)):
        line = f"{line[: first.start()]} data: {_INDEX.sub(' ', line[first.end() :])}"
    line = _PHRASE.sub(phrase, _FD_FLAG.sub(" canfd", _SWITCH.sub(switch, line)))
    numbers, leads, others, channel, at, gaps = [], [], [], "", 0, []
    for token in _TOKENS[style.decimal_commas].finditer(line):
        word, kind = token[0], _kind(token[0])
        if kind == "number":
            numbers.append(word)
            leads.append(line[at : token.start()].strip(" "))
            gaps.append(len(line[at : token.start()].expandtabs(4)))
            at = token.end()
        elif kind == "flag":
            flags.add(FLAGS[word.replace("_", "")])
        elif word in ("extid", "ext_id"):
            flags.add("extended")
        elif kind == "channel":
            channel = word
        elif kind == "other":
            others.append(word)
        elif word in ("r", "t") and not _AS_LABEL.match(line, token.end()):
            flags.add(word)
    leads.append(line[at:])
    return Words(
        numbers, leads, stamp, flags, direction_in(" / ".join(filter(None, leads))), channel, others, gaps
    )
