"""The fields of a CAN frame as scripts and tables spell them: flags, IDs, lengths and data."""

import re
from collections.abc import Collection

from analyzer.formats.frame_log import BUS_ERROR, logged_frame, spaced_bytes
from analyzer.formats.tables import integer
from dissectors import Frame
from dissectors.frame import FD_LENGTHS

#: The flag that a word stands for, in lower case and without its underscores.
FLAGS = {
    word: flag
    for flag, words in {
        "standard": "standard std sff s 标准帧",
        "extended": "extended extend extd ext eff xtd ide x isext isextd isextended isextendedid extendedid 扩展帧",
        "remote": "remote rtr isrtr isremote isremoteframe remoteframe 远程帧",
        "fd": "canfd fdf edl isfd",
        "brs": "brs bitrateswitch 加速",
        "esi": "esi errorstateindicator",
        "error": "errorframe iserrorframe 错误帧",
    }.items()
    for word in words.split()
}
#: What follows a colon in ``--input-format``, to say that IDs or data are not hex.
DECIMAL_ID, DECIMAL_DATA = "decimal-id", "decimal-data"
#: SocketCAN and some Arduino libraries mark an extended ID with its top bit.
_EXTENDED_BIT = 0x8000_0000


def shows_hex(word: str) -> bool:
    """Whether a number has a letter or a leading zero."""
    return not word.isdecimal() or (len(word) > 1 and word[0] == "0")


def id_bases(ids: list[str]) -> list[int]:
    """The bases that these IDs may be in."""
    return [16] if any(map(shows_hex, ids)) or all(len(word) < 2 for word in ids) else [16, 10]


def data_bases(rows: list[list[str]]) -> list[int]:
    """The bases that these bytes may be in. Decimal bytes are not all of two digits, and hex ones never of three."""
    words = [word for row in rows for word in row]
    if not all(map(str.isdecimal, words)) or all(len(word) % 2 == 0 for word in words):
        return [16]
    if any(len(word) == 3 for word in words) and all(len(word) < 4 for word in words):
        return [10]
    return [16] if any(map(shows_hex, words)) or all(len(word) == 1 for word in words) else [16, 10]


def marks_by_width(ids: list[str]) -> bool:
    """Whether eight digits mark an extended ID, which they do only where other IDs have fewer."""
    return any(len(_digits(word)) < 8 for word in ids)


def _digits(word: str) -> str:
    return word.lower().removeprefix("0x").rstrip("xhs ")


def data_of(words: list[str], base: int) -> bytes:
    """A word is one byte, but a single word may be all of them in hex."""
    if base == 10:
        return bytes(map(integer, words))
    digits = [word.lower().removeprefix("0x").removesuffix("h") for word in words if word != "0x"]
    if any(len(word) == 1 for word in digits):
        if any(len(word) == 2 and word[0] == "0" for word in digits):
            raise ValueError("the data is not whole bytes")
        digits = [word.zfill(2) for word in digits]
    if len(digits) > 1 and any(len(word) != 2 for word in digits):
        raise ValueError("the data is not whole bytes")
    return spaced_bytes(" ".join(digits))


def length_of(word: str, data: bytes) -> int:
    """The number of bytes that a length stands for. It may be a CAN FD length code."""
    if re.fullmatch(r"[\d.]{1,9}e\+0?[01]", word, re.IGNORECASE):  # as a spreadsheet may save it
        word = f"{float(word):g}"
    length = integer(word, 10 if re.fullmatch(r"[\d.]+", word) else 16)
    return len(data) if 8 < length < 16 and FD_LENGTHS[length] == len(data) else length


def unpadded(data: bytes, length: int) -> bytes:
    """Some logs fill every frame up to its largest size with zeros."""
    return data[:length] if len(data) in (8, 64) and not any(data[length:]) else data


def frame_of(word: str, base: int, length: int, data: bytes, flags: Collection[str], by_width: bool) -> Frame:
    """The frame with the ID `word`. Raises ValueError."""
    if "error" in flags:
        return BUS_ERROR
    identifier = integer(_digits(word), 16 if word.lower().startswith("0x") else base)
    wide = by_width and base == 16 and len(_digits(word)) == 8 and "standard" not in flags
    if "remote" in flags and any(data):
        raise ValueError("a remote frame has data")
    return logged_frame(
        identifier - _EXTENDED_BIT if identifier >= _EXTENDED_BIT else identifier,
        length,
        unpadded(data, length),
        extended="extended" in flags or wide or word[-1] in "xX" or identifier >= _EXTENDED_BIT,
        remote="remote" in flags,
        fd="fd" in flags or "esi" in flags,
        brs="brs" in flags,
        esi="esi" in flags,
    )
