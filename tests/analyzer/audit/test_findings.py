"""One thing done to a sound capture gives one finding, of the right kind and at the right time."""

import random
from dataclasses import replace

import pytest

from analyzer.devices.adapter import settings_command
from analyzer.devices.unit import Description
from analyzer.offline import BusFrame, Chunk, Note
from dissectors import Frame
from dissectors.framings.usbcan import encode_command, encode_fixed, encode_variable
from tests.live_support import LATENCY, START, audited, simulate
from tests.support import settings_of

UNITS = {
    "variable": ("usbcan", {}),
    "fixed": ("usbcan", {"format": "fixed"}),
    "transparent": ("can316", {}),
    "with-id": ("can316", {"with_info": True, "with_id": True}),
    **{mode: ("can316", {"mode": mode}) for mode in ("transparent-id", "standard", "modbus", "header-tail")},
}
STANDARD = UNITS["standard"]
every_unit = pytest.mark.parametrize("unit", UNITS.values(), ids=UNITS)
both_ways = pytest.mark.parametrize("way", ["to-can", "to-host"])


def numbered(number):
    return Frame(0x65, bytes([0, 3, number >> 8, number & 0xFF, 0x1C, number * 7 & 0xFF]))


def capture(unit, way, frames, **options):
    """The log, and the positions in it of what came out."""
    framer = settings_of(unit[0], unit[1]).host_framing().encoder()
    log = simulate(*unit, frames if way == "to-host" else list(map(framer, frames)), **options)
    return log, [n for n, entry in enumerate(log) if getattr(entry, "sent", True) is False]


def changed(entry, change):
    if isinstance(entry, Chunk):
        return replace(entry, data=change(entry.data))
    return replace(entry, frame=replace(entry.frame, data=change(entry.frame.data)))


def lose(log, at, after):
    del log[at]


def duplicate(log, at, after):
    log.insert(at + 1, replace(log[at], time=log[at].time + 0.001))


def reorder(log, at, after):
    log.insert(after + 1, replace(log[at], time=log[after].time + 0.001))
    del log[at]


def alter(log, at, after):
    log[at] = changed(log[at], lambda data: data[:-2] + bytes([data[-2] ^ 0x10]) + data[-1:])


def invent(log, at, after):
    log.insert(at + 1, changed(log[at], lambda data: bytes(byte ^ 0x21 for byte in data)))


HARM = {"lost": lose, "duplicated": duplicate, "reordered": reorder, "altered": alter, "invented": invent}


@every_unit
@both_ways
@pytest.mark.parametrize("kind", HARM)
def test_one_harm_is_one_finding(unit, way, kind):
    log, out = capture(unit, way, [numbered(n) for n in range(60)])
    moment = log[out[30]].time
    HARM[kind](log, out[30], out[33])
    (finding,) = audited(log).findings
    assert (finding.kind, finding.way) == (kind, way)
    assert finding.time == pytest.approx(moment, abs=0.005)


@every_unit
@both_ways
@pytest.mark.parametrize("cycle", [1, 3])
def test_losses_in_traffic_that_repeats_are_placed_at_their_times(unit, way, cycle):
    log, out = capture(unit, way, [numbered(n % cycle) for n in range(400)], gap=0.02)
    gone = [out[n] for n in (50, 51, 52, 200, 333)]
    report = audited([entry for n, entry in enumerate(log) if n not in gone])
    assert [f.kind for f in report.findings] == ["lost"] * 5
    assert [f.time for f in report.findings] == pytest.approx([log[n].time for n in gone], abs=0.005)
    assert max(report.ways[way].latencies) < 0.005


@every_unit
@both_ways
def test_a_long_outage_loses_its_frames_and_no_others(unit, way):
    log, out = capture(unit, way, [numbered(n) for n in range(900)])
    gone = set(out[100:700])
    report = audited([entry for n, entry in enumerate(log) if n not in gone])
    assert ([f.kind for f in report.findings], report.ways[way].paired) == (["lost"] * 600, 300)


@every_unit
@both_ways
def test_a_dead_unit_does_not_pass(unit, way):
    log, out = capture(unit, way, [numbered(n) for n in range(20)])
    assert len(audited([entry for n, entry in enumerate(log) if n not in out]).findings) == 20


@every_unit
@pytest.mark.parametrize("size", [1, 7, 500])
def test_how_reads_cut_the_output_makes_no_difference(unit, size):
    log, out = capture(unit, "to-host", [numbered(n) for n in range(100)])
    del log[out[40]]
    cut, held = [], b""
    for entry in log:
        if isinstance(entry, Chunk):
            held += entry.data
            whole = len(held) if entry is log[-2] else len(held) - len(held) % size
            cut += [
                Chunk(entry.time, held[at : min(at + size, whole)], False) for at in range(0, whole, size)
            ]
            held = held[whole:]
        else:
            cut.append(entry)
    assert [(f.kind, f.input) for f in audited(cut).findings] == [("lost", numbered(40))]


