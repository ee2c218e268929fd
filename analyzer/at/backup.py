"""A unit's settings, kept on disk for as long as a run has them changed, so that a power cut loses nothing."""

import os
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path

from analyzer.at.settings_file import render
from analyzer.errors import BenchError


def _folders() -> list[Path]:
    """Where the file goes, in order of preference. A temporary folder may not outlive a power cut."""
    folders = []
    for folder in (Path.cwd, Path.home, lambda: Path(tempfile.gettempdir())):
        with suppress(OSError, RuntimeError):
            folders.append(folder())
    return folders


class Backup:
    """A settings file that ``canproof at --apply`` takes. `reach` holds that command's options for the unit."""

    def __init__(
        self, device: str, values: Mapping[str, object], reach: str, warn: Callable[[str], None]
    ) -> None:
        self._reach = reach
        stem = f"canproof-{device}-settings-"
        for folder in _folders():
            with suppress(OSError):
                earlier = sorted(folder.glob(f"{stem}*.toml"))
                self.path = _create(folder / (stem + time.strftime("%Y%m%d-%H%M%S")), render(device, values))
                if earlier:
                    warn(
                        f"a run that did not put its unit back, or is still going, saved its settings in {earlier[0]}"
                    )
                return
        raise BenchError(
            "the unit's settings cannot be saved in this folder or any other, so nothing was changed"
        )

    @property
    def advice(self) -> str:
        return f'The settings that it had are in {self.path}. Run: canproof at {self._reach} --apply "{self.path}"'

    def discard(self) -> None:
        """The unit has its settings again."""
        with suppress(OSError):
            self.path.unlink()


def _create(stem: Path, text: str) -> Path:
    """Write a new file through to the disk. An earlier run's file may be the only copy, so none is replaced."""
    for number in count(1):
        path = stem.with_name(f"{stem.name}{f'-{number}' if number > 1 else ''}.toml")
        with suppress(FileExistsError), path.open("x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
            break
    with suppress(OSError):  # the name is the folder's to keep; Windows cannot open a folder, and need not
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    return path
