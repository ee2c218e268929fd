"""Python values as Lua source."""

from collections.abc import Mapping, Sequence

WIDTH = 110


class UntranslatableError(ValueError):
    """A layer uses something that the generator cannot say in Lua."""


def quoted(text: str | bytes) -> str:
    """A string literal in plain ASCII."""
    data = text.encode() if isinstance(text, str) else text
    return '"' + "".join(chr(b) if 32 <= b < 127 and b not in b'"\\' else f"\\{b:03}" for b in data) + '"'


def literal(value: object, indent: str = "") -> str:
    """A constant. Sequences count from 1, as Lua's do; a long table is spread over lines."""
    if value is None:
        return "nil"
    if isinstance(value, int):
        return str(value).lower()
    if isinstance(value, str | bytes):
        return quoted(value)
    inner = indent + "    "
    if isinstance(value, Mapping):
        entries = [f"[{literal(key)}] = {literal(item, inner)}" for key, item in value.items()]
    elif isinstance(value, Sequence):
        entries = [literal(item, inner) for item in value]
    else:
        raise UntranslatableError(f"{value!r} has no Lua form")
    line = "{" + ", ".join(entries) + "}"
    if len(line) <= 70:
        return line
    rows = [inner]
    for entry in entries:
        if rows[-1] != inner and len(rows[-1] + entry) >= WIDTH:
            rows.append(inner)
        rows[-1] += entry + ", "
    return "{\n" + "\n".join(row.rstrip() for row in rows) + "\n" + indent + "}"
