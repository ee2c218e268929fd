"""Reads the TOML files that people write by hand, however their editor saved them."""

import codecs
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from analyzer.core.files import DOCUMENTS_READ
from analyzer.core.text import choices
from analyzer.errors import InputError, on_os_error

MAX_SIZE = 4 << 20
#: The most parts of a dotted key. tomllib needs memory by the square of their number.
MAX_KEY_DEPTH = 32
#: The most digits of a number. Python will not even print one of some thousands, as an error message would.
MAX_DIGITS = 200
_HUGE_NUMBER = re.compile(rf"-?\d\w{{{MAX_DIGITS}}}")
_KEY_PART = r"""(?:[\w-]++|"(?:\\.|[^"\\\n])*+"|'[^'\n]*+')"""
#: Strings and comments, which are passed over, and dotted keys.
_TOKEN = re.compile(
    r'''"""(?:\\.|[^\\])*?(?:"{3,5}|\Z)|'''
    r"'''.*?(?:'{3,5}|\Z)|#[^\n]*|"
    rf"{_KEY_PART}(?:[ \t]*+\.[ \t]*+{_KEY_PART}){{0,{MAX_KEY_DEPTH - 1}}}+"
    rf"(?P<deeper>[ \t]*+\.[ \t]*+{_KEY_PART})?|[\"'][^\n]*",
    re.DOTALL,
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, legacy: Iterable[str] = ()) -> str:
    """The text of a small file, with plain line ends and spaces. `legacy` are code pages to try after UTF-8."""
    with on_os_error(InputError, f"cannot read {path}"), path.open("rb") as file:
        data = file.read(MAX_SIZE + 1)
        DOCUMENTS_READ.add(path.resolve())
    if len(data) > MAX_SIZE:
        raise InputError(f"{path} is larger than {MAX_SIZE >> 20} MB")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    if encoding == "utf-8-sig":
        encoding = next((name for name in (encoding, *legacy) if _decodes(data, name)), encoding)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        text = _without_comments(path, data, error) if encoding == "utf-8-sig" else ""
        if not text:
            raise InputError(f"{path} is not valid {encoding.upper()}") from None
    return re.sub(r"\r\n?", "\n", text).replace("\xa0", " ").rstrip("\x1a")


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _without_comments(path: Path, data: bytes, error: UnicodeDecodeError) -> str:
    """A legacy code page cannot be told from another, which matters only outside comments."""
    lines = []
    for number, line in enumerate(data.splitlines(), 1):
        code = re.match(rb"""(?:[^#"']|"(?:\\.|[^"\\])*"|'[^']*')*(?=#)""", line)
        try:
            lines.append((code[0] if code and not line.isascii() else line).decode())
        except UnicodeDecodeError:
            raise InputError(f"{path}:{number}: this line is not UTF-8; save the file as UTF-8") from error
    return "\n".join(lines)


def parse_toml(path: Path, text: str, newest_format: int) -> dict[str, Any]:
    """The file's table without its `format` key."""
    return parse_versioned_toml(path, text, newest_format)[1]


def parse_versioned_toml(path: Path, text: str, newest_format: int) -> tuple[int, dict[str, Any]]:
    """The file's `format`, which is 1 if left out, and the rest of its table."""
    for token in _TOKEN.finditer(text):
        if token["deeper"] or _HUGE_NUMBER.match(token[0]):
            where = f"{path}:{len(text[: token.end()].splitlines())}"
            if token["deeper"]:
                raise InputError(f"{where}: a key has more than the limit of {MAX_KEY_DEPTH} dotted parts")
            raise InputError(f"{where}: a number has more than the limit of {MAX_DIGITS} digits")
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} nests its arrays or tables too deeply") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    version = table.pop("format", 1)
    version = int(version) if isinstance(version, str) and version.isdecimal() else version
    if type(version) is not int or not 1 <= version <= newest_format:
        raise InputError(f"{path} has format {version!r}; this canproof reads up to format {newest_format}")
    return version, table


def explain(errors: Iterable[Mapping[str, Any]], keys: Iterable[str]) -> str:
    """The first of pydantic's complaints as one line. `keys` are offered for a misspelt one."""
    error = min(errors, key=lambda e: e["type"] != "extra_forbidden")
    key = ".".join(str(part) for part in error["loc"])
    if error["type"] == "extra_forbidden":
        return f"unknown key {key}; {choices(str(error['loc'][-1]), keys)}"
    if error["type"] == "missing":
        return f"{key} is missing"
    message = error["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if key and not message.startswith("unknown"):
        return f"{key} = {error['input']!r}: {message}"
    return str(message)
