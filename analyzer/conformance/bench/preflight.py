"""Tells a broken bench from a broken unit, so that a loose cable never reads as a page of failures."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

from analyzer.conformance.bench.configure import NothingCrosses, Unsupported
from analyzer.conformance.bench.rig import Echo, Rig
from analyzer.conformance.language import markers
from analyzer.conformance.language.scenario import adapted
from analyzer.conformance.language.steps import Way
from analyzer.devices.framings import settings_for
from analyzer.devices.settings import Settings, keys_of, neutral_values
from analyzer.errors import BenchError, InputError
from analyzer.links import BusSettings
from analyzer.links.serial_errors import holders
from dissectors import Frame

#: Seconds to listen for other nodes before the first scenario; the longer time is for learning their IDs.
FIRST_LISTEN, LONGER_LISTEN = 0.3, 1.5
#: The framings in which a marker is likeliest to pass.
SIMPLEST = ("usbcan-variable", "usbcan-fixed", "transparent", "standard")
ECHO = "all that is written to the host port comes back. If it is a 2-wire RS-485 adapter, turn its echo off."


def _fallbacks(rig: Rig) -> Iterator[Settings]:
    """Other settings to try, since a unit may be broken in one mode and prove the ports in another."""
    declared = rig.declared
    yield declared
    plain = neutral_values(declared.profile) | {"fd": False, "direction": "both", "filter": "off"}
    simplest = [framing for framing in declared.profile.framings if framing in SIMPLEST]
    for framing in simplest or declared.profile.framings[:1]:
        values = plain | settings_for(framing)
        yield adapted(
            declared, {key: [values[key]] for key in keys_of(declared.profile) if key in values}, {}
        )


def prove_ports(rig: Rig, first: Settings) -> None:
    """Raise BenchError, with advice, unless data is seen to cross the unit. Unsupported if it takes no settings."""
    best: dict[Way, Echo] = {}
    refusal, listened = None, rig.bench.emulated
    for settings in dict.fromkeys([first, *(_fallbacks(rig) if rig.configurator.automatic else ())]):
        try:
            rig.apply(settings)
        except Unsupported as error:
            refusal = refusal or error
            continue
        if not listened and markers.open_ways(settings):
            _listen_for_others(rig)
            listened = True
        rig.greet()
        if _hears_itself(rig):
            if rig.configurator.automatic and settings.framing.startswith("transparent"):
                continue  # the unit may be the one that echoes; a mode that drops junk will tell
            raise BenchError(ECHO)
        if Way.TO_HOST in rig.working and Way.TO_CAN in rig.echoes and not rig.echoes[Way.TO_CAN].good:
            rig.echoes[Way.TO_CAN] = rig.realign(Way.TO_CAN)  # another program may have left half a frame
        for way, echo in rig.echoes.items():
            best[way] = max(
                echo, best.get(way, echo), key=lambda e: (e.good, e.recognisable, e.anything_came)
            )
        if any(echo.recognisable for echo in best.values()) and all(
            echo.anything_came for echo in best.values()
        ):
            break
    else:
        if refusal and not best:
            raise refusal
        if not best:
            _prove_without_markers(rig)
            return
        if not any(echo.recognisable and not echo.good for echo in best.values()):
            if not rig.configurator.automatic and any(echo.anything_came for echo in best.values()):
                refuse_other_mode(rig)
            raise NothingCrosses(_advice(rig, best))
    if not rig.configurator.automatic:
        refuse_other_mode(rig)


def loops_back(rig: Rig) -> bool:
    """Whether an adapter that was put in loopback hands back a frame, right or wrong."""
    wire, stimulus = rig.wire, markers.to_can(rig.wire.settings, 0).stimulus
    assert isinstance(stimulus, bytes)
    for nudge in (b"", markers.nudges(wire.settings)[0]):
        wire.write(nudge + stimulus)
        end = wire.now() + rig.patience.answer / 2
        while not (came := Echo(False, bytes(wire.data)).recognisable) and wire.now() < end:
            wire.pump(end - wire.now())
        rig.drain(rig.patience.idle)
        if came:
            return True
    return False


def prove_loopback(rig: Rig, first: Settings) -> None:
    """For an adapter with no CAN interface beside it. Raise BenchError unless it hands a frame back."""
    for data_format in dict.fromkeys((first.format, "variable", "fixed")):
        rig.apply(first.replace(format=data_format))
        if loops_back(rig):
            if _junk_returns(rig):
                raise BenchError(ECHO)
            return
    raise NothingCrosses(
        f"no frame comes back from {rig.wire.host.url} in loopback mode. Check that this is the adapter's port, and "
        f"that its baud rate is {first.baud}. An ID list stored in the adapter stops frames too."
    )


def _hears_itself(rig: Rig) -> bool:
    if rig.echoes.get(Way.TO_CAN, Echo(True)).good:
        return False
    return _junk_returns(rig)


def _junk_returns(rig: Rig) -> bool:
    junk = b"\x00\x1d\x2c\x00"
    rig.wire.write(junk)
    rig.listen(rig.patience.silence)
    echoed = junk in rig.wire.data
    rig.drain(rig.patience.idle)
    return echoed


def _prove_without_markers(rig: Rig) -> None:
    settings, wire = rig.wire.settings, rig.wire
    if settings.gateway != "slave":
        rig.warn("no marker passes under these settings, so a dead port would read as a failure")
        return
    from analyzer.conformance.language.modbus_peer import frame

    for _ in range(2):
        wire.write(frame(settings.framing == "modbus-tcp", b"\x03\0\0\0\1", settings.gateway_address, 1))
        end = wire.now() + rig.patience.answer
        while not wire.data and wire.now() < end:
            wire.pump(end - wire.now())
        if wire.data:
            rig.drain(rig.patience.idle)
            return
    raise BenchError(
        f"the gateway does not answer at address {settings.gateway_address} on {wire.host.url}. "
        "Check the cable, the baud rate and --set gateway_address=N."
    )


def _listen_for_others(rig: Rig) -> None:
    other = rig.wire.other
    rig.drain(0.02)
    ids = {frame.id_text for frame in rig.listen(LONGER_LISTEN if other.tolerated is True else FIRST_LISTEN)}
    if other.tolerated is True:
        other.ids |= ids
    _refuse_others(ids - other.ids)
    rig.drain(0.005)


def listen_again(rig: Rig, ids: set[str], seconds: float) -> None:
    """Frames with these IDs disturbed a scenario. Raise BenchError if one comes while we send nothing."""
    rig.drain(0.3)
    end = rig.wire.now() + seconds
    while rig.wire.now() < end:
        _refuse_others({frame.id_text for frame in rig.listen(0.1)} & ids)
    rig.drain(0.005)


def _refuse_others(ids: Iterable[str]) -> None:
    if names := sorted(ids):
        raise BenchError(
            f"other nodes are sending on the bus (ID {', '.join(names[:8])}). Take them off it, or, if they can "
            "bear the test frames, say unrelated_traffic = true in the bench file or give --unrelated-traffic."
        )


def refuse_other_mode(rig: Rig) -> None:
    """Raise BenchError if the converter flawlessly speaks another mode than the one it is said to be in."""
    said = rig.wire.settings
    if len(rig.echoes) < 2 or Way.TO_HOST in rig.working:
        return
    for mode in said.profile.modes:
        with suppress(InputError):
            if mode != said.mode and _speaks(rig, said.replace(mode=mode)):
                raise BenchError(
                    f"the unit is in {mode} mode, not {said.mode}. Declare that with --set mode={mode}."
                )


def _speaks(rig: Rig, settings: Settings) -> bool:
    """Whether markers made for `settings` pass in both directions."""
    said, rig.wire.settings = rig.wire.settings, settings
    try:
        ways = markers.open_ways(settings)
        return len(ways) == 2 and all(rig.ping(way, 4 * rig.patience.idle).good for way in reversed(ways))
    finally:
        rig.wire.settings = said


def _advice(rig: Rig, echoes: dict[Way, Echo]) -> str:
    wire, settings = rig.wire, rig.wire.settings
    host, baud = wire.host.url, settings.serial_line().get("baud")
    garbage = next((echo.actual for echo in echoes.values() if echo.actual and not echo.recognisable), None)
    dead = [way for way, echo in echoes.items() if not echo.recognisable]
    hints = []
    if len(dead) < len(echoes):
        lost = "from the host port to the bus" if dead == [Way.TO_CAN] else "from the bus to the host port"
        symptom = f"nothing passes {lost}, although the other direction works"
        hints.append("that neither the unit nor the CAN interface only listens")
        hints += [f"the serial {'TX' if dead == [Way.TO_CAN] else 'RX'} wire"] if baud else []
    elif garbage:
        data = garbage.data if isinstance(garbage, Frame) else garbage
        symptom = f"only garbage crosses the unit ({data[:8].hex(' ').upper()})"
    else:
        symptom = f"nothing passes between {host} and {wire.can.name}"
        hints += [
            "that the unit has power, and that these are its two ports",
            "CAN_H, CAN_L and the 120 ohm terminators",
        ]
    if wire.unacknowledged and Way.TO_HOST in dead:
        symptom += f": {wire.unacknowledged}"
    if doubt := rig.doubt(BusSettings.of(settings)):
        hints.insert(0, f"the CAN interface: {doubt}")
    if baud and len(dead) == len(echoes):
        hint = f"the baud rate: the host port is at {baud}; give the unit's with --set baud=N"
        hints.insert(len(hints) if wire.unacknowledged else 0, hint)
        if baud == 2_000_000:
            hints.append("on macOS, the CH340 driver: some run at half of 2 Mbaud without saying so")
    if not garbage:
        hints.append(
            f"the bit rate: the unit is taken to be at {settings.bitrate}; give both ends' with --set bitrate=N"
            + (f" ({wire.error_frames} error frames were seen)" if wire.error_frames else "")
        )
    if settings.profile.modes:
        hints.append(
            "the unit's mode, direction and filter; declare one-way conversion with --set direction=..."
        )
    else:
        hints.append("an ID list stored in the adapter")
    if host.startswith("/dev/tty") and ";" in (programs := holders(host)):
        hints.insert(0, f"another program has the port open too{programs}")
    return f"{symptom}. Check:" + "".join(f"\n  - {hint}" for hint in hints)


def format_kept(rig: Rig) -> str:
    """The data format that an adapter still speaks, flawlessly, after being told to use the other; else empty."""
    settings = rig.wire.settings
    if not settings.has("commands") or not rig.echoes or Way.TO_HOST in rig.working:
        return ""
    other = "fixed" if settings.format == "variable" else "variable"
    return (
        other
        if f"usbcan-{other}" in settings.profile.framings and _speaks(rig, settings.replace(format=other))
        else ""
    )


def doubt_about(rig: Rig, proven: set[str], last_good: Settings | None) -> str:
    """Why no verdict can be given under the settings just entered; empty if one can.

    `proven` collects the frame kinds, CAN FD and BRS, that the bench has been seen to carry.
    """
    settings = rig.wire.settings
    kind = ("CAN FD with BRS" if settings.brs else "CAN FD") if settings.fd else ""
    if any(echo.anything_came for echo in rig.echoes.values()):
        proven.add(kind)
        return ""
    if not rig.echoes:
        return ""
    if kind and kind not in proven:
        return (
            f"no {kind} frame crosses the bench. The interface, its data bit rate or the unit is at fault;"
            " --can-option fd=false skips these"
        )
    if not rig.configurator.automatic or last_good is None:
        return "nothing passes in either direction under these settings. Were they saved, and the unit restarted?"
    silence = rig.echoes
    rig.enter(last_good)
    if not rig.working:
        raise BenchError(
            "the unit has stopped answering, under settings that worked before too. Check its power and cables."
        )
    rig.apply(settings)
    rig.echoes = silence
    return ""
