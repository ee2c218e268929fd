"""Records a unit's host port, and the bus beside it if asked, until interrupted."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

from analyzer.devices.adapter import settings_command
from analyzer.devices.settings import AdapterSettings, Can316Settings, Settings, parse_assignments
from analyzer.errors import InputError
from analyzer.formats.recording import RecordingWriter
from analyzer.links import HostLink, open_can, open_host
from analyzer.wireshark.extcap import AUTO
from dissectors.streams.transparent import MAX_PACKET

#: How soon a reader notices that it should stop.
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
        converter = Can316Settings.of({**line, **given})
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


def _packet(host: HostLink, gap: float) -> bytes:
    """One read or, with a `gap`, all that comes until that much silence."""
    data = host.read(POLL)
    while gap and 0 < len(data) < MAX_PACKET and (more := host.read(gap)):
        data += more
    return data


def capture(request: Request, writer: RecordingWriter) -> None:
    """Raises BenchError when a port fails. Nothing is sent, but for the adapter's settings if asked."""
    settings, framing = _settings(request)
    known: dict[str, Any] = settings.model_dump(mode="json", exclude_unset=True)
    by_silence = framing.startswith("transparent") and not known.get("with_info") and request.baud
    gap = max(LEAST_GAP, 4 * settings.byte_time) if by_silence else 0.0
    lock, stopping = threading.Lock(), threading.Event()

    def relay(
        read: Callable[[], Any], record: Callable[[float, Any, bool | None], None], sent: bool | None
    ) -> None:
        while not stopping.is_set():
            if found := read():
                with lock:
                    record(time.time(), found, sent)

    def finish() -> None:
        with suppress(OSError):
            writer.end(time.time())

    with ExitStack() as stack:
        options = parse_assignments(request.can_options.split())
        bus = stack.enter_context(open_can(request.can, options)) if request.can else None
        host = stack.enter_context(open_host(request.port, **settings.serial_line()))
        writer.settings(time.time(), request.device, framing, known)
        if isinstance(settings, AdapterSettings) and "bitrate" in known:
            host.write(command := settings_command(settings))
            writer.host(time.time(), command, True)
        stack.callback(finish)
        pool = stack.enter_context(ThreadPoolExecutor(2))
        stack.callback(stopping.set)
        readers = [pool.submit(relay, lambda: _packet(host, gap), writer.host, False)]
        if bus is not None:
            readers.append(pool.submit(relay, lambda: bus.receive(POLL), writer.can, None))
        while not (ended := wait(readers, POLL, FIRST_COMPLETED).done):
            pass  # Windows delivers Ctrl-C only between waits
        ended.pop().result()
