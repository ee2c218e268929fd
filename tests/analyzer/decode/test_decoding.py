import io
import random

import numpy as np
import pytest

import analyzer.offline
from analyzer.errors import InputError
from analyzer.offline import Log, read_batches, read_frames, read_records
from analyzer.output.meaning import meaning
from dissectors import Frame
from dissectors.framings.modbus_rtu import encode_rtu
from dissectors.framings.modbus_segments import segment
from dissectors.framings.standard import encode_record
from dissectors.framings.transparent import TransparentMode
from dissectors.framings.usbcan import encode_fixed, encode_variable
from tests.offline_support import FILES, FRAMES, Result, candump_log, encode_header_tail, random_frames

H = bytes.fromhex
ENCODERS = {
    "usbcan (usbcan-variable frames)": encode_variable,
    "usbcan (usbcan-fixed frames)": encode_fixed,
    "standard": lambda f: encode_record(f, False),
    "standard-fd": lambda f: encode_record(f, True),
    "modbus-rtu": lambda f: encode_rtu(1, b"\x03\x08" + f.data.ljust(8, b"\0")),
    "header-tail (header 0xAA, tail 0xFF)": lambda f: encode_header_tail(f.data, header=0xAA, tail=0xFF),
    "header-tail (header 0x02, tail 0x03)": lambda f: encode_header_tail(f.data, header=2, tail=3),
    "header-tail (header 0x7E, tail 0x7E)": lambda f: encode_header_tail(f.data, header=0x7E, tail=0x7E),
    "transparent (with_info=true, with_id=true)": TransparentMode(with_info=True, with_id=True).encode,
}
TRAFFIC = {
    "random": list(random_frames(300)),
    "few": list(random_frames(3, seed=3)),
    "constant": [Frame(0x123, bytes(range(1, 9)))] * 300,
    "counter": [Frame(0x100 + n % 3, n.to_bytes(8, "little")) for n in range(300)],
}


def timed(*lines):
    return "".join(f"{n / 10:.3f} {side} {data.hex(' ')}\n" for n, (side, data) in enumerate(lines))


@pytest.mark.parametrize("traffic", TRAFFIC)
@pytest.mark.parametrize("framing", ENCODERS)
def test_the_framing_is_detected(framing, traffic):
    wires = list(map(ENCODERS[framing], TRAFFIC[traffic]))
    result = Result(b"".join(wires))
    assert (result.notices[0], result.column("raw")) == (f"framing {framing}, detected", wires)


@pytest.mark.parametrize("framing", list(ENCODERS)[:-1])
def test_it_is_detected_through_damage_and_from_the_middle_of_a_frame(framing):
    chance = random.Random(1)
    wires = [
        wire if chance.random() > 0.1 else wire[:-2] for wire in map(ENCODERS[framing], TRAFFIC["random"])
    ]
    assert Result(b"".join(wires)[3:]).notices[0] == f"framing {framing}, detected"


def test_it_is_detected_after_a_long_stretch_of_something_else():
    frames = list(random_frames(9000))
    result = Result(b"booting...\r\n" * 3000 + b"".join(map(encode_variable, frames)))
    assert (result.frames, result.causes) == ([str(frame) for frame in frames], ["noise"])


@pytest.mark.parametrize(
    "content",
    [random.Random(1).randbytes(5000), bytes(5000), b"\xaa" * 5000, (FILES / "README.md").read_bytes()],
    ids=["noise", "zeros", "AA", "prose"],
)
def test_what_no_framing_fits_is_refused_with_the_option_to_give(content):
    with pytest.raises(
        InputError, match="--input-format raw" if content.startswith(b"# ") else "--framing transparent"
    ):
        Result(content)
    assert b"".join(Result(content, framing="transparent").column("raw")) == content


def test_in_a_known_log_such_bytes_are_shown_as_they_came():
    result = Result(timed(("tx", b"\x91\x92\x93"), ("rx", b"\xf4\xf5")))
    assert (result.column("raw"), result.frames) == ([b"\x91\x92\x93", b"\xf4\xf5"], [])
    assert "--framing transparent" in result.said


def test_two_framings_that_fit_are_both_named():
    said = Result(H("88 0A0B0C0D 1122334455667701") * 3).said
    assert "both standard and header-tail (header 0x88, tail 0x01) fit" in said
    assert "--framing standard or --framing header-tail --set header=0x88 --set tail=0x01" in said


def test_settings_give_payloads_their_ids_and_imply_the_framing():
    assert Result("00 01 12 34 56 02\n", settings={"id_offset": 2, "id_length": "3"}).frames == [
        "00123456#000102"
    ]
    wire = encode_header_tail(bytes(range(10)), header=0x40, tail=0x1A)
    assert Result(wire, framing="header-tail", settings={"can_id": "0x7AB"}).frames == [
        "7AB#0001020304050607",
        "7AB#0809",
    ]
    with pytest.raises(InputError, match="header"):
        Result(wire, settings={"header": 256})


def test_a_record_has_the_time_of_its_first_byte_and_keeps_its_place():
    wire = encode_variable(Frame.parse("123#11"))
    result = Result(
        timed(("rx", wire[:1]), ("tx", wire), ("rx", wire[1:] + b"\x01"), ("tx", wire), ("rx", wire))
    )
    assert [(r.time, r.sent, r.kind) for r in result.records] == [
        (0.0, False, "frame"),
        (0.1, True, "frame"),
        (0.2, False, "fault"),
        (0.3, True, "frame"),
        (0.4, False, "frame"),
    ]


