import io
import random
import statistics
from functools import reduce
from itertools import pairwise
from operator import or_

import pytest

from analyzer.offline import Log
from analyzer.stats import per_id
from analyzer.stats.html import as_html
from analyzer.stats.statistics import Statistics
from analyzer.stats.text import as_text
from analyzer.stats.timeline import frame_bits
from dissectors import Frame
from dissectors.framings.usbcan import encode_command, encode_variable
from tests.offline_support import candump_log, random_frames


def report(content, **rates):
    summing = Statistics(**rates)
    for block in Log(io.BytesIO(content.encode() if isinstance(content, str) else content)).blocks():
        summing.add(block)
    return {"file": "<b>a&b</b>", "input_format": "any", **summing.report()}


def test_each_id_agrees_with_a_plain_count_over_many_batches(monkeypatch):
    monkeypatch.setattr("analyzer.formats.source.BLOCK", 9000)
    chance, time, seen, lines = random.Random(1), 1_700_000_000.0, {}, []
    for frame in random_frames(5000, fd=True, errors=True):
        if not frame.error:  # leave most bits constant
            frame = Frame(
                **{name: getattr(frame, name) for name in Frame.__slots__}
                | {"data": bytes(b & frame.id for b in frame.data)}
            )
        time, channel = round(time + chance.random() / 100, 6), chance.choice(["a0", "b1"])
        lines.append(f"({time:.6f}) {channel} {frame}\n")
        if not frame.error:
            seen.setdefault((channel, frame.id, frame.extended), []).append((time, frame))
    found = report("".join(lines))
    assert {(row["channel"], row["id"], row["extended"]) for row in found["ids"]} == set(seen)
    for row in found["ids"]:
        times, frames = zip(*seen[row["channel"], row["id"], row["extended"]], strict=True)
        gaps, lengths = [b - a for a, b in pairwise(times)], [frame.length for frame in frames]
        assert (row["count"], row["min_length"], row["max_length"]) == (
            len(frames),
            min(lengths),
            max(lengths),
        )
        measured = [row[key] for key in ("period", "jitter", "min_period", "max_period")]
        assert measured == pytest.approx(
            [statistics.fmean(gaps), statistics.pstdev(gaps), min(gaps), max(gaps)], abs=1e-6
        )
        columns = [
            [frame.data[n] for frame in frames if len(frame.data) > n] or [0] for n in range(max(lengths))
        ]
        assert bytes.fromhex(row["changing_bits"]) == bytes(
            reduce(or_, (b ^ c[0] for b in c)) for c in columns
        )
    assert found["frames"] == sum(found["timeline"]["frames"]) == 5000
    assert found["totals"]["error"] == 5000 - sum(map(len, seen.values()))


def test_more_ids_than_the_limit_are_counted_together():
    ids = random.Random(1).sample(range(1 << 29), per_id.MAX_IDS + 500)
    found = report(b"".join(encode_variable(Frame(n, extended=True)) for n in ids))
    assert {row["count"] for row in found["ids"]} == {1}
    assert (found["totals"]["ids"], found["totals"]["frames_of_unlisted_ids"]) == (per_id.MAX_IDS, 500)
    assert "the 5000 busiest IDs" in as_text(found)


def test_frame_lengths_are_the_textbook_ones():
    assert [frame_bits(extended, False, False, 8)[::2] for extended in (False, True)] == [
        (111, 135),
        (131, 160),
    ]
    assert sum(frame_bits(False, True, True, 64)[:2]) == frame_bits(False, True, False, 64)[0]


def test_bus_load_at_a_given_rate_and_at_the_rate_that_the_adapter_was_set_to():
    frames = [Frame(0x123, bytes(8))] * 2001
    [load] = report(candump_log(frames, step=0.001), bitrate=250_000)["bus_load"]
    assert (load["percent"], load["peak_percent"]) == pytest.approx((44.4, 44.4), abs=0.5)
    wires = [encode_command(0x12, b"\x07"), *map(encode_variable, frames)]
    [load] = report("".join(f"{n / 1000:.3f} tx {wire.hex()}\n" for n, wire in enumerate(wires)))["bus_load"]
    assert (load["bitrate"], load["bitrate_source"], round(load["percent"])) == (125_000, "file", 89)


def test_times_that_leap_or_go_back_keep_the_timeline_small():
    found = report("".join(f"({time:.6f}) can0 123#11\n" for time in (1e9, 5, 1.7e9, 0)))
    assert (sum(found["timeline"]["frames"]), len(found["timeline"]["frames"]) <= 300) == (4, True)


def test_faults_by_cause_in_text_and_in_an_escaped_page():
    good = encode_variable(Frame.parse("123#11"))
    found = report(good * 300 + good[:-1] + b"\0" + good + b"\1\2\3" + good)
    assert found["faults"] == {"end-byte": {"count": 1, "bytes": 6}, "noise": {"count": 1, "bytes": 3}}
    assert "end-byte      1      6  wrong end byte" in as_text(found)
    page = as_html(found)
    assert ("<b>" in page, "&lt;b&gt;a&amp;b" in page, page.count("<svg")) == (False, True, 2)


@pytest.mark.parametrize("content", ["(5.000000) can0 123#11\n", "can0 123 [1] 11\n", "AT+VER\r\nOK\r\n"])
def test_a_file_of_one_record_has_a_report(content):
    found = report(content)
    assert (found["bus_load"], "Faults" in as_text(found), "Faults" in as_html(found)) == ([], True, True)


@pytest.mark.parametrize("block", [3000, 1 << 20])
def test_no_period_is_taken_across_a_step_back_in_time(block, monkeypatch):
    """Two logs are joined. The ID that is early in the first and late in the second has no period either."""
    monkeypatch.setattr("analyzer.formats.source.BLOCK", block)
    monkeypatch.setattr("analyzer.decode.decoding._BLOCK_FRAMES", 1)
    often, rare = [Frame(0x100)] * 200, [Frame(0x200)]
    first, second = report(candump_log(rare + often, step=0.01) + candump_log(often + rare, step=0.01))["ids"]
    figures = [first[key] for key in ("count", "period", "min_period", "max_period")]
    assert (figures, second["period"]) == (pytest.approx([400, 0.01, 0.01, 0.01], abs=1e-6), None)


def test_channels_that_are_out_of_step_keep_their_periods():
    lines = [f"({100 + n / 10 - n % 2 * 50:.6f}) can{n % 2} 123#\n" for n in range(400)]
    assert [row["period"] for row in report("".join(lines))["ids"]] == [0.2, 0.2]
