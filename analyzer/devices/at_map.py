"""The map between settings and AT commands. at_commands.toml has the data and describes its form."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.resources import files
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, Field

from analyzer.core.text import choices
from analyzer.devices.catalog import DEVICES
from analyzer.devices.profile import Profile
from analyzer.devices.settings import keys_of

FORMAT_VERSION = 1
#: How a unit gives a bit rate that was set as a bit timing. It takes no command of this form.
CUSTOM_RATE = re.compile(r"custom ?\((\d{1,4}(?:\.\d+)?) ?([km])\)", re.IGNORECASE)


class AtField(BaseModel, frozen=True, extra="forbid"):
    setting: str
    form: Literal["number", "hex", "kbit", "flag", "text", "list"] = "number"
    words: dict[str, Any] = {}

    def encode(self, value: Any) -> str:
        if self.words:
            return list(self.words)[list(self.words.values()).index(value)]
        match self.form:
            case "hex":
                return f"{value:X}"
            case "kbit":
                return f"custom({value / 1000:.2f}K)" if value % 1000 else str(value // 1000)
            case "list":
                return ",".join(value)
        return str(int(value) if self.form == "flag" else value)

    def decode(self, text: str) -> object:
        words = {"0": False, "1": True} if self.form == "flag" else self.words
        if words:
            return {word.upper(): value for word, value in words.items()}[text.upper()]
        if self.form in ("text", "list"):
            return text if self.form == "text" else [item for item in text.split(",") if item]
        if self.form == "kbit" and (custom := CUSTOM_RATE.fullmatch(text)):
            return round(float(custom[1]) * (1000 if custom[2] in "Kk" else 1e6))
        if not re.fullmatch("[0-9A-Fa-f]+", text):
            raise ValueError(text)
        return int(text, 16) if self.form == "hex" else int(text) * (1000 if self.form == "kbit" else 1)


def _device(name: str) -> str:
    if name not in (known := [profile.name for profile in DEVICES.values() if profile.has("at")]):
        raise ValueError(choices(name, known))
    return name


class AtCommand(BaseModel, frozen=True, extra="forbid"):
    name: Annotated[str, Field(pattern=r"^[A-Z][A-Z0-9]*$")]
    device: Annotated[str, AfterValidator(_device)] | None = None
    grade: Literal["documented", "reported", "open"]
    fields: Annotated[list[AtField], Field(min_length=1)]

    def is_for(self, device: Profile) -> bool:
        return self.device in (None, device.name, device.like)


@cache
def built_in() -> tuple[AtCommand, ...]:
    table = tomllib.loads(files(__package__).joinpath("at_commands.toml").read_text(encoding="utf-8"))
    return tuple(AtCommand.model_validate(entry) for entry in table["command"])


class AtMap:
    """One device's commands. A user's entry graded "open" takes its command out of use."""

    def __init__(self, device: Profile, overrides: Iterable[AtCommand] = ()) -> None:
        own = [command for command in overrides if command.is_for(device)]
        replaced = {command.name for command in own}
        self._forms: dict[str, list[AtCommand]] = {}
        for command in [*(c for c in built_in() if c.name not in replaced), *own]:
            has_settings = all(field.setting in keys_of(device) for field in command.fields)
            if command.is_for(device) and has_settings and command.grade != "open":
                self._forms.setdefault(command.name, []).append(command)

    @property
    def names(self) -> list[str]:
        return list(self._forms)

    def encode(self, name: str, values: Mapping[str, object]) -> str:
        """The arguments that set `values`. Raises ValueError if the command has no word for one."""
        for command in self._forms[name]:
            try:
                return ",".join(field.encode(values[field.setting]) for field in command.fields)
            except (ValueError, TypeError):
                continue
        raise ValueError(f"AT+{name} cannot express these settings")

    def decode(self, name: str, arguments: str) -> dict[str, object]:
        """The settings in a command's arguments. Raises ValueError if they are of no known form."""
        for command in self._forms[name]:
            parts = arguments.split(",", len(command.fields) - 1 if command.fields[-1].form == "list" else -1)
            try:
                return {
                    f.setting: f.decode(part.strip()) for f, part in zip(command.fields, parts, strict=True)
                }
            except (ValueError, KeyError):
                continue
        raise ValueError(f"{arguments!r} is not of a form known for AT+{name}")
