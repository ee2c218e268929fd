"""The CAN315's rules that cannot be played on loopback, as plain logic."""

import pytest

from analyzer.devices.models import model_for
from analyzer.devices.sockets import Datagram
from dissectors import Frame
from tests.support import settings_of


def udp_client(target, **settings):
    unit = model_for(
        settings_of("can315", {"socket_a": "udp-client", "peer_host": target, "peer_port": 111, **settings})
    )
    unit.take()
    return unit


@pytest.mark.parametrize(
    ("target", "source", "passes"),
    [
        ("255.255.255.255", ("10.1.2.3", 111), True),
        ("255.255.255.255", ("10.1.2.3", 112), False),
        ("192.168.0.255", ("192.168.0.9", 111), True),
        ("192.168.0.255", ("192.168.1.9", 111), False),
        ("192.168.0.255", ("192.168.0.9", 112), False),
        ("192.168.0.201", ("192.168.0.201", 111), True),
        ("192.168.0.201", ("192.168.0.202", 111), False),
        ("192.168.0.201", ("192.168.0.201", 112), False),
    ],
)
def test_source_filter(target, source, passes):
    for filtering in (True, False):
        unit = udp_client(target, udp_filter=filtering)
        unit.datagram("a", source, b"\x11")
        assert unit.take() == ([Frame(1, b"\x11")] if passes or not filtering else [])


@pytest.mark.parametrize(
    ("target", "joins"),
    [("224.0.0.1", False), ("224.0.0.2", True), ("239.255.255.255", True), ("240.0.0.0", False)],
)
def test_multicast_range(target, joins):
    assert udp_client(target, udp_multicast=True).sockets["a"].settings.group == (target if joins else None)
    assert udp_client(target).sockets["a"].settings.group is None


def test_output_goes_to_the_broadcast_target_after_the_packing_time():
    unit = udp_client("255.255.255.255")
    unit.from_can(Frame(5, b"\x22"))
    unit.advance(0.009)
    assert unit.take() == []
    unit.advance(0.011)
    assert unit.take() == [Datagram("a", ("255.255.255.255", 111), b"\x22")]
