"""A quirk wraps methods of one device model, so the sound models know nothing of faults."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from dissectors import Frame


class Patch(NamedTuple):
    """While the unit's settings have the values in `when`, ``wrapper(unit, method, ...)`` stands in."""

    method: str
    wrapper: Callable[..., Any]
    when: dict[str, object]

    def install(self, unit: Any) -> None:
        original = getattr(unit, self.method)

        def patched(*arguments: Any) -> Any:
            if all(getattr(unit.settings, key) == value for key, value in self.when.items()):
                return self.wrapper(unit, original, *arguments)
            return original(*arguments)

        setattr(unit, self.method, patched)


class Quirk:
    """`shown_by` is the scenario group that shows it, or GROUP/NAME. A `strict` fault breaks only a reported fact."""

    def __init__(self, name: str, shown_by: str, summary: str, *patches: Patch, strict: bool = False) -> None:
        self.name, self.shown_by, self.summary, self.strict = name, shown_by, summary, strict
        self.group = shown_by.partition("/")[0]
        self._patches = patches

    def reported(self) -> "Quirk":
        """The same fault, for a device of which the fact that it breaks is only reported."""
        return Quirk(self.name, self.shown_by, self.summary, *self._patches, strict=True)

    def install(self, unit: Any) -> None:
        for patch in self._patches:
            patch.install(unit)


def around(method: str, wrapper: Callable[..., Any], **when: object) -> Patch:
    return Patch(method, wrapper, when)


def result(method: str, change: Callable[[Any, Any], Any], **when: object) -> Patch:
    """``change(result, argument)`` replaces what a method of one argument returns."""
    return Patch(method, lambda unit, call, argument: change(call(argument), argument), when)


def argument(method: str, change: Callable[[Any], Any], **when: object) -> Patch:
    """`change` gives a method another argument, a list of them for several calls, or None for no call."""

    def wrapper(unit: Any, call: Callable[[Any], None], value: Any) -> None:
        changed = change(value)
        for each in [] if changed is None else changed if isinstance(changed, list) else [changed]:
            call(each)

    return Patch(method, wrapper, when)


def sent(change: Callable[[Frame], Any], **when: object) -> Patch:
    """Changes frames on their way to the bus."""
    return argument("to_can", change, **when)


def received(change: Callable[[Frame], Any], **when: object) -> Patch:
    """Changes frames as they come from the bus."""
    return argument("from_can", change, **when)


def written(change: Callable[[bytes], Any], **when: object) -> Patch:
    """Changes each frame's bytes on their way to the host."""
    return argument("to_host", lambda data: change(data) if data else None, **when)


def misread(change: Callable[[Any], dict[str, object]]) -> Patch:
    """The unit applies other settings than it was given."""
    return argument("configure", lambda settings: settings.model_copy(update=change(settings)))


def every(count: int, method: str, change: Callable[[Any], Any], **when: object) -> Patch:
    """Like `argument`, but on every `count`-th call only."""

    def wrapper(unit: Any, call: Callable[[Any], None], value: Any) -> None:
        unit.calls = getattr(unit, "calls", 0) + 1
        argument(method, change if unit.calls % count == 0 else lambda same: same).wrapper(unit, call, value)

    return Patch(method, wrapper, when)


def later(method: str, delay: float, *, again: bool = False, **when: object) -> Patch:
    """Delays output, or repeats it after a delay."""

    def wrapper(unit: Any, call: Callable[[Any], None], value: Any) -> None:
        if again:
            call(value)
        unit.after(object(), delay, lambda: call(value))

    return Patch(method, wrapper, when)


def without_id_bit(bit: int) -> Callable[[Frame], Frame]:
    return lambda frame: replace(frame, id=frame.id & ~(1 << bit))


def with_data(change: Callable[[bytes], bytes]) -> Callable[[Frame], Frame]:
    return lambda frame: replace(frame, data=change(frame.data))


def poke(data: bytes, at: int, value: int) -> bytes:
    changed = bytearray(data)
    changed[at] = value & 0xFF
    return bytes(changed)
