"""Records a unit's host port, and the bus beside it if asked, until interrupted."""

from contextlib import suppress
from typing import Any, NamedTuple

from analyzer.devices.adapter import settings_command
from analyzer.devices.catalog import device_named
from analyzer.devices.settings import AdapterSettings, Settings, parse_assignments
from analyzer.errors import BenchError, InputError
from analyzer.formats.entries import Chunk
from analyzer.formats.recording import RecordingWriter
from analyzer.live.ports import Event, Ports, now, record
from analyzer.offline.framing import checked_settings
from analyzer.wireshark.extcap import AUTO
from dissectors.scanner import MAX_PACKET

#: Windows delivers Ctrl-C only between waits.
POLL = 0.2
#: The least silence that ends a transparent packet. A USB serial port delivers its bytes in bursts.
LEAST_GAP = 0.005


class Request(NamedTuple):
    """The interface's options as Wireshark gives them. `settings` and `can_options` are KEY=VALUE words."""

    device: str
    port: str
    baud: int | None
    framing: str
    bitrate: int | None
    settings: str
    can: str
    can_options: str


def _settings(request: Request) -> tuple[Settings, str]:
    """The unit's settings, and its framing."""
    given = parse_assignments(request.settings.split())
    line = {} if request.baud is None else {"baud": request.baud}
    if request.device != "usbcan":
        converter = device_named(request.device).settings.of({**line, **checked_settings(given)[1]})
        return (
            converter,
            converter.framing if request.framing == AUTO and "mode" in given else request.framing,
        )
    if request.bitrate:
        line["bitrate"] = request.bitrate
    elif given and "bitrate" not in given:
        raise InputError("the adapter takes its settings together with a CAN bit rate, so choose one")
    data_format = "fixed" if request.framing == "usbcan-fixed" else "variable"
    return AdapterSettings.of({"format": data_format, **line, **given}), request.framing


def _packets(ports: Ports, gap: float) -> list[Event]:
    """What has happened, with reads of the host port that are less than `gap` apart made one."""
    events = ports.take(POLL)
    with suppress(BenchError):  # the next call raises it again
        while gap and 0 < len(events) < MAX_PACKET and (more := ports.take(gap)):
            events += more
    joined: list[Event] = []
    packet, latest = None, 0.0
    for event in events:
        if not isinstance(event, Chunk) or event.sent or event.time is None:
            joined.append(event)
            continue
        if packet and event.time - latest < gap:
            packet.data += event.data
        else:
            joined.append(packet := event)
        latest = event.time
    return joined


def capture(request: Request, writer: RecordingWriter) -> None:
    """Raises BenchError when a port fails. Nothing is sent, but for the adapter's settings if asked."""
    settings, framing = _settings(request)
    known: dict[str, Any] = settings.model_dump(mode="json", exclude_unset=True)
    by_silence = framing.startswith("transparent") and not known.get("with_info") and request.baud
    gap = max(LEAST_GAP, 4 * settings.byte_time) if by_silence else 0.0
    options = parse_assignments(request.can_options.split())
    with Ports(request.port, request.can or None, options, settings.serial_line()) as ports:
        writer.settings(now(), request.device, framing, known)
        if isinstance(settings, AdapterSettings) and "bitrate" in known:
            ports.put(settings_command(settings))
        ports.start()
        try:
            while True:
                for event in _packets(ports, gap):
                    record(writer, event)
        finally:
            with suppress(OSError):
                writer.end(now())
