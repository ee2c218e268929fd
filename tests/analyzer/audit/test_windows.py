"""Judging a window at a time, and leaving out what plainly came out right, changes no result."""

import random
import tracemalloc
from dataclasses import replace
from math import inf

import pytest

from analyzer.audit import windows
from analyzer.audit.model import Rules
from analyzer.audit.run import audit_logs
from analyzer.audit.stretches import OutOfOrder
from analyzer.devices.adapter import settings_command
from analyzer.devices.unit import Description
from analyzer.live.soak import LiveAudit
from analyzer.offline import BusFrame, Chunk, Log, Note
from dissectors import Frame
from dissectors.framings.usbcan import encode_command
from tests.analyzer.audit.test_findings import HARM, STANDARD, UNITS, every_unit, numbered
from tests.analyzer.audit.test_verdicts import DEVICES, overheard, rounds
from tests.live_support import START, audited, saved, simulate
from tests.support import settings_of

BULK_UNITS = {
    "variable": UNITS["variable"],
    "fixed": UNITS["fixed"],
    "standard": STANDARD,
    "network": ("can315", {"mode": "standard"}),
    "fd": ("can315", {"mode": "standard", "fd": True, "brs": True}),
    "filtered": ("can316", {"mode": "standard", "filter": "standard"}),
}


def as_a_whole(log, **rules):
    return audited(log, window=inf, bulk=False, **rules).as_json()


def frames_of(count, cycle=None, *, fd=False, seed=0):
    pick = random.Random(seed)
    frames = [
        Frame(
            pick.randrange(0x800),
            pick.randbytes(pick.choice([3, 8, 8, 24 if fd else 5])),
            extended=pick.random() < 0.3,
            fd=fd,
        )
        for _ in range(cycle or count)
    ]
    return [frames[n % len(frames)] for n in range(count)]


def traffic(unit, to_host, to_can=(), *, gap=0.01, latency=lambda number: 0.001):
    """What a unit that converts frame for frame would give, made without its model, which is slow."""
    settings = settings_of(*unit)
    framer = settings.host_framing().encoder()
    log = [
        Note(
            START,
            "settings",
            {"device": unit[0], "framing": settings.framing, "settings": settings.as_json()},
        )
    ]
    for number, frame in enumerate(to_host):
        time = START + 2 + number * gap
        log.append(BusFrame(time, frame, True))
        if not (settings.filter == "standard" and frame.extended):
            log.append(Chunk(time + latency(number), framer(frame), False))
    for number, frame in enumerate(to_can):
        time = START + 2 + (number + 0.5) * gap
        log += [Chunk(time, framer(frame), True), BusFrame(time + latency(number), frame, False)]
    log.sort(key=lambda entry: entry.time)
    return [*log, Note(log[-1].time + 3, "end", {})]


def harmed(log, count, seed, kinds=tuple(HARM)):
    pick, log = random.Random(seed), list(log)
    outputs = [n for n, entry in enumerate(log) if getattr(entry, "sent", True) is False]
    for place in sorted(pick.sample(range(20, len(outputs) - 20, 20), count), reverse=True):
        later = [n for n in outputs[place + 1 : place + 15] if type(log[n]) is type(log[outputs[place]])]
        HARM[pick.choice(kinds)](log, outputs[place], later[1])
    return sorted(log, key=lambda entry: entry.time)


@pytest.fixture
def shown(monkeypatch):
    """How many packets the judge was shown each time."""
    counts, judgement = [], windows.Judgement

    def counting(stretch, rules):
        counts.append(len(stretch))
        return judgement(stretch, rules)

    monkeypatch.setattr(windows, "Judgement", counting)
    return counts


@pytest.mark.parametrize("name", BULK_UNITS)
@pytest.mark.parametrize("listener", [False, True])
def test_bulk_and_record_paths_agree_and_a_fault_costs_its_neighbourhood(name, listener, shown):
    frames = frames_of(4000, fd=name == "fd")
    log = harmed(traffic(BULK_UNITS[name], frames[:2000], frames[2000:], gap=0.02), 12, seed=len(name))
    log = overheard(log) if listener else log
    report = audited(log, window=4000)
    assert len(shown) > 1 and sum(shown) < len(log) / 4
    assert len(report.findings) >= 9 and report.as_json() == as_a_whole(log)


