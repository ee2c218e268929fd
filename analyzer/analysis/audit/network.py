"""What a USR-CAN315 adds to the conversion: heartbeats, registration packets, work modes and a peer."""

from dataclasses import replace
from itertools import takewhile
from math import inf

from analyzer.analysis.audit import converter_output
from analyzer.analysis.audit.diagnosis import BACKLOG
from analyzer.analysis.audit.model import Due, Form, Heard, Rules, Stretch, packed, unpacked, usual
from analyzer.devices.settings import Can315Settings, Settings

#: Seconds within which a cache has been handed over.
BURST = 0.05


def host_chatter(settings: Can315Settings, rules: Rules) -> list[Form]:
    """What it may send to the host unasked, the longest first. When it should is for ``check`` to judge."""
    chatter: list[Form] = []
    if settings.socket_a.endswith("client"):
        chatter += [
            settings.registration_packet,
            bytes.fromhex(settings.heartbeat_data) * (settings.heartbeat == "network"),
        ]
    if settings.heartbeat == "can" and settings.can_mode == "loopback":
        dues, _ = converter_output.host_dues(settings, [Heard(0.0, settings.heartbeat_frame, True)], rules)
        chatter += [form for due in dues for form in due.forms]
    return sorted(filter(None, chatter), key=len, reverse=True)


def bus_chatter(settings: Can315Settings) -> list[Form]:
    if settings.heartbeat != "can" or settings.can_mode == "silent":
        return []
    frame = settings.heartbeat_frame
    return [packed(frame), packed(replace(frame, brs=frame.fd and settings.brs))]


def looped_back(settings: Can315Settings, on_bus: list[Due], rules: Rules) -> list[Due]:
    """In loopback the unit hears its own frames. No manual says whether its filter applies to them."""
    heard = [Heard(due.time, unpacked(usual(due.forms[0])), True) for due in on_bus]
    excuses = {id(each.frame): due.excuse for each, due in zip(heard, on_bus, strict=True)}
    dues, _ = converter_output.host_dues(settings.replace(filter="off"), heard, rules)
    for due in dues:
        if excuse := excuses[id(due.source)] or "a filter in loopback mode" * (settings.filter != "off"):
            due.excuse, due.trait = excuse, False
    return dues


def backlog_end(stretch: Stretch, dues: list[Due]) -> float:
    """When the frames that it cached before the connection have come, if more came at once than was due."""
    if not isinstance(stretch.settings, Can315Settings) or stretch.idle_before or not stretch.reads:
        return -inf
    end = stretch.reads[0][0] + BURST
    came = sum(len(data) for _, data in takewhile(lambda read: read[0] <= end, stretch.reads))
    owed = sum(max(map(len, due.forms)) for due in takewhile(lambda due: due.time <= end, dues))
    return end if came > owed and end < stretch.start + BACKLOG else -inf


def has_other_writers(settings: Settings) -> bool:
    """Whether it takes input that a capture of one connection cannot see: on socket B, or from any UDP sender."""
    return isinstance(settings, Can315Settings) and (
        settings.socket_b_enabled or settings.socket_a == "udp-client"
    )


def without_peer(stretch: Stretch) -> list[tuple[float, float]]:
    """A UDP server has nobody to send to until someone has written to it."""
    if getattr(stretch.settings, "socket_a", "") != "udp-server" or stretch.idle_before:
        return []
    return [(-inf, min([stretch.end, *(time for time, _ in stretch.writes[:1] + stretch.reads[:1])]))]
