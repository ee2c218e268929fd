"""Records a unit's host port, and the bus beside it if asked, until interrupted.

A `request` has the options of the device's interface, as `extcap.py` declares them.
"""

import os
from argparse import Namespace
from dataclasses import replace

from analyzer.core import stopping
from analyzer.core.clock import now
from analyzer.core.entries import Note
from analyzer.decode.framing import checked_settings
from analyzer.devices.framings import AUTO
from analyzer.devices.profile import Profile
from analyzer.devices.settings import parse_assignments
from analyzer.devices.unit import Description, Unit
from analyzer.errors import InputError
from analyzer.links import BusSettings
from analyzer.links.ports import Ports
from analyzer.live.capture import Capture
from analyzer.live.capture_file import CaptureFile

#: The least silence that ends a transparent packet. A USB serial port delivers its bytes in bursts.
LEAST_GAP = 0.005


def _unit(device: Profile, request: Namespace) -> Unit:
    given = parse_assignments(request.settings.split())
    if not device.has("commands"):
        given = checked_settings(given)[1]
    elif request.bitrate:
        given = {"bitrate": request.bitrate, **given}
    elif given and "bitrate" not in given:
        raise InputError("the adapter takes its settings together with a CAN bit rate, so choose one")
    framing = None if request.framing == AUTO else request.framing
    return Description(device.name, framing, given, baud=request.baud).resolve()


def capture(device: Profile, request: Namespace, file: CaptureFile) -> None:
    """Raises BenchError when a port fails. Nothing is sent, but for the adapter's settings if asked.

    On Windows, Wireshark's Stop ends only the script that started us. So the capture also ends when the pipe
    closes, which `file` finds out even while the unit is quiet, or when our parent has gone.
    """
    unit = _unit(device, request)
    settings = unit.settings
    framing = settings.framing if request.framing == AUTO and "mode" in unit.stated else request.framing
    known = {key: value for key, value in settings.as_json().items() if key in unit.stated}
    by_silence = framing.startswith("transparent") and not known.get("with_info") and request.baud
    gap = max(LEAST_GAP, 4 * settings.byte_time) if by_silence else 0.0
    options, parent = parse_assignments(request.can_options.split()), os.getppid()
    silent = "silent" in known.get("can_mode", "")
    bus = replace(BusSettings.of(settings), passive=silent, only_reads=True, assumed="bitrate" not in known)
    ports = Ports(driver_times=True).open(request.port, unit.line, request.can or None, options, bus)
    with ports:
        note = Note(now(), "settings", {"device": device.name, "framing": framing, "settings": known})
        session = Capture(ports, settings, note, file, set_up="bitrate" in known, packet_gap=gap)
        session.begin()
        session.run(until=lambda: stopping.requested() or os.getppid() != parent)