@pytest.mark.parametrize("cycle", [1, 2, 12])
@pytest.mark.parametrize("listener", [False, True])
def test_losses_in_traffic_that_repeats_are_found_in_every_window(cycle, listener, shown):
    log = traffic(STANDARD, frames_of(4000, cycle), gap=0.05)
    log = harmed(log[:-500], 15, cycle, ["lost"]) + log[-500:]
    log = overheard(log) if listener else log
    report = audited(log, window=2000)
    assert sum(shown) < len(log) / 2
    assert len(report.findings) == 15 and report.as_json() == as_a_whole(log)
    assert audited(log, window=200, bulk=False).as_json() == report.as_json()


@every_unit
def test_windows_give_what_the_whole_gives_in_every_mode(unit, shown):
    framer = settings_of(*unit).host_framing().encoder()
    inputs = [framer(numbered(n)) if n % 2 else numbered(n) for n in range(600)]
    log = harmed(simulate(*unit, inputs, gap=0.11), 10, seed=1)
    for each in (log, overheard(log)):
        assert audited(each, window=40).as_json() == as_a_whole(each)
    assert len(shown) > 8


@pytest.mark.parametrize("device", DEVICES)
def test_a_sound_unit_with_random_settings_and_bad_input_passes_in_windows(device):
    for values, inputs in rounds(device, 6, 6, size=150):
        log = simulate(device, values, inputs, gap=0.09)
        assert audited(log, window=40).findings == [], values
        assert audited(overheard(log), window=40).findings == [], values


@pytest.mark.parametrize("cycle", [None, 1])
@pytest.mark.parametrize("bulk", [False, True])
def test_a_queue_that_outlasts_the_timeout_and_many_windows_is_no_loss(cycle, bulk):
    def queued(number):  # it grows to 10 s, and drains
        return 0.001 + max(0, 2000 - abs(number - 2200)) / 200

    report = audited(traffic(STANDARD, frames_of(5000, cycle), latency=queued), window=1100, bulk=bulk)
    assert (report.findings, report.ways["to-host"].paired) == ([], 5000)


def test_a_late_duplicate_is_known_for_one_however_far_back_its_frame_is():
    log = traffic(STANDARD, frames_of(3000))
    copies = [
        replace(entry, time=entry.time + 1.8005) for entry in log[200:-500:450] if isinstance(entry, Chunk)
    ]
    log = sorted(log + copies, key=lambda entry: entry.time)
    assert [f.kind for f in audited(log, window=1500).findings] == ["duplicated"] * len(copies) != []


def test_early_losses_count_once_the_unit_is_seen_to_convert_their_kind():
    frames = [replace(numbered(n), extended=n in (10, 20, 700, 800, 900)) for n in range(1000)]
    gone = {settings_of("usbcan", {}).host_framing().encoder()(frames[n]) for n in (10, 20)}
    log = [e for e in traffic(UNITS["variable"], frames, gap=0.05) if getattr(e, "data", b"") not in gone]
    report = audited(log, window=200)
    assert [f.input for f in report.findings] == [frames[10], frames[20]]
    assert report.as_json() == as_a_whole(log)


def test_commands_and_outages_are_followed_from_window_to_window():
    frames = frames_of(3000)
    log = traffic(UNITS["variable"], frames[:1000], gap=0.02)[:-1]
    log.append(Chunk(START + 30, settings_command(settings_of(*UNITS["fixed"])), True))
    log += [replace(e, time=e.time + 30) for e in traffic(UNITS["fixed"], frames[1000:], gap=0.02)[1:]]
    log = [e for e in log if not (isinstance(e, Chunk) and 45 < e.time - START < 55)]
    log += [
        Note(START + at, event, {"side": "host"}) for at, event in ((45, "disconnected"), (55, "connected"))
    ]
    log.append(Chunk(START + 66.005, encode_command(0x32), True))
    log = harmed(sorted(log, key=lambda entry: entry.time), 8, seed=3)
    report = audited(log, window=1100).as_json()
    assert [stretch["audited"] for stretch in report["stretches"]] == [True, False, True]
    assert report["findings"] and report == as_a_whole(log)


