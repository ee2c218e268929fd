"""Errors that reach the user as a message and an exit status, never as a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager


class CanproofError(Exception):
    """Base of the errors that canproof raises on purpose."""

    exit_status = 2


class InputError(CanproofError):
    """An option, a setting or a file cannot be used."""


class BenchError(CanproofError):
    """A port, a cable or a helper program does not work, so nothing can be said of the unit."""

    exit_status = 3


def reason(error: BaseException) -> str:
    """Say in a few words why a library or system call failed."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


@contextmanager
def on_os_error(kind: type[CanproofError], message: str) -> Iterator[None]:
    """Raise `kind` in place of an OSError in the block, with the system's reason after `message`."""
    try:
        yield
    except OSError as error:
        raise kind(f"{message}: {reason(error)}") from error
