"""One contract for every CAN back end, each through python-can's own class."""

import sys
import threading
import time
from contextlib import contextmanager

import pytest

from analyzer.core.entries import BusFrame, Note
from analyzer.devices.timing import bus_time
from analyzer.errors import BenchError, InputError
from analyzer.links import CAN, BusSettings, open_can
from analyzer.links.bus import Unacknowledged, Unsuited, link
from analyzer.links.bus.drivers import DRIVERS
from analyzer.links.ports import Ports
from dissectors import Frame
from tests.live_support import until
from tests.stand_ins import STAND_INS
from tests.stand_ins.bus import Bus, agree

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the stand-ins need Linux's sockets and ptys")

CLASSIC = [
    Frame.parse(text)
    for text in ("001#", "002#00000004", "7FF#AA55", "1FFFFFFF#1122334455667788", "123#R", "00000123#R4")
]
FD = [Frame.parse(text) for text in ("123##0" + "11" * 12, "12345678##1" + "22" * 64)]
SERIAL = [name for name in STAND_INS if name.startswith(("slcan", "seeed", "canproof"))]
TELLING = [name for name in STAND_INS if name not in SERIAL]
TUNABLE = [name for name in STAND_INS if name != "socketcan"]
WITH_TIMING = ["pcan", "kvaser", "vector", "ixxat"]
MANY = [Frame(0x100, number.to_bytes(8, "big")) for number in range(300)]
AT_500 = BusSettings(500_000)


def on(names):
    return pytest.mark.parametrize("interface", names, indirect=True)


@pytest.fixture
def bus():
    bus = Bus()
    yield bus
    bus.close()


@pytest.fixture(params=STAND_INS)
def interface(request, bus, monkeypatch):
    stand_in = STAND_INS[request.param](bus)
    stand_in.install(monkeypatch)
    stand_in.kind = request.param
    yield stand_in
    getattr(stand_in, "close", lambda: None)()


class Reading(Ports):
    """The link with its reader, and all that has been read."""

    def __init__(self, **options):
        super().__init__(**options)
        self._all = []

    @property
    def events(self):
        self._all += self.take()
        return self._all

    @property
    def frames(self):
        return [e.frame for e in self.events if isinstance(e, BusFrame) and not e.frame.error]

    def noted(self, event, key):
        return [e.details[key] for e in self.events if isinstance(e, Note) and e.event == event]


@contextmanager
def reading(interface, settings=AT_500, options=None, **more):
    with Reading(**more).open(None, {}, interface.name, options or {}, settings) as ports:
        ports.start()
        until(lambda: interface.on)
        time.sleep(0.02)  # firmware may still be reading its commands
        yield ports


def exchange(ports, peer, frames):
    before = len(peer.frames), len(ports.frames)
    for frame in frames:
        ports.can.send(frame)
    until(lambda: peer.frames[before[0] :] == frames)
    for frame in frames:
        peer.transmit(frame)
    until(lambda: ports.frames[before[1] :] == frames)


def test_every_driver_in_the_table_has_a_stand_in():
    assert {name.partition("-")[0] for name in STAND_INS} == DRIVERS.keys() - {"virtual"}


def test_frames_pass_both_ways_and_our_own_are_not_heard(interface, bus):
    peer = bus.node(500_000)
    with reading(interface) as ports:
        exchange(ports, peer, CLASSIC)
        ports.can.flush()
        assert ports.frames == CLASSIC
        assert ports.can.unacknowledged() == ""


@on(TUNABLE)
def test_a_change_of_rate_happens_or_is_refused(interface, bus):
    peer, refused = bus.node(500_000), set()
    with reading(interface) as ports:
        for rate in (5, 10, 20, 50, 100, 125, 200, 250, 400, 800, 1000):
            try:
                ports.can.tune(BusSettings(rate * 1000))
                peer.bitrate = rate * 1000
            except Unsuited as refusal:
                assert interface.name in str(refusal)
                refused.add(rate)
            exchange(ports, peer, CLASSIC[2:3])
    expected = {"slcan": {5, 200, 400, 800}, "ixxat": {5, 200, 400}}
    assert refused == expected.get(interface.kind.partition("-")[0], set())


