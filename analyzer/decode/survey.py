"""A first look at several files: which of them are captures or logs, and in what order they were written.

Only the start of each file is read, and one file is open at a time, so there may be thousands.
"""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise
from pathlib import Path

from analyzer.core.entries import BusFrame, Chunk, Entries, Entry, Note, Notify
from analyzer.decode.detection import detect
from analyzer.decode.selection import EPOCH_FROM
from analyzer.errors import InputError, on_os_error
from analyzer.formats.recognition import RAW, RECORDING, TEXT, recognise
from analyzer.formats.source import Source

#: Files that stand beside logs, and may quote them or be made of numbers as they are.
_DOCUMENTS = {
    ".md",
    ".rst",
    ".html",
    ".pdf",
    ".toml",
    ".yaml",
    ".yml",
    ".ini",
    ".py",
    ".sh",
    ".dbc",
    ".parquet",
}
COMPRESSED = (".gz", ".xz", ".bz2")
#: As `capture` names the files of a rotation.
_NUMBERED = re.compile(r"(.*)_(\d{5,})(\.[^/\\]*|)")
#: How many of a file's first entries are looked at for its start and its sides.
_LOOKED_AT = 200
_MAX_NAMED = 5


@dataclass
class Member:
    """One of several files."""

    path: Path
    size: int = 0
    #: Empty if it is in none, or is refused.
    format: str = ""
    #: Whether its content alone shows it to be a capture or log.
    known: bool = False
    #: Why it cannot be read by itself, if so. It may still be the rest of the file before it.
    error: str = ""
    start: float | None = None
    time_of_day: bool = False
    #: The sides of a unit that it has: host, can or both.
    sides: set[str] = field(default_factory=set)
    #: Whether it is read only for its pieces of the frames of the file beside it.
    context: bool = False

    @property
    def dated(self) -> bool:
        return self.start is not None and self.start >= EPOCH_FROM

    @property
    def rotation(self) -> tuple[str, int] | None:
        """The name of its set and its number there, if it is a numbered recording."""
        found = _NUMBERED.fullmatch(str(self.path)) if self.format == RECORDING else None
        return (found[1], int(found[2])) if found else None

    def steps_from(self, other: "Member") -> int | None:
        """How much higher its number is than another's of the same set."""
        mine, theirs = self.rotation, other.rotation
        return mine[1] - theirs[1] if mine and theirs and mine[0] == theirs[0] else None


def natural(path: Path) -> list[str]:
    """A key that sorts ``bus2.log`` before ``bus10.log``."""
    return [re.sub(r"\d+", lambda digits: digits[0].zfill(24), part) for part in path.parts]


def files_in(folder: Path, *, deep: bool = False) -> list[Path]:
    """The files in a folder by name, but for hidden ones and documents. With `deep`, those of its folders too."""
    files = []
    with on_os_error(InputError, f"cannot read {folder}"):
        for path in sorted(folder.iterdir(), key=natural):
            if path.name.startswith("."):
                continue
            is_broken_link = path.is_symlink() and not path.exists()
            if (path.is_file() or is_broken_link) and path.suffix.lower() not in _DOCUMENTS:
                files.append(path)
            elif deep and path.is_dir() and not path.is_symlink():
                files += files_in(path, deep=True)
    return files


def singly(entries: Entries) -> Iterator[Entry]:
    """The start of each batch as single entries, and all other entries as they are."""
    for entry in entries:
        yield from [entry] if isinstance(entry, Entry) else entry.select(slice(_LOOKED_AT)).entries()


def _look_at(path: Path, input_format: str | None, unit: str | None) -> Member:
    member, source = Member(path), None
    try:
        source = Source(path)
        member.size = source.size or 0
        reader = recognise(source, lambda text: None, input_format, unit)
        member.format, member.time_of_day = reader.format, reader.time_of_day
        formless = reader.format in (RAW, TEXT) and input_format is None
        member.known = not formless or bool(detect([Chunk(None, source.head)]))
        for entry in islice(singly(reader.entries()), 1 if formless else _LOOKED_AT):
            member.start = entry.time if member.start is None else member.start
            if isinstance(entry, Chunk | BusFrame):
                member.sides.add("host" if isinstance(entry, Chunk) else "can")
            elif isinstance(entry, Note) and isinstance(sides := entry.details.get("sides"), list):
                member.sides.update(map(str, sides))
    except InputError as error:
        if not member.sides:  # or else it is damaged further on, and is read up to there
            member.error, member.known = str(error), False
    finally:
        if source:
            source.close()
    if member.format == TEXT and not member.known:
        member.error = f"{path} is text in no known log format"
    return member