@pytest.mark.parametrize("kind", ["lost", "duplicated", "reordered", "altered"])
@both_ways
def test_a_listener_s_frames_are_told_apart_by_what_is_due(kind, way):
    framer = settings_of("can316", STANDARD[1]).host_framing().encoder()
    log = simulate(*STANDARD, [framer(numbered(n)) if n % 3 == 0 else numbered(n) for n in range(90)])
    out = [
        n for n, e in enumerate(log) if isinstance(e, BusFrame if way == "to-can" else Chunk) and not e.sent
    ]
    HARM[kind](log, out[10], out[12])
    log = [replace(entry, sent=None) if isinstance(entry, BusFrame) else entry for entry in log]
    assert [(f.kind, f.way) for f in audited(log).findings] == [(kind, way)]


def test_a_lost_message_of_several_frames_is_one_finding():
    message = bytes.fromhex("010314000A000000000014000000000017002C003700C84E35")
    log = simulate("can316", {"mode": "modbus"}, [message, 0.2, message, 0.2, message])
    (finding,) = audited(
        [e for e in log if not (isinstance(e, BusFrame) and 1.1 < e.time - START < 1.3)]
    ).findings
    assert (finding.kind, finding.input, len(finding.expected)) == ("lost", message, 4)


def test_output_of_bad_or_filtered_input_names_its_cause():
    bad = encode_variable(numbered(1))[:-1] + b"\0"
    (finding,) = audited(simulate("usbcan", {}, [bad, 0.2], faults=["variable-end-byte-unchecked"])).findings
    assert (finding.kind, finding.input, finding.actual) == ("invented", bad, [numbered(1)])
    values, frame = {"mode": "standard", "filter": "extended"}, Frame.parse("123#R2")
    (finding,) = audited(simulate("can316", values, [frame], faults=["filter-remote-passes"])).findings
    assert (finding.kind, finding.input, finding.detail) == ("invented", frame, "the filter stops it")


def test_latency_is_from_input_to_output():
    report = audited(capture(STANDARD, "to-host", [numbered(n) for n in range(10)])[0])
    assert report.as_json()["ways"]["to-host"]["latency"] == dict.fromkeys(
        ("p50", "p90", "p99", "max"), LATENCY
    )


def test_a_unit_that_passes_an_optional_kind_is_held_to_it():
    frames = [replace(numbered(n), extended=True) for n in range(10)]
    log, out = capture(UNITS["variable"], "to-host", frames)
    assert audited([entry for n, entry in enumerate(log) if n not in out]).findings == []
    del log[out[5]]
    assert [f.input for f in audited(log).findings] == [frames[5]]


def test_the_adapter_s_commands_are_followed():
    fixed = settings_command(settings_of("usbcan", {"format": "fixed"}))
    log = simulate("usbcan", {}, [numbered(1), fixed, 0.2, numbered(2), encode_fixed(numbered(3))])
    assert audited(log).findings == []
    stubborn = [
        replace(e, data=encode_variable(numbered(2)))
        if getattr(e, "data", b"") == encode_fixed(numbered(2))
        else e
        for e in log
    ]
    assert [f.kind for f in audited(stubborn).findings] == ["altered"]


def test_frames_under_way_at_the_edges_are_excused():
    log, _ = capture(STANDARD, "to-host", [numbered(n) for n in range(20)])
    report = audited([replace(log[0], time=log[2].time), *log[2:-2]])
    assert (report.findings, report.ways["to-host"].excused.total()) == ([], 2)


def test_nothing_is_held_against_a_unit_while_a_port_is_away():
    log, out = capture(STANDARD, "to-host", [numbered(n) for n in range(300)])
    away = [
        Note(log[out[n]].time, event, {"side": "host"})
        for n, event in ((100, "disconnected"), (150, "connected"))
    ]
    kept = [entry for n, entry in enumerate(log) if n not in {*out[100:150], out[250]}]
    assert [f.input for f in audited(sorted(kept + away, key=lambda e: e.time)).findings] == [numbered(250)]


def test_at_mode_is_not_audited_and_says_so():
    log, _ = capture(UNITS["transparent"], "to-can", [numbered(1)])
    talk = [
        (b"+++", True),
        (b"a", False),
        (b"a", True),
        (b"+OK", False),
        (b"AT+ENTM\r", True),
        (b"OK\r\n", False),
    ]
    log += [Chunk(START + 5 + n / 10, data, sent) for n, (data, sent) in enumerate(talk)]
    report = audited(log)
    assert report.findings == []
    assert any("not audited" in line and "AT mode" in line for line in report.lines(None))


