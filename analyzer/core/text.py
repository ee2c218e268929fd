"""Text that is safe to show, whoever wrote it."""

from collections.abc import Iterable
from difflib import get_close_matches


def printable(text: str, keep: str = "") -> str:
    """Spell out control and direction-changing characters, except those in `keep`."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in keep else c.encode("unicode_escape").decode() for c in text)


def choices(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown `word`: its nearest spelling, or else all of `known`."""
    names = list(known)
    near = get_close_matches(word, names, n=1, cutoff=0.7)
    return f"did you mean {near[0]}?" if near else "choose from " + ", ".join(names)
