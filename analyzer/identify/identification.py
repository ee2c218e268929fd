"""Joins what the wire shows with what the unit says over AT, and names the device."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from analyzer.at.client import AtClient, Channel, NoAnswer
from analyzer.at.store import Store
from analyzer.devices.addresses import address_of, at_device, host_side, implied_by
from analyzer.devices.at_map import AtMap
from analyzer.devices.catalog import BUILT_IN
from analyzer.devices.profile import Profile
from analyzer.devices.settings import Settings, Use, keys_for, keys_of, spell
from analyzer.errors import BenchError, InputError
from analyzer.identify.prober import Prober, SerialChannel
from analyzer.identify.survey import Survey
from analyzer.links import BusSettings, open_host
from analyzer.links.bus.opening import Options
from analyzer.links.ports import Ports

FORMAT_VERSION = 1
#: The settings that are looked for, where the device has them.
_SOUGHT = (*keys_for(Use.COMMON | Use.CONVERSION), "bitrate", "data_bitrate", "baud")


@dataclass(frozen=True)
class Identification:
    device: str
    #: What was measured or read.
    settings: dict[str, Any]
    #: The likeliest values of those `unknown` settings that have one.
    assumed: dict[str, Any]
    #: The settings that matter and could not be told.
    unknown: list[str]
    at: bool
    remarks: list[str]

    def as_json(self) -> dict[str, Any]:
        return {"format": FORMAT_VERSION, **vars(self)}


def identify(
    host: str,
    can: str,
    can_options: Mapping[str, object],
    values: Mapping[str, object],
    shared: bool = False,
    scale: float = 1.0,
    say: Callable[[str], None] = lambda text: None,
) -> Identification:
    """`values` are what the user knows of the rates and of the way into AT mode. With `shared`, others may send."""
    converter, side = at_device(host), host_side(host)
    if others := values.keys() - {"bitrate", *keys_for(Use.AT_ACCESS)}:
        raise InputError(f"--set only says how to reach the unit; {min(others)} is what identify finds out")
    given: dict[str, Any] = {"bitrate": rate} if (rate := Options(can_options).rates.get("bitrate")) else {}
    unlimited = replace(converter, limits={})  # the baud rate may be an adapter's
    given |= {key: Settings.spelling(unlimited, key, value) for key, value in values.items()}
    if shared and "bitrate" not in given:
        raise InputError(
            "a wrong bit rate would disturb the other nodes, so give theirs with --set bitrate=N"
        )
    line = {
        key: given.get(key, Settings.model_fields[key].default) for key in ("baud", "parity", "stop_bits")
    }
    bus = BusSettings(given.get("bitrate") or converter.defaults["bitrate"], assumed="bitrate" not in given)
    stored = _over_network(host, AtMap(converter), given, scale) if side == "network" else None
    if stored and "bitrate" not in given:
        bus = BusSettings(int(str(stored.get("bitrate", bus.bitrate))), assumed=True)
    with Ports().open(host, line, can, can_options, bus) as ports:
        ports.start()
        prober = Prober(ports, dict(line), shared, scale)
        survey = Survey(
            prober, {key: given[key] for key in ("bitrate", "baud") if key in given}, say, bus.bitrate
        )
        survey.run(greet=host.startswith("udp://"))
        if side == "serial" and "format" not in survey.measured:
            stored = _stored(SerialChannel(ports), AtMap(converter), None, scale)
            if "packet_length" not in (stored or {}):
                survey.measure_packet_length()
    return _concluded(side, survey, stored, given | (implied_by(host) if side == "network" else {}))


def stored_settings(
    ports: Ports, host: str, declared: Settings, commands: AtMap, scale: float
) -> dict[str, Any]:
    """Those of a known converter's settings that it gives over AT and that could show on the wire."""
    if not declared.has("at"):
        return {}
    if declared.has("network"):
        stored = _over_network(host, commands, declared.as_json(), scale)
    else:
        stored = _stored(SerialChannel(ports), commands, None, scale)
    return {key: value for key, value in (stored or {}).items() if key in _SOUGHT and key != "socket_a"}


def _over_network(
    host: str, commands: AtMap, given: Mapping[str, Any], scale: float
) -> dict[str, object] | None:
    if host.startswith("tcp-listen://"):  # which is our own address
        return None
    port, keyword = (given.get(key, Settings.model_fields[key].default) for key in ("at_port", "at_keyword"))
    with suppress(BenchError), open_host(f"udp://{address_of(host)[0]}:{port}") as link:
        return _stored(link, commands, keyword, scale)
    return None


def _stored(channel: Channel, commands: AtMap, keyword: str | None, scale: float) -> dict[str, object] | None:
    """The settings that the unit gives over AT, or None if it does not answer. Only queries are sent."""
    client = AtClient(channel, keyword, scale)
    with suppress(NoAnswer), client.command_mode():
        store = Store(client, commands)
        return store.values(store.snapshot())
    return None


def _concluded(
    side: str, survey: Survey, stored: Mapping[str, object] | None, given: Mapping[str, Any]
) -> Identification:
    read = {key: value for key, value in (stored or {}).items() if key in _SOUGHT}
    remarks = [
        f"the unit runs with {spell(key, value)} and has stored {spell(key, read[key])}, which a restart applies"
        for key, value in survey.measured.items()
        if read.get(key, value) != value
    ]
    known = {**given, **read, **survey.measured}
    same_mode = survey.likeliest.get("mode") == known.get("mode", survey.likeliest.get("mode"))
    assumed = {key: value for key, value in survey.likeliest.items() if key not in known and same_mode}
    values = assumed | known
    # The device that has the least, of those that could do all that was seen.
    fitting = [
        profile for profile in BUILT_IN.values() if _could_be(profile, side, values, stored is not None)
    ]
    if not fitting:
        raise BenchError(f"no known device has {' '.join(spell(*item) for item in values.items())}")
    profile = min(fitting, key=lambda profile: len(profile.capabilities))
    remarks += [
        f"a {other.title} that does not answer AT would look the same"
        for other in fitting
        if other is not profile
    ]
    own = keys_of(profile)
    settings = Settings.of(profile, {key: value for key, value in values.items() if key in own})
    matter = [key for key in settings.in_effect() if key in _SOUGHT]
    matter += [key for key in ("direction", "filter", "packet_length") if key in own and key not in matter]
    matter += ["filter_ids"] if settings.filter == "list" else []
    order = [key for key in own if key in known and (key in matter or key in given) and key != "gateway"]
    return Identification(
        profile.name,
        {key: known[key] for key in order},
        {key: value for key, value in assumed.items() if key in matter},
        [key for key in matter if key not in known],
        stored is not None,
        remarks,
    )


def _could_be(profile: Profile, side: str, values: Mapping[str, Any], at: bool) -> bool:
    """A setting that a device lacks must have been seen at the value that makes no difference."""
    own = keys_of(profile)
    if not profile.has(side) or (at and not profile.has("at")) or ("format" in values) != ("format" in own):
        return False
    lacking = values.keys() - own - {"at_port", "at_keyword"}
    with suppress(InputError):
        Settings.of(profile, {key: value for key, value in values.items() if key in own})
        return all(values[key] == Settings.model_fields[key].default for key in lacking)
    return False