@on(WITH_TIMING)
@pytest.mark.parametrize(
    ("rate", "data_rate"), [(100, 100), (100, 2000), (125, 1000), (500, 5000), (1000, 4000)]
)
def test_fd_opens_at_both_rates(interface, bus, rate, data_rate):
    peer = bus.node(rate * 1000, data_rate * 1000)
    with reading(interface, BusSettings(rate * 1000, True, data_rate * 1000, brs=True)) as ports:
        exchange(ports, peer, FD + CLASSIC)


@on(TUNABLE)
def test_fd_is_taken_up_later_or_refused(interface, bus):
    peer, wanted = bus.node(500_000, 2_000_000), BusSettings(500_000, True, 2_000_000, brs=True)
    with reading(interface) as ports:
        if interface.has_fd:
            ports.can.tune(wanted)
            assert ports.can.doubt(wanted) == ""
            exchange(ports, peer, FD)
        elif interface.kind == "slcan-lawicel":
            ports.can.tune(wanted)
            assert "shows no sign" in ports.can.doubt(wanted)
        else:
            with pytest.raises(Unsuited, match="needs a CAN FD interface"):
                ports.can.tune(wanted)
        exchange(ports, peer, CLASSIC)


@on(WITH_TIMING)
def test_a_model_without_fd_keeps_working(interface, bus):
    peer, interface.has_fd = bus.node(500_000), False
    with reading(interface) as ports:
        with pytest.raises(Unsuited, match="needs a CAN FD interface"):
            ports.can.tune(BusSettings(500_000, True, 2_000_000))
        exchange(ports, peer, CLASSIC)


@on(TUNABLE)
def test_an_option_wins(interface):
    with reading(interface, options={"bitrate": "250k"}):
        assert agree(interface.bitrate, 250_000)


@on(["pcan", "kvaser", "vector"])
def test_a_timing_among_the_options_is_used_and_kept(interface):
    options = {"f_clock": "80000000", "nom_brp": 4, "nom_tseg1": 63, "nom_tseg2": 16, "nom_sjw": 16}
    options |= {"data_brp": 4, "data_tseg1": 15, "data_tseg2": 4, "data_sjw": 4}
    with reading(interface, options=options) as ports:
        assert (interface.bitrate, interface.data_bitrate) == (250_000, 1_000_000)
        with pytest.raises(Unsuited, match="fix the bit timing"):
            ports.can.tune(BusSettings(125_000))


@on(["pcan"])
def test_fd_true_is_enough_and_a_bad_rate_is_named(interface):
    with reading(interface, BusSettings(), {"fd": "true"}):
        assert (interface.fd, interface.bitrate, interface.data_bitrate) == (True, 500_000, 2_000_000)
    with pytest.raises(InputError, match="bitrate=fast"):
        open_can(interface.name, {"bitrate": "fast"})


@on(["socketcan", *WITH_TIMING])
def test_a_full_queue_means_wait(interface, bus):
    peer, bus.frame_time = bus.node(500_000), 0.002
    with reading(interface) as ports:
        for frame in MANY:
            ports.can.send(frame)
        ports.can.flush()
        until(lambda: peer.frames == MANY)


@on([*SERIAL, "gs_usb", "canalystii"])
def test_a_queue_that_would_drop_frames_is_filled_no_faster_than_the_bus_empties_it(interface, bus):
    peer, interface.capacity = bus.node(20_000), len(MANY)  # a stalled stand-in is no fault of the sender's
    with reading(interface, BusSettings(20_000)) as ports:
        start, held = time.monotonic(), DRIVERS[interface.name.partition(":")[0]].blind_queue or 1
        for frame in MANY:
            ports.can.send(frame)
        assert time.monotonic() - start >= (len(MANY) - held - 1) * bus_time(MANY[0], 20_000, None)
        until(lambda: peer.frames == MANY)


