"""The bytes of a file or a pipe, decompressed, read once from start to end."""

import io
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import BinaryIO, cast

from analyzer.errors import InputError, on_os_error, reason

#: How much is read at a time. It keeps the arrays of one step inside the processor's cache.
BLOCK = 1 << 20
#: How much of a file its format is recognised from.
HEAD = 1 << 16
#: The largest packet or block that a binary format may have.
MAX_BLOCK = 16 << 20


class _Counted(io.RawIOBase):
    """Counts what is read from a file, and lets its start be looked at first."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.start = self._unread = file.read(16)
        self.position = len(self.start)

    def readable(self) -> bool:
        return True

    def read(self, size: int = BLOCK) -> bytes:
        if self._unread:
            data, self._unread = self._unread[:size], self._unread[size:]
            return data
        data = self._file.read(size)
        self.position += len(data)
        return data


def _decompressing(raw: _Counted) -> tuple[str, io.BufferedIOBase | None]:
    file = cast("BinaryIO", raw)
    if raw.start.startswith(b"\x1f\x8b\x08"):
        import gzip

        return "gzip", gzip.GzipFile(fileobj=file)
    if raw.start.startswith(b"\xfd7zXZ\0"):
        import lzma

        return "xz", lzma.LZMAFile(file)
    if raw.start.startswith(b"BZh") and raw.start[4:10] == b"1AY&SY":
        import bz2

        return "bzip2", bz2.BZ2File(file)
    return "", None


class Source:
    def __init__(self, file: str | os.PathLike[str] | BinaryIO) -> None:
        self._owned = isinstance(file, str | os.PathLike)
        if isinstance(file, str | os.PathLike):
            self.name = os.fspath(file)
            self._file = _open(Path(file))
        else:
            name = getattr(file, "name", None)
            self.name = (
                "standard input" if name == "<stdin>" else name if isinstance(name, str) else "the input"
            )
            self._file = file
        #: The size on disk, if known; `position` counts toward it.
        self.size = _size(self._file)
        #: Why decompression ended early, if it did.
        self.damage = ""
        self._unread = b""
        try:
            self._raw = _Counted(self._file)
            self.compression, self._packed = _decompressing(self._raw)
            self.head = self._unread = self.read(HEAD)
            if not self.head:
                raise InputError(f"{self.name}: {self.damage}" if self.damage else f"{self.name} is empty")
        except (OSError, InputError) as error:
            self.close()
            if isinstance(error, InputError):
                raise
            raise InputError(f"cannot read {self.name}: {reason(error)}") from error

    @property
    def position(self) -> int:
        return self._raw.position

    def read(self, size: int) -> bytes:
        """`size` bytes, or fewer at the end."""
        data, self._unread = self._unread[:size], self._unread[size:]
        pieces, missing = [data] if data else [], size - len(data)
        while missing and (piece := self._piece(missing)):
            pieces.append(piece)
            missing -= len(piece)
        return b"".join(pieces)

    def tail(self) -> bytes:
        """The last bytes of a plain file on disk that is longer than its head; nothing for any other."""
        if not self.size or self.size <= HEAD or self.compression:
            return b""
        with on_os_error(InputError, f"cannot read {self.name}"):
            position = self._file.tell()
            self._file.seek(self.size - HEAD)
            data = self._file.read(HEAD)
            self._file.seek(position)
        return data

    def blocks(self, scale: int = 1) -> Iterator[bytes]:
        while block := self.read(BLOCK * scale):
            yield block

    def parts(self) -> Iterator["Source"]:
        """For a format with a header in each file: this source, and any that continue it, each when its turn comes."""
        yield self

    @contextmanager
    def copied(self, ending: str) -> Iterator[Path]:
        """A temporary copy, for a format that is not read from start to end. It also serves pipes and gzip."""
        with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            path = Path(folder, f"copy{ending}")
            failing = on_os_error(InputError, f"cannot make a temporary copy of {self.name}")
            with failing, path.open("wb") as copy:
                copy.writelines(self.blocks())
            yield path

    def close(self) -> None:
        if self._owned:
            self._file.close()

    def _piece(self, size: int) -> bytes:
        if self._packed is None:
            with on_os_error(InputError, f"cannot read {self.name}"):
                return self._raw.read(size)
        if not self.damage:
            try:
                return self._packed.read1(size)
            except EOFError:
                self.damage = f"the {self.compression} data is cut short"
            except Exception as error:  # each decompressor has error classes of its own
                self.damage = f"the {self.compression} data is damaged: {reason(error)}"
        return b""


def _open(path: Path) -> BinaryIO:
    if path.is_dir():
        raise InputError(f"cannot read {path}: it is a folder")
    with on_os_error(InputError, f"cannot read {path}"):
        return path.open("rb")


def _size(file: BinaryIO) -> int | None:
    try:
        status = os.fstat(file.fileno())
    except (OSError, AttributeError):
        return None
    return status.st_size if stat.S_ISREG(status.st_mode) else None