@pytest.mark.parametrize("name", ["variable", "fixed", "standard", "header-tail"])
def test_a_capture_without_settings_is_read_by_its_framing(name):
    log, out = capture(UNITS[name], "to-host", [numbered(n) for n in range(30)])
    del log[out[9]]
    assert [f.kind for f in audited(log[1:]).findings] == ["lost"]


def test_what_the_user_says_overrules_the_capture():
    log, _ = capture(STANDARD, "to-host", [numbered(n) for n in range(5)])
    assert [f.kind for f in audited(log, Description(values={"direction": "to-can"})).findings] == [
        "invented"
    ] * 5


@pytest.mark.parametrize(
    "command, kinds", [(b"AT+CAN=100,123,NDTF\r", []), (b"AT+CAN=100,124,NDTF\r", ["altered"])]
)
def test_settings_changed_by_at_commands_are_followed(command, kinds):
    talk = [
        (b"+++", True),
        (b"a", False),
        (b"a", True),
        (command, True),
        (b"AT+Z\r", True),
        (b"\x11" * 8, True),
    ]
    log = simulate("can316", {}, [])
    log += [Chunk(START + 5 + n, data, sent) for n, (data, sent) in enumerate(talk)]
    log += [BusFrame(log[-1].time + 0.001, Frame(0x123, b"\x11" * 8), False)]
    assert [f.kind for f in audited(log).findings] == kinds


@pytest.mark.parametrize("mode", ["transparent", "standard"])
@pytest.mark.parametrize("heartbeat", ["network", "can"])
def test_heartbeats_and_registration_packets_hide_no_loss(mode, heartbeat):
    values = {"mode": mode, "socket_a": "tcp-client", "registration": "custom", "registration_when": "both"}
    values |= {"heartbeat": heartbeat, "heartbeat_time": 1, "heartbeat_data": "0003BEEF"}
    frames = [numbered(n) for n in range(40)]
    log = simulate("can315", values, [*frames[:20], 2.5, *frames[20:]], gap=0.004)
    assert sum(b"\xbe\xef" in (e.data if isinstance(e, Chunk) else e.frame.data) for e in log[1:-1]) >= 3
    assert audited(log).findings == []
    gone = settings_of("can315", values).host_framing().encoder()(frames[25])
    log = [replace(e, data=e.data.replace(gone, b"")) if isinstance(e, Chunk) else e for e in log]
    assert [(f.kind, f.input) for f in audited(log).findings] == [("lost", frames[25])]


def test_frames_cached_before_the_capture_are_no_inventions():
    log = simulate("can315", {"mode": "standard"}, [numbered(n) for n in range(30)], gap=0.02)
    late = [e for e in log[1:] if e.time > START + 1.195]
    cache = b"".join(e.data for e in log if isinstance(e, Chunk) and e.time <= START + 1.195)
    start = [replace(log[0], time=late[0].time), late[0], Chunk(late[0].time + 0.001, cache, False)]
    assert audited(start + late[1:]).findings == []


def test_a_gateway_is_not_audited_and_says_so():
    log, _ = capture(STANDARD, "to-host", [numbered(1)])
    log[0].details["settings"]["gateway"] = "slave"
    assert [(s["audited"], s["reason"]) for s in audited(log).stretches] == [
        (False, "the Modbus gateway was on")
    ]


@pytest.mark.parametrize("cycle", [1, 12])
@pytest.mark.parametrize("seed", range(12))
def test_a_listener_s_ragged_edges_and_jitter_give_no_finding(cycle, seed):
    pick, device = random.Random(seed), ["can316", "can315"][seed % 2]
    log = simulate(device, {"mode": "standard"}, [numbered(n % cycle) for n in range(900)], gap=0.002)
    start, stop = START + 1.5, START + 2.5
    kept = [replace(log[0], time=start), Note(stop, "stop", {})]
    for kind in (BusFrame, Chunk):
        opens, closes, lag = start + pick.uniform(-0.02, 0.02), stop + pick.uniform(0, 0.3), start
        side = [entry for entry in log if isinstance(entry, kind)]
        cached = [entry for entry in side if entry.time < start - 0.1] * (
            kind is Chunk and device == "can315"
        )
        for entry in cached + [entry for entry in side if opens < entry.time < closes]:
            lag = max(lag, entry.time + (pick.uniform(0, 0.02) if pick.random() < 0.02 else 0))
            kept.append(replace(entry, time=lag, sent=None if kind is BusFrame else False))
    report = audited(sorted(kept, key=lambda entry: entry.time))
    assert report.findings == [] and report.ways["to-host"].paired > 400