@on(TELLING)
def test_a_frame_that_nobody_acknowledges_is_an_outcome(interface, bus):
    with reading(interface) as ports:
        ports.can.send(CLASSIC[2])
        until(lambda: ports.noted("bus", "state")[-1:] == [str(DRIVERS[interface.kind].stuck_at)])
        with pytest.raises(Unacknowledged, match=r"no node acknowledged 7FF#AA55 on .* at 500 kbit/s"):
            ports.can.flush(0.05)
        assert ports.frames == []
        cleared = ports.can.withdraw()
        assert cleared == (interface.kind != "socketcan")
        peer = bus.node(500_000)
        ports.can.flush()
        assert peer.frames == ([] if cleared else CLASSIC[2:3])
        exchange(ports, peer, CLASSIC)


@on(TELLING)
def test_no_frame_is_lost_while_the_other_node_restarts(interface, bus):
    rate = 20_000 if DRIVERS[interface.kind].blind_queue else 500_000
    peer = bus.node(rate)
    peer.stop()
    with reading(interface, BusSettings(rate)) as ports:
        threading.Timer(1.0, peer.start).start()
        for frame in MANY:
            ports.can.send(frame)
        ports.can.flush()
        until(lambda: peer.frames == MANY)


@on(["socketcan", "kvaser", "ixxat"])
def test_errors_that_are_past_do_not_make_a_frame_unacknowledged(interface, bus):
    peer = bus.node(500_000)
    with reading(interface) as ports:
        interface.count_errors(140)
        until(lambda: ports.noted("bus", "state"))
        exchange(ports, peer, CLASSIC[:1])
        ports.can.flush(0.3)
        assert ports.can.unacknowledged() == ""


@on(WITH_TIMING)
def test_fd_that_was_only_assumed_gives_way_on_a_model_without_it(interface):
    interface.has_fd = False
    with pytest.raises(Unsuited, match="needs a CAN FD interface"):
        open_can(interface.name, {}, BusSettings(500_000, True, 2_000_000))
    with open_can(interface.name, {}, BusSettings(500_000, True, 2_000_000, assumed=True)) as can:
        assert (can.has_fd, "needs a CAN FD interface" in can.notices[0]) == (False, True)


@on(SERIAL)
def test_an_interface_that_tells_nothing_is_cleared_too(interface, bus):
    with reading(interface) as ports:
        ports.can.send(CLASSIC[2])
        until(lambda: interface.errors)
        ports.can.withdraw()
        until(lambda: not interface.queue and not interface.errors)
        peer = bus.node(500_000)
        exchange(ports, peer, CLASSIC[3:4])
    assert peer.frames == CLASSIC[3:4]


@on(TELLING)
def test_a_queue_that_stands_still_is_no_unplugged_cable(interface, monkeypatch):
    monkeypatch.setattr(link, "ACK_PATIENCE", 0.1)
    with reading(interface) as ports, pytest.raises(Unacknowledged):
        for _ in range(interface.capacity + 2000):
            ports.can.send(CLASSIC[0])


@on(TELLING)
def test_bus_off_is_news_and_is_recovered_from(interface, bus):
    peer = bus.node(500_000)
    with reading(interface) as ports:
        interface.count_errors(256)
        until(lambda: "bus-off" in ports.noted("bus", "state"))
        assert ports.frames == []
        if interface.kind == "socketcan":
            with pytest.raises(BenchError, match=r"is bus-off\. Run: sudo ip link set can0 down && "):
                ports.can.withdraw()
            return
        ports.can.withdraw()
        exchange(ports, peer, CLASSIC)
        assert ports.noted("bus", "state")[-1] == "error-active"


