"""What a unit on a network adds to the conversion: heartbeats, registration packets, loopback, a cache and peers."""

from dataclasses import replace
from itertools import takewhile
from math import inf

from analyzer.audit.converter_output import for_host
from analyzer.audit.diagnosis import CACHE_TIME
from analyzer.audit.model import ExpectedOutput, Form, Rules, Stretch, TimedFrame, packed, unpacked, usual
from analyzer.devices.settings import Settings

#: Seconds within which a cache has been handed over. It leaves at the network's speed, not at the bus's.
BURST = 0.05


def unsolicited_to_host(settings: Settings, rules: Rules) -> list[Form]:
    """What it may send to the host unasked, the longest first. When it should is for ``check`` to judge."""
    forms: list[Form] = []
    if settings.socket_a.endswith("client"):
        forms.append(settings.registration_packet)
        if settings.heartbeat == "network":
            forms.append(bytes.fromhex(settings.heartbeat_data))
    if settings.heartbeat == "can" and settings.can_mode == "loopback":
        expected, _ = for_host(settings, [TimedFrame(0.0, settings.heartbeat_frame, True)], rules)
        forms += [form for item in expected for form in item.forms]
    return sorted(filter(None, forms), key=len, reverse=True)


def unsolicited_on_bus(settings: Settings) -> list[Form]:
    if settings.heartbeat != "can" or settings.can_mode == "silent":
        return []
    frame = settings.heartbeat_frame
    return [packed(frame), packed(replace(frame, brs=frame.fd and settings.brs))]


def looped_back(settings: Settings, on_bus: list[ExpectedOutput], rules: Rules) -> list[ExpectedOutput]:
    """In loopback the unit receives its own frames. No manual says whether its filter applies to them."""
    frames = [TimedFrame(item.time, unpacked(item.usual), True) for item in on_bus]
    sources = {id(each.frame): item for each, item in zip(frames, on_bus, strict=True)}
    unfiltered = settings.replace(filter="off")
    expected, _ = for_host(unfiltered, frames, rules)
    for item in expected:
        source = sources[id(item.source)]
        # Whichever lawful frame the unit makes of its input is the one that comes back.
        others = [TimedFrame(item.time, unpacked(usual(form)), True) for form in source.forms[1:]]
        item.forms += tuple(form for echo in for_host(unfiltered, others, rules)[0] for form in echo.forms)
        if source.why_optional or settings.filter != "off":
            item.why_optional = source.why_optional or "a filter in loopback mode"
            item.learnable = False
    return expected


def end_of_cached_output(stretch: Stretch, expected: list[ExpectedOutput]) -> float:
    """If the first reads hold more than the input calls for, the time by which the unit's cache has come."""
    if not stretch.settings.has("network") or stretch.idle_before or not stretch.reads:
        return -inf
    end = stretch.reads[0][0] + BURST
    came = sum(len(data) for _, data in takewhile(lambda read: read[0] <= end, stretch.reads))
    most = sum(max(map(len, item.forms)) for item in takewhile(lambda item: item.time <= end, expected))
    return end if came > most and end < stretch.start + CACHE_TIME else -inf


def has_other_writers(settings: Settings) -> bool:
    """Whether it takes input that a capture of one connection cannot see: on socket B, or from any UDP sender."""
    return settings.socket_b_enabled or settings.socket_a == "udp-client"