def test_an_outage_in_traffic_that_repeats_gives_no_finding():
    log, out = capture(STANDARD, "to-host", [numbered(n % 2) for n in range(1500)], gap=0.002)
    away = [
        Note(log[out[n]].time, event, {"side": "host"})
        for n, event in ((300, "disconnected"), (900, "connected"))
    ]
    gone = set(out[300:900])
    report = audited(
        sorted([entry for n, entry in enumerate(log) if n not in gone] + away, key=lambda e: e.time)
    )
    assert report.findings == [] and report.ways["to-host"].paired > 700


@both_ways
@pytest.mark.parametrize("kind", ["lost", "duplicated", "altered"])
@pytest.mark.parametrize("at", [3, 8, 14])
def test_one_harm_in_a_burst_that_repeats_itself_is_one_finding(way, kind, at):
    log, out = capture(STANDARD, way, [numbered(n % 2 if n < 20 else n) for n in range(30)], gap=0.001)
    for number in out[:20]:  # the whole burst is queued, so times say little
        log[number].time = log[out[19]].time
    HARM[kind](log, out[at], None)
    assert [f.kind for f in audited(log).findings] == [kind]


def with_stray(unit, data, at, *, pause=0.0):
    """Stray bytes from the unit after `at` frames each way, and after a `pause` in the traffic."""
    framer = settings_of(*unit).host_framing().encoder()
    inputs = [item for n in range(20) for item in (numbered(n), framer(numbered(n + 100)))]
    log = simulate(*unit, [*inputs[: 2 * at], pause, 0.01, *inputs[2 * at :]], gap=0.02)
    time = [entry for entry in log if getattr(entry, "sent", False)][2 * at].time - 0.005
    pieces = [Chunk(time + n / 1e5, data[n : n + 5], False) for n in range(0, len(data), 5)]
    return sorted([*log, *pieces], key=lambda entry: entry.time)


@every_unit
@pytest.mark.parametrize(
    "text, at", [(b"USR-CAN316", 0), (b"\0Boot V1.0.3\r\nReady\r\n", 0), (b"\r\nBoot V1.0.3\r\n", 10)]
)
def test_a_banner_after_a_power_up_or_restart_is_only_remarked_on(unit, text, at):
    report = audited(with_stray(unit, text, at, pause=2.0))
    (remark,) = report.remarks
    assert report.findings == [] and "start-up banner" in remark and text.split()[-1].decode() in remark


@every_unit
@pytest.mark.parametrize(
    "data, at, pause",
    [
        (b"Boot V1.0.3\r\n", 10, 0.0),
        (b"HELLO", 10, 2.0),
        (b"\x81\x02abc\r\n", 10, 2.0),
        (b"\x01\x02\x03\x84", 0, 2.0),
    ],
    ids=["amid traffic", "no line", "no text", "no text at the start"],
)
def test_stray_output_that_is_no_banner_is_invented(unit, data, at, pause):
    report = audited(with_stray(unit, data, at, pause=pause))
    assert ({f.kind for f in report.findings}, report.remarks) == ({"invented"}, [])


def test_a_unit_that_chatters_is_not_taken_to_restart():
    log, _ = capture(STANDARD, "to-host", [numbered(1)])
    log += [Chunk(START + 5 + 2 * n, b"still here\r\n", False) for n in range(4)]
    assert [f.kind for f in audited(log).findings] == ["invented"] * 3


@pytest.mark.parametrize("strict", [False, True])
def test_a_status_frame_that_was_not_asked_for_is_only_remarked_on(strict):
    status = encode_command(0x04)
    asked = audited(simulate("usbcan", {}, [numbered(1), status, numbered(2)]), strict=strict)
    assert (asked.findings, asked.remarks) == ([], [])
    unasked = audited(with_stray(UNITS["variable"], status, 10), strict=strict)
    assert unasked.findings == [] and "did not ask for" in unasked.remarks[0]
    assert audited(with_stray(UNITS["variable"], status[:-1] + b"\0", 10), strict=strict).findings


@pytest.mark.parametrize("data", [bytes(32), bytes(range(16)) * 4], ids=["zeros", "ramps"])
def test_data_that_repeats_does_not_prove_that_a_unit_splits_long_input(data):
    writes = [b"\x03\x21" + data, 0.5] * 12
    log = simulate("can316", {"mode": "transparent-id"}, writes, variants=["long-input-cut"])
    assert not audited(log).counts