def test_a_silent_capture_is_passive_or_says_that_it_is_not(interface, bus):
    sender, interface.bitrate = bus.node(250_000), 250_000
    with reading(interface, BusSettings(250_000, passive=True, only_reads=True)) as ports:
        sender.transmit(CLASSIC[2])
        until(lambda: CLASSIC[2] in ports.frames)
        warned = any("so it acknowledges frames" in notice for notice in ports.can.notices)
        assert warned == (interface.kind in ("socketcan", "ixxat", "canalystii"))
        assert bool(sender.queue) != warned
        sender.stop()
    assert interface.was_active == (warned and interface.kind != "socketcan")
    if interface.kind == "slcan-canable":
        until(lambda: not interface.listen_only)


@on(TELLING)
def test_a_burst_keeps_its_drivers_spacing(interface, bus):
    with reading(interface, driver_times=True) as ports:
        time.sleep(0.3)
        with bus.changed:
            stamps = []
            for number in range(10):
                bus.age = 0.2 - number * 0.02
                stamps.append(bus.time())
                interface.on_frame(Frame(number))
        time.sleep(0.3)
        until(lambda: len(ports.frames) == 10)
        times = [event.time for event in ports.events if isinstance(event, BusFrame)]
    assert [t - times[0] for t in times] == pytest.approx([s - stamps[0] for s in stamps], abs=0.008)
    assert times[0] < time.time() < times[0] + 10


def test_an_unplugged_interface_is_noticed(interface):
    with reading(interface, reconnect=True) as ports:
        interface.unplugged = True
        if interface.kind == "socketcan":
            interface.on_frame(CLASSIC[0])  # the kernel wakes the socket with its error
        assert "Was it unplugged?" in until(lambda: ports.noted("disconnected", "reason"))[0]
        assert ports.noted("disconnected", "side") == [CAN]


@on(["slcan-canable", "seeedstudio"])
def test_a_damaged_frame_from_the_interface_is_a_loss(interface, bus):
    peer = bus.node(500_000)
    with reading(interface) as ports:
        interface.say(b"t12\xff\r" if interface.interface == "slcan" else b"\xaa\xc8\x01")
        assert "damaged frame" in until(lambda: ports.noted("problem", "detail"))[0]
        exchange(ports, peer, CLASSIC)


@on(["socketcan"])
@pytest.mark.parametrize(
    ("state", "wanted", "command"),
    [
        ({"up": False}, AT_500, "is down. Run: sudo ip link set can0 up type can bitrate 500000"),
        ({}, BusSettings(100_000), "can0 down && sudo ip link set can0 up type can bitrate 100000"),
        ({}, BusSettings(500_000, True, 1_000_000), "up type can bitrate 500000 dbitrate 1000000 fd on"),
        (
            {"fd": True, "data_bitrate": 2_000_000},
            BusSettings(500_000, True, 1_000_000, brs=True),
            "up type can bitrate 500000 dbitrate 1000000 fd on",
        ),
        ({"listen_only": True}, AT_500, "up type can bitrate 500000 listen-only off"),
        ({"has_fd": False}, BusSettings(500_000, True), "the controller of can0 has no CAN FD"),
    ],
)
def test_a_socketcan_link_that_does_not_fit_gets_its_command(interface, state, wanted, command):
    vars(interface).update(state)
    with pytest.raises(BenchError) as raised:
        open_can(interface.name, {}, wanted)
    assert str(raised.value).endswith(command)


@on(["socketcan"])
def test_a_guessed_rate_gives_way_to_the_links(interface):
    with open_can(interface.name, {}, BusSettings(100_000, assumed=True)) as can:
        assert can.settings.bitrate == 500_000
        assert "bitrate 100000" in can.notices[0]


def test_a_driver_of_which_nothing_is_known_may_ignore_a_new_rate(monkeypatch):
    monkeypatch.delitem(DRIVERS, "virtual")
    with open_can("virtual:unknown", {}, AT_500) as can, open_can("virtual:unknown") as other:
        assert can.doubt(AT_500) == ""
        can.tune(BusSettings(125_000))
        assert "may not have taken" in can.doubt(BusSettings(125_000))
        threading.Timer(0.01, other.send, CLASSIC[:1]).start()
        assert can.receive(5) == CLASSIC[0]
        assert can.doubt(BusSettings(125_000)) == ""
