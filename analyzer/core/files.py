"""Writing files so that a failure never leaves half of one, and no input is lost."""

import io
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from analyzer.errors import InputError, reason

#: The documents that this process has read: bench, scenario and settings files, profiles and point tables.
DOCUMENTS_READ: set[Path] = set()


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only once it is complete."""
    try:
        if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
            with path.open("wb") as file:
                yield file
            return
        target = path.resolve()
        draft = target.with_name(f".{target.name}.{os.getpid()}.part")
        try:
            with draft.open("wb") as file:
                yield file
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {path}: {reason(error)}") from error


def require_writable(path: Path) -> None:
    """Refuse a destination now that would otherwise fail only after the work is done."""
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {path.parent} does not exist")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: permission denied")


def require_outputs(outputs: Iterable[Path | None]) -> None:
    """Refuse destinations that cannot be written, or would replace each other or a document that was read."""
    taken: set[object] = set()
    inputs = set(map(_identity, DOCUMENTS_READ))
    for path in filter(None, outputs):
        if str(path) != "-":
            require_writable(path)
        if path.is_file() and _identity(path) in inputs:
            raise InputError(f"{path} is named twice: it is an input, so it cannot be an output too")
        if _identity(path) in taken and not path.is_char_device():
            raise InputError(f"{path} is named twice; each output needs a file of its own")
        taken.add(_identity(path))


def _identity(path: Path) -> object:
    """The same for two names of one file, even on a disk that ignores case."""
    status = path.stat() if path.exists() else None
    return (status.st_dev, status.st_ino) if status and status.st_ino else path.resolve()


class LateFile(io.RawIOBase):
    """Holds what is written until `begin`, so that work which never starts leaves an old file as it is."""

    def __init__(self, path: Path) -> None:
        self._path, self._begun = path, False
        self._file: BinaryIO = io.BytesIO()

    def begin(self) -> None:
        if not self._begun:
            held, self._file, self._begun = self._file, self._path.open("wb", 0), True
            held.seek(0)
            self._file.write(held.read())

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        return self._file.write(data)

    def close(self) -> None:
        super().close()
        self._file.close()