@pytest.mark.parametrize("framing", ["usbcan (usbcan-variable frames)", "standard"])
def test_batches_hold_what_the_records_do_when_large_and_small_reads_mix(framing):
    chance, stream = random.Random(2), bytearray(b"".join(map(ENCODERS[framing], random_frames(4000))))
    for _ in range(30):
        del stream[chance.randrange(len(stream))]
    lines, at = [], 0
    while at < len(stream):
        lines.append(("rx", stream[at : (at := at + chance.choice([1, 7, 300, 1460, 3000]))]))
    text = timed(*lines).encode()
    slow, fast = Result(text), [record for block in Log(io.BytesIO(text)).blocks() for record in block]
    assert [(r.time, r.offset, r.value) for r in fast] == [(r.time, r.offset, r.value) for r in slow.records]
    assert [(e.time, e.frame) for e in Log(io.BytesIO(text)).frames()] == [
        (r.time, f) for r in slow.records for f in r.frames
    ]


def test_at_exchanges_are_paired_and_echoes_marked():
    assert [meaning(record) for record in Result(FILES / "usr-config.txt").records] == [
        "AT+CAN?",
        "AT+CAN?  (echo)",
        "+CAN:100,1,NDTF  (answers AT+CAN? after 125.0 ms)",
        "OK  (answers AT+CAN? after 125.0 ms)",
        "AT+TMODE=NONE",
        "ERROR:4  (bad value; answers AT+TMODE=NONE after 125.0 ms)",
    ]


def test_configuration_in_the_middle_of_traffic():
    data = [("rx", encode_record(frame, False)) for frame in random_frames(10)]
    talk = [
        ("tx", b"+++"),
        ("rx", b"a"),
        ("tx", b"a"),
        ("rx", b"+ok"),
        ("tx", b"AT+ENTM\r"),
        ("rx", b"\r\nOK\r\n"),
    ]
    assert Result(timed(*data, *talk, *data)).column("kind") == ["frame"] * 10 + ["at"] * 6 + ["frame"] * 10


@pytest.mark.parametrize(
    ("request_pdu", "reply_pdu", "asked", "answered"),
    [
        ("01 0013 0003", "01 01 05", "read coils (1) request: start 19, count 3", "start 19, bits 1 0 1"),
        ("03 006B 0002", "03 04 022B 0064", "request: start 107, count 2", "start 107, registers 555 100"),
        ("05 00AC FF00", "05 00AC FF00", "request: coil 172, value on", "response after 100.0 ms: coil 172"),
        ("0F 0013 0003 01 06", "0F 0013 0003", "start 19, count 3, bits 0 1 1", "start 19, count 3"),
        ("10 0001 0001 02 000A", "90 02", "count 1, registers 10", "exception 2, illegal data address"),
        (
            "17 0003 0001 000E 0001 02 00FF",
            "17 02 00FE",
            "write start 14, write count 1, registers 255",
            "registers 254",
        ),
    ],
)
def test_modbus_is_explained(request_pdu, reply_pdu, asked, answered):
    request, reply = Result(
        timed(("tx", encode_rtu(9, H(request_pdu))), ("rx", encode_rtu(9, H(reply_pdu))))
    ).records
    assert (asked in meaning(request), answered in meaning(reply), reply.request) == (True, True, request)


@pytest.mark.parametrize("carrier", [candump_log, lambda frames: b"".join(map(encode_variable, frames))])
def test_modbus_segments_are_found_and_reassembled_and_a_lost_one_is_a_fault(carrier):
    pdu = b"\x03\x14" + bytes(range(20))
    pieces = [Frame(7, data) for data in segment(pdu, False)]
    result = Result(carrier([*pieces, *pieces[:2], *pieces[3:], *pieces]))
    assert [record.value.pdu for record in result.records if record.kind == "modbus"] == [pdu] * 2
    assert (result.causes, len(result.frames), "modbus-segments" in result.said) == (
        ["lost-segment"],
        11,
        True,
    )


def test_ordinary_frames_with_small_ids_are_not_taken_for_segments():
    frames = [Frame(n % 5, random.Random(n).randbytes(n % 8 + 1)) for n in range(300)]
    assert set(Result(candump_log(frames)).column("kind")) == {"frame"}


@pytest.mark.parametrize(
    ("wire", "words"),
    [
        (
            "aa 55 12 03 02 00 01 00 10 08 01 00 10 03 00 00 00 00 00 44",
            "settings-variable: rate 500 kbit/s, frame type extended",
        ),
        ("aa 55 10 01 78 56 34 12 25", "allow-list: ids [0x12345678]"),
        ("aa 55 04" + " 00" * 16 + " 04", "status request"),
    ],
)
def test_adapter_commands_are_spelled_out(wire, words):
    assert meaning(Result(wire).records[0]).startswith(words)


def test_the_short_ways_to_read(tmp_path):
    assert all(hasattr(analyzer.offline, name) for name in analyzer.offline.__all__)
    assert [str(entry.frame) for entry in read_frames(FILES / "sscom.txt")] == FRAMES
    [batch] = read_batches(str(FILES / "candump.log"))
    assert (batch.id.tolist(), batch.data[1, :3].tolist()) == (
        [0x321, 0x18DAF110, 0x55, 0x700],
        [0xAA, 0x55, 0],
    )
    assert np.diff(batch.time).tolist() == [0.125] * 3
    (tmp_path / "cut").write_bytes((FILES / "raw.bin").read_bytes()[:-1])
    with pytest.warns(UserWarning, match="1 cut-short"):
        assert len(list(read_frames(tmp_path / "cut"))) == 3
    assert list(read_records(tmp_path / "cut"))[-1].kind == "fault"