def neighbours(path: Path) -> tuple[Path | None, Path | None]:
    """The files before and after one that is named as in a rotation. If the one before is missing, an earlier one."""
    found = _NUMBERED.fullmatch(str(path))
    if found is None:
        return None, None
    number = int(found[2])
    before, after = (Path(f"{found[1]}_{number + step:05}{found[3]}") for step in (-1, 1))
    if not before.is_file():
        named = filter(None, (_NUMBERED.fullmatch(str(other)) for other in path.parent.iterdir()))
        earlier = [
            Path(other[0])
            for other in named
            if other.group(1, 3) == found.group(1, 3) and int(other[2]) < number
        ]
        before = max(earlier, key=natural, default=before)
    return before if before.is_file() else None, after if after.is_file() else None


def in_context(path: Path) -> Path | list[Member]:
    """A recording of a rotation with its neighbours, so that a frame is read with the file that it starts in.

    A file that is missing from the rotation is then a fault of the one after it.
    """
    before, after = neighbours(path)
    if not (before or after) or not (own := _look_at(path, None, None)).rotation or own.error:
        return path
    members = [
        own if p is path else replace(_look_at(p, None, None), context=True)
        for p in (before, path, after)
        if p
    ]
    members = [member for member in members if member.rotation and not member.error]
    follows_gap = (own.steps_from(members[0]) or 0) > 1
    return members if follows_gap or any("host" in member.sides for member in members) else path


def is_log(path: Path) -> bool:
    return path.suffix.lower() not in _DOCUMENTS and _look_at(path, None, None).known


def _endings(path: Path) -> set[str]:
    """``bus.log.2.gz`` and ``bus.log.aa`` share one with ``bus.log``; ``xaa`` and ``xab`` share the empty one."""
    words = (suffix.lower() for suffix in path.suffixes if not suffix[1:].isdecimal())
    return {word for word in words if word not in COMPRESSED} or {""}


def _in_order(members: list[Member]) -> list[Member]:
    """By their first times if those are dates, and else as they are. A rotation's numbers overrule its clock."""
    if all(member.rotation for member in members):
        members = sorted(members, key=lambda member: natural(member.path))
    if not all(member.dated or member.start is None for member in members):
        return members
    times = [members[0].start or 0.0]
    for before, member in pairwise(members):
        follows = member.start is None or (member.steps_from(before) or 0) > 0
        times.append(max(times[-1], member.start or 0.0) if follows else member.start or 0.0)
    return [members[number] for number in sorted(range(len(members)), key=times.__getitem__)]


def survey(
    names: Iterable[str | os.PathLike[str]], notify: Notify, input_format: str | None, unit: str | None
) -> list[Member]:
    """The files to read, in order. A foreign file is refused if it is named, and left out if its folder is.

    A file is foreign if neither its content nor the ending of its name is that of the logs beside it.
    """
    paths: dict[Path, tuple[Path, bool]] = {}
    given = list(map(Path, names))
    for name in given:
        if not (name.is_dir() or name.is_file()):
            why = "only files and folders can be read together" if name.exists() else "there is no such file"
            raise InputError(f"cannot read {name}: {why}")
        for path in files_in(name) if name.is_dir() else [name]:
            if path.resolve() in paths:
                raise InputError(f"{path} is named twice; its traffic would count twice")
            paths[path.resolve()] = path, path is name
    named = {path for path, by_name in paths.values() if by_name}
    empty = {path for path, _ in paths.values() if path.exists() and not path.stat().st_size}
    found = [_look_at(path, input_format, unit) for path, _ in paths.values() if path not in empty]
    logs = [member for member in found if member.known] or [member for member in found if not member.error]
    if not logs:
        why = f": {found[0].error}" if found else ""
        raise InputError(f"there is no capture or log in {described(given)}{why}")
    endings = {ending for member in logs for ending in _endings(member.path)}
    members, foreign = [], []
    for member in found:
        if endings & _endings(member.path) or (member.path in named and not member.error):
            members.append(member)
        elif member.path in named:
            raise InputError(member.error)
        else:
            foreign.append(member.path)
    for why, left in (("empty", sorted(empty)), ("no capture or log", foreign)):
        if left:
            more = f" and {len(left) - _MAX_NAMED} more" if len(left) > _MAX_NAMED else ""
            notify(f"left out as {why}: {', '.join(path.name for path in left[:_MAX_NAMED])}{more}")
    return _in_order(members)


def described(paths: Sequence[Path]) -> str:
    others = len(paths) - 1
    return f"{paths[0]} and {others} more" if others > 1 else " and ".join(map(str, paths))


def by_side(members: list[Member]) -> list[list[Member]]:
    """For `audit`: the files of the bus apart from the others, if there are both. A rotation stays together."""
    sides: dict[str, set[str]] = {}
    sets = [member.rotation[0] if member.rotation else str(member.path) for member in members]
    for name, member in zip(sets, members, strict=True):
        sides.setdefault(name, set()).update(member.sides)
    groups: dict[bool, list[Member]] = {}
    on_bus = False
    for name, member in zip(sets, members, strict=True):
        on_bus = sides[name] == {"can"} if member.known else on_bus  # a piece goes with the file before it
        groups.setdefault(on_bus, []).append(member)
    return list(groups.values())
