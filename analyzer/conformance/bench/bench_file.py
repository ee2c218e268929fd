"""The bench: which unit, on which ports, and how its settings are changed."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from analyzer.at.settings_file import FORMAT_VERSION
from analyzer.at.store import load_map
from analyzer.core.document import explain, parse_toml, read_text
from analyzer.devices.catalog import DEVICES, device_named
from analyzer.devices.profile_file import chosen_device
from analyzer.devices.settings import Settings, keys_of
from analyzer.devices.unit import Description
from analyzer.devices.values import IdList, Word
from analyzer.errors import InputError
from analyzer.formats.point_table import with_points
from analyzer.links.bus.opening import Options


def _device(name: object) -> str:
    try:
        return device_named(str(name)).name
    except InputError as error:
        raise ValueError(error) from None


class Bench(BaseModel):
    """The keys of a bench file. Without `host` and `can` it is the built-in emulator."""

    model_config = ConfigDict(frozen=True, extra="forbid", str_strip_whitespace=True)

    device: Annotated[str, BeforeValidator(_device)]
    profile: str | None = None
    host: str | None = None
    can: str | None = None
    can_options: dict[str, Any] = {}
    settings: dict[str, Any] = {}
    configure: Annotated[Literal["fixed", "prompt", "at"] | None, Word] = None
    configure_command: str | None = None
    all_keys: bool = False
    at_map: str | None = None
    timeout_scale: Annotated[float, Field(gt=0, le=1000)] = 1.0
    unrelated_traffic: bool | IdList = False
    retune: bool = False
    unknown: list[str] = []
    faults: list[str] = []
    variants: list[str] = []
    timing: Annotated[Literal["instant", "real"], Word] = "instant"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        device = device_named(self.device)
        if (self.host is None) != (self.can is None) and not (self.host and device.has("commands")):
            raise ValueError("a unit is tested through both its ports: give host and can, or neither")
        if self.configure and self.configure_command:
            raise ValueError(f"choose between configure = {self.configure} and a configure command")
        if self.configure == "at" and device.modes and not device.has("at"):
            raise ValueError(
                f"the {self.device} has no AT commands; choose configure = prompt or a configure command"
            )
        if self.host is not None and (self.faults or self.variants or self.timing != "instant"):
            raise ValueError(
                "faults, variants and timing are for the built-in emulator, not for a unit on ports"
            )
        if self.host is None and (self.configure_command or self.configure == "prompt"):
            raise ValueError("the built-in emulator takes no prompt or configure command; give host and can")
        return self

    @classmethod
    def of(cls, **values: object) -> Self:
        """Raises InputError, naming the key."""
        if isinstance(path := values.get("profile"), str | Path):
            device = str(values["device"]) if "device" in values else None
            values |= {"device": chosen_device(device, path), "profile": str(path)}
        if isinstance(settings := values.get("settings"), dict):
            values["settings"] = with_points(settings)
        try:
            bench = cls.model_validate(values)
        except ValidationError as error:
            raise InputError(explain(error.errors(), cls.model_fields)) from None
        load_map(
            bench.declared().profile, bench.at_map
        )  # a mistake in either shows before any port is opened
        return bench

    @classmethod
    def load(cls, path: str | Path, **overrides: Any) -> Self:
        """Read a bench file. `overrides` replace its keys, and add to its tables."""
        path = Path(path)
        values = parse_toml(path, read_text(path), FORMAT_VERSION)
        if "spy://" in str([values.get(key) for key in ("host", "can", "can_options")]).lower():
            raise InputError(f"{path}: a spy:// port can overwrite a file, so give it on the command line")
        if overrides.keys() & {"configure", "configure_command"}:
            values |= {"configure": None, "configure_command": None}
        for key in ("at_map", "profile"):
            if isinstance(values.get(key), str):
                values[key] = str(path.parent / values[key])
        if isinstance(values.get("settings"), dict):
            values["settings"] = with_points(values["settings"], path.parent)
        for key, value in overrides.items():
            both = isinstance(value, dict) and isinstance(values.get(key), dict)
            values[key] = values[key] | value if both else value
        try:
            return cls.of(**values)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    @property
    def emulated(self) -> bool:
        return self.host is None

    @property
    def host_only(self) -> bool:
        """Whether it is an adapter with no CAN interface, which can be tested only in its loopback mode."""
        return self.host is not None and self.can is None

    @property
    def instant(self) -> bool:
        """Whether the unit is the built-in emulator with a bus that takes no time and needs no acknowledgements."""
        return self.emulated and self.timing == "instant"

    def declared_values(self) -> dict[str, Any]:
        """What the user said of the unit. It shares the bus, and so the bit rates, with the CAN interface."""
        known, rates = keys_of(device_named(self.device)), Options(self.can_options).rates
        return {key: rate for key, rate in rates.items() if key in known} | self.settings

    def declared(self) -> Settings:
        return Description(self.device, values=self.declared_values(), host=self.host).resolve().settings


def benches_for(bench_file: Path | None, given: dict[str, Any]) -> list[Bench]:
    """The bench that a user's options describe, or without a device one for each built-in emulator."""
    if bench_file:
        return [Bench.load(bench_file, **given)]
    if given.keys() & {"device", "profile"}:
        return [Bench.of(**given)]
    if given.keys() & {"host", "can", "faults", "variants"}:
        raise InputError(f"name the device that these options are for: {', '.join(DEVICES)}")
    settings, known = given.get("settings", {}), {key for d in DEVICES.values() for key in keys_of(d)}
    benches = []
    for name, device in DEVICES.items():
        own = {key: value for key, value in settings.items() if key in keys_of(device) or key not in known}
        try:
            benches.append(Bench.of(**given | {"settings": own}, device=name))
        except InputError:
            if device.manual:  # one of which we know less is left out, as when it lacks the mode asked for
                raise
    return benches
