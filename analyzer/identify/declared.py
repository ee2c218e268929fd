"""Measures for `check` what the user did not declare, and catches a declaration that is wrong.

A converter whose settings are fixed is surveyed before the first scenario. Any other unit gets its settings from
us, so only its baud and bit rate are looked for, and only once nothing has crossed it at the assumed ones.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from analyzer.at.store import load_map
from analyzer.conformance import Bench, Session
from analyzer.conformance.bench.configure import NothingCrosses
from analyzer.conformance.language import markers
from analyzer.devices.settings import Settings, Use, keys_for, keys_of, spell
from analyzer.errors import BenchError, InputError
from analyzer.identify.identification import stored_settings
from analyzer.identify.prober import Prober
from analyzer.identify.survey import Survey
from analyzer.links import BusSettings
from analyzer.links.ports import Ports
from dissectors.framings.usbcan import ADAPTER_BAUDS

RATES = ("bitrate", "baud")
Values = dict[str, Any]


def benches_to_try(bench: Bench, warn: Callable[[str], None]) -> Iterator[Bench]:
    """The bench with what was measured; and then, if nothing crossed that one, the bench at the unit's true rates.

    Raises BenchError if a declared setting is not the unit's.
    """
    declared = bench.declared()
    fixed = bench.configure in (None, "fixed") and not bench.configure_command
    if bench.emulated:
        yield bench
    elif fixed and len(declared.profile.modes) > 1 and markers.open_ways(declared):
        yield _completed(bench, _settings(bench, warn), warn)
    else:
        yield bench
        if rates := _baud_in_loopback(bench) if bench.host_only else _rates(bench):
            yield _completed(bench, rates, warn)


def _completed(bench: Bench, found: Values, warn: Callable[[str], None]) -> Bench:
    """The bench with these settings declared. A `packet_length` of None is one that could not be measured."""
    assumed, unknown = bench.declared().as_json(), [key for key, value in found.items() if value is None]
    news = {key: value for key, value in found.items() if value is not None and value != assumed[key]}
    completed = bench.model_copy(
        update={"settings": bench.settings | news, "unknown": bench.unknown + unknown}
    )
    try:
        completed.declared()
    except InputError as error:
        raise BenchError(
            f"the unit acts as if it had {_spelt(news)}, which a {bench.device} cannot: {error}"
        ) from None
    if news:
        warn(
            f"the unit is tested with {_spelt(news)}, as measured. If it should be set otherwise, say so with --set"
        )
    return completed


def _spelt(values: Mapping[str, object], between: str = " ") -> str:
    return between.join(spell(key, value) for key, value in values.items())


def _open(bench: Bench) -> Ports:
    declared = bench.declared()
    bus = BusSettings(declared.bitrate, assumed="bitrate" not in bench.declared_values())
    return Ports().open(str(bench.host), _line(declared), bench.can, bench.can_options, bus)


def _line(declared: Settings) -> Values:
    return {"baud": declared.baud, **declared.serial_line()}


def _survey(bench: Bench, ports: Ports) -> Survey:
    """One that keeps to the declared rates, and to the assumed ones where a search would be harmful or in vain."""
    declared, named = bench.declared(), bench.declared_values()
    searchable = declared.direction != "to-can" and declared.filter != "list"
    given = {key: getattr(declared, key) for key in RATES if key in named or not searchable}
    given |= {"bitrate": declared.bitrate} if bench.unrelated_traffic else {}
    prober = Prober(ports, _line(declared), bool(bench.unrelated_traffic), bench.timeout_scale)
    return Survey(prober, given, lambda text: None, declared.bitrate, expected=declared)


def _rates(bench: Bench) -> Values:
    """The rates that were left out, if the unit answers at others than the assumed ones."""
    declared = bench.declared()
    # The adapter is given its bit rate, so the one that it has now only serves to find the baud rate.
    sought = {"baud"} if declared.has("commands") else set(RATES) & set(keys_of(declared.profile))
    if not sought - bench.declared_values().keys():
        return {}
    with suppress(BenchError), _open(bench) as ports:
        ports.start()
        found = _survey(bench, ports).find_rates()
        return {key: rate for key, rate in found.items() if key in sought and rate != getattr(declared, key)}
    return {}


def _baud_in_loopback(bench: Bench) -> Values:
    assumed = bench.declared().baud
    for baud in (
        () if "baud" in bench.settings else (baud for baud in ADAPTER_BAUDS.values() if baud != assumed)
    ):
        other = bench.model_copy(update={"settings": bench.settings | {"baud": baud}})
        with suppress(NothingCrosses), Session(other, warn=lambda text: None) as session:
            session.prove(other.declared().replace(can_mode="loopback-silent"))
            return {"baud": baud}
    return {}


def _settings(bench: Bench, warn: Callable[[str], None]) -> Values:
    """The settings that were left out, as far as they can be told. Raises BenchError if a declared one is wrong."""
    named = bench.declared_values().keys()
    declared = {key: value for key, value in bench.declared().as_json().items() if key in named}
    wire, stored = _measure(bench)
    # A pty or a virtual bus works at any rate, so a stored one that differs means nothing.
    claimed = {key: value for key, value in stored.items() if key not in keys_for(Use.LINE)} | declared
    if wrong := _contradicted(claimed, wire):
        wire = _measure(bench)[
            0
        ]  # a frame that is lost at the wrong moment looks like a setting, but not twice
        wrong = {key: value for key, value in _contradicted(claimed, wire).items() if key in wrong}
    if wrong:
        said, declare = {key: claimed[key] for key in wrong}, f"--set {_spelt(wrong, ' --set ')}"
        if said.items() <= stored.items():
            advice = (
                f"which it has stored. Restart it; if that changes nothing, it is faulty, or needs {declare}"
            )
        else:
            advice = f"which was declared. If it is set so, say {declare}; if it is not, it is faulty"
        raise BenchError(f"the unit acts as if it had {_spelt(wrong)}, not {_spelt(said)}, {advice}.")
    if not wire:
        warn(
            "the unit's settings could not be measured, so those that were not declared are taken to be the factory's"
        )
        return {}
    if wire.get("direction", "both") != "both" and stored.get("direction") != wire["direction"]:
        del wire["direction"]  # a broken wire looks the same, and must not pass
    found = stored | wire
    if found.get("filter") == "list" and "filter_ids" not in {*named, *found}:
        raise BenchError(
            "the unit has a list of IDs for a filter, and such a list cannot be measured. "
            "Declare it with --set filter=list --set filter_ids=ID,ID..."
        )
    return {key: value for key, value in found.items() if key not in named}


def _contradicted(claimed: Values, wire: Values) -> Values:
    """What the wire shows in place of these settings. Under another mode, the rest is beside the point."""
    wrong = {key: value for key, value in wire.items() if value not in (None, claimed.get(key, value))}
    return {"mode": wrong["mode"]} if "mode" in wrong else wrong


def _measure(bench: Bench) -> tuple[Values, Values]:
    """What the wire shows, and what the unit says over AT. Both are empty if nothing known crosses it."""
    declared, host, own = bench.declared(), str(bench.host), keys_of(bench.declared().profile)
    with _open(bench) as ports:
        ports.start()
        survey = _survey(bench, ports)
        try:
            survey.run(greet=host.startswith("udp://"))
        except BenchError:  # the check of the ports that follows has better advice
            return {}, {}
        stored = stored_settings(
            ports, host, declared, load_map(declared.profile, bench.at_map), bench.timeout_scale
        )
        wire: Values = dict(survey.measured)
        if "direction" in stored and survey.likeliest.get("direction") == stored["direction"]:
            wire["direction"] = stored["direction"]
        if "packet_length" in stored:
            wire["packet_length"] = stored["packet_length"]
        elif "packet_length" in own:
            lengths = survey.measure_packet_length()
            wire["packet_length"] = (
                declared.packet_length if declared.packet_length in lengths else max(lengths, default=None)
            )
    if declared.filter == "list" and survey.passed_ids:
        if survey.passed_ids <= set(declared.filter_ids):
            wire["filter"] = "list"
        elif wire.get("filter") == "list":
            raise BenchError(
                f"the unit's filter passes ID {min(survey.passed_ids)}, which filter_ids does not list"
            )
    return {key: value for key, value in wire.items() if key in own}, stored
