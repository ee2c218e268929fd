"""The ways in which programs print bytes. Each spelling finds its bytes in a line, and gives back the rest."""

import codecs
import json
import re
from base64 import b64decode
from binascii import hexlify
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from analyzer.formats.pasted_hex import hex_bytes, shows

_DATA_KEYS = ("raw", "hex", "bytes", "data", "payload")
_BYTE = r"(?:(?:0x|\$)[0-9a-f]{1,2}|[0-9a-f]{2}h?)(?!\w|\.\d)"
_NUMBER = r"(?:[01]\d\d|2[0-4]\d|25[0-5]|[1-9]?\d)(?!\w|\.\d)"
#: The day of a date that has no time, and the minutes of a time that has no seconds, are no bytes.
_NOT_IN_A_TIME = r"(?<!\d{4}-\d\d-)(?<!^\d:)(?<!^\d\d:)"
_ESCAPE = r"""\\(?:x[0-9a-f]{2}|[0-3]?[0-7]{1,2}|(?-i:[abtnvfr"'\\]))"""
_STRING = re.compile(
    rf"""(?<!\w)(?:(b)|(?=.[^"']{{0,200}}\\))(['"])((?:(?!\2)[ -\[\]-~]|{_ESCAPE})*+)\2""", re.I
)
#: The inside of Python's ``b'...'``, in either kind of quotes.
_REPR = re.compile(
    rb"""b(?<!\wb)(?:'((?:[ -&(-\[\]-~]++|\\x[0-9a-f]{2}|\\[tnr'\\])++)'|"""
    rb""""((?:[ !#-\[\]-~]++|\\x[0-9a-f]{2}|\\[tnr\\])++)")"""
)
_BRACKETS = re.compile(r"(?:\[[0-9A-F]{2}\]){2,}$|(?:<[0-9A-F]{2}>){2,}$")


class BytesInLine(NamedTuple):
    before: str
    data: bytes
    after: str = ""


class Spelling(NamedTuple):
    name: str
    #: It may raise ValueError in place of returning None.
    find: Callable[[str], BytesInLine | None]
    #: Whether quotes or brackets mark the bytes as such. Other bytes may be any number or word of a sentence.
    marked: bool = False


def _longest_run(pattern: re.Pattern[str], parse: Callable[[str], bytes], line: str) -> BytesInLine | None:
    run = max(pattern.finditer(line), key=lambda found: (len(found[0]), found.start()), default=None)
    if run is None:
        return None
    data, after = parse(run[0]), line[run.end() :]
    as_text = after[:2].isspace() and (shows(after.strip(), data) or shows(after.strip()[1:-1], data))
    return BytesInLine(line[: run.start()], data, "" if as_text else after)


def _runs(name: str, item: str, separator: str, parse: Callable[[str], bytes] = hex_bytes) -> Spelling:
    pattern = re.compile(rf"(?<![\w.$\\]){_NOT_IN_A_TIME}{item}(?:{separator}{item})*+", re.IGNORECASE)
    return Spelling(name, partial(_longest_run, pattern, parse))


def _decimal(text: str) -> bytes:
    return bytes(int(word) % 256 for word in re.findall(r"-?\d+", text))


def _unpadded(text: str) -> bytes:
    return hex_bytes(text, unpadded=True)


def _string(line: str) -> BytesInLine | None:
    found = max(_STRING.finditer(line), key=lambda found: len(found[0]), default=None)
    if found is None:
        return None
    data = codecs.decode(found[3].replace("\\X", "\\x"), "unicode_escape").encode("latin-1")
    return BytesInLine(line[: found.start()], data, line[found.end() :])


def fully_escaped(block: bytes) -> bytes:
    """These lines with ``b'U\\n'`` as ``b'\\x55\\x0a'``, so that lines with as many bytes look alike."""
    parts = _REPR.split(block)
    strings = [one or other for one, other in zip(parts[1::3], parts[2::3], strict=True)]
    spelt = b"\n".join([hexlify(data, " ") for data, _ in map(codecs.escape_decode, strings)])
    escaped = (b"b'\\x" + spelt.replace(b" ", b"\\x").replace(b"\n", b"'\nb'\\x") + b"'").split(b"\n")
    parts[1::3], parts[2::3] = escaped[: len(strings)], [b""] * len(strings)
    return b"".join(parts)


def _brackets(line: str) -> BytesInLine | None:
    return BytesInLine("tx" if line[0] == "[" else "rx", hex_bytes(line)) if _BRACKETS.match(line) else None


def _json(parse: Callable[[str], bytes], line: str) -> BytesInLine | None:
    try:
        record = json.loads(line.removesuffix(",")) if line.startswith("{") else {}
    except RecursionError:
        return None
    key = next((key for key in _DATA_KEYS if isinstance(record.get(key), str | list)), None)
    if key is None:
        return None
    value = record.pop(key)
    if isinstance(value, list) and not all(isinstance(item, int) for item in value):
        return None
    rest = " ".join(_member(name, other) for name, other in record.items())
    return BytesInLine(rest, bytes(value) if isinstance(value, list) else parse(value))


def _member(name: str, value: object) -> str:
    """A member of a JSON object as a line of text would say it."""
    if isinstance(value, bool):
        return name if value else {"tx": "rx", "sent": "rx", "rx": "tx"}.get(name, "")
    return str(value) if isinstance(value, str) and name != "id" else f"{name}={value}"


STRINGS = Spelling("quoted strings with escapes", _string, True)
#: Where two find equally many bytes, the earlier one is right.
SPELLINGS = (
    Spelling("a value of each JSON object", partial(_json, hex_bytes), True),
    Spelling("base64 in each JSON object", partial(_json, partial(b64decode, validate=True)), True),
    Spelling("libmodbus's [tx] and <rx>", _brackets, True),
    *(
        _runs("hex", _BYTE, separator)
        for separator in (" {1,2}", """['"]?, ?['"]?""", ":", "-", "; ?", r"\t", r" ?\| ?", "_")
    ),
    _runs("hex", r"(?:0x)?(?:[0-9a-f]{2})++(?!\w|\.\d)", "(?!)"),
    _runs("escapes", r"(?:\\x[0-9a-f]{2})++(?![\w\\])", " "),
    STRINGS,
    *(
        _runs("decimal numbers", _NUMBER, separator, _decimal)
        for separator in (", ?", " {1,3}", "; ?", r"\t")
    ),
    _runs("Java's signed bytes", r"-?(?:12[0-8]|1[01]\d|[1-9]?\d)(?!\w|\.\d)", ", ", _decimal),
)
#: Arduino's ``print(x, HEX)`` drops leading zeros.
UNPADDED = _runs("hex without leading zeros", r"[0-9a-f]{1,2}(?!\w|\.\d)", ",? ", _unpadded)