def test_a_file_is_read_in_columns_with_the_same_result(tmp_path):
    frames = frames_of(2000)
    log = harmed(traffic(STANDARD, frames[:1000], frames[1000:]), 8, seed=2)
    talk = [(b"+++", True), (b"a", False), (b"a", True), (b"AT+ENTM\r", True)]
    log[-1:] = [Chunk(log[-1].time + n / 10, data, sent) for n, (data, sent) in enumerate(talk)]
    file = saved(tmp_path / "r.pcapng", log)
    with Log(file) as one, Log(file) as other:
        report = audited(one.columns()).as_json()
        assert len(report["stretches"]) == 2 and report == as_a_whole(other.entries())


@pytest.mark.parametrize("offset", [-100.0, None])
def test_two_long_logs_are_merged_a_batch_at_a_time(offset, monkeypatch):
    monkeypatch.setattr("analyzer.audit.sources._BATCH", 37)
    monkeypatch.setattr("analyzer.audit.sources._CANDIDATES", 100)
    frames = frames_of(1200)
    log = harmed(traffic(STANDARD, frames[:600], frames[600:]), 5, seed=4, kinds=["lost"])
    host = [replace(log[0], time=log[1].time), *(entry for entry in log if isinstance(entry, Chunk))]
    bus = [replace(entry, time=entry.time + 100) for entry in overheard(log) if isinstance(entry, BusFrame)]
    report = audit_logs([("bus", bus), ("host", host)], Description(), Rules(), offset)
    assert [f.input for f in report.findings] == [f.input for f in audited(log).findings]
    assert (report.counts, len(report.stretches)) == ({"lost": 5}, 1)


def test_a_capture_that_is_out_of_order_is_held_whole_or_refused():
    log = traffic(STANDARD, frames_of(17_000), gap=0.002)
    log.sort(key=lambda entry: isinstance(entry, Chunk))
    report = audit_logs([("a file", log)], Description(), Rules(), None)
    assert (report.findings, report.ways["to-host"].paired) == ([], 17_000)
    with pytest.raises(OutOfOrder, match="reordercap"):
        audit_logs([("a pipe", iter(log))], Description(), Rules(), None)


@pytest.mark.parametrize("unit", [STANDARD, UNITS["transparent"]], ids=["standard", "transparent"])
def test_memory_does_not_grow_with_the_capture_even_if_half_is_lost(unit, monkeypatch):
    monkeypatch.setattr("analyzer.core.spool._IN_MEMORY", 1)
    monkeypatch.setattr("analyzer.audit.identity._SAMPLE", 10)

    def peak(count):
        def entries():
            yield simulate(*unit, [])[0]
            for number in range(count):
                yield BusFrame(START + 2 + number / 10, numbered(number), True)
                if number % 100 < 50:
                    yield Chunk(START + 2.001 + number / 10, framer(numbered(number)), False)
            yield Note(START + 5 + count / 10, "end", {})

        tracemalloc.start()
        try:
            assert audited(entries(), window=1000).counts == {"lost": count // 2}
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    framer = settings_of(*unit).host_framing().encoder()
    peak(100)  # for the imports and caches
    assert peak(6000) < 1.3 * peak(2000)


def test_a_live_audit_prints_each_finding_within_seconds_and_agrees_with_the_file_s():
    frames = frames_of(1200)
    log = overheard(harmed(traffic(UNITS["fixed"], frames[:600], frames[600:], gap=0.05), 10, seed=5))
    del log[0].details["settings"]["format"]  # a capture does not know it until frames come
    live, delays = LiveAudit(Rules()), []
    for second in range(38):
        lines = live.add([e for e in log if second <= e.time - START < second + 1], START + second + 1)
        delays += [START + second + 1 - float(line.split()[0]) for line in lines if line[0] != " "]
    assert live.finish() == [] and len(delays) == 10 and max(delays) < 4
    assert live.report.findings == audited(log).findings
