"""``canproof send``, and the bytes that it makes."""

import pytest

from analyzer.devices.unit import Description
from analyzer.emulator import Emulator
from analyzer.errors import InputError
from analyzer.live.damage import Damage
from analyzer.live.send import host_cues, parse_item
from analyzer.live.stored import StoredCommands
from tests.live_support import Pty, entries, needs_ptys
from tests.support import canproof

ALLOW_LIST = bytes.fromhex("aa5510017856341225")


def writes(framing, words, *damages, **values):
    target, items = (
        Description(None, framing, values).resolve(),
        [parse_item(word) for word in words.split(";")],
    )
    return " | ".join(
        cue.item.hex(" ").upper() for cue in host_cues(items, 0, target, list(map(Damage.parse, damages)))
    )


@pytest.mark.parametrize(
    "framing, words, values, expected",
    [
        ("usbcan", "103#1122", {}, "AA C2 03 01 11 22 55"),
        ("usbcan-variable", "01033021#1122", {}, "AA E2 21 30 03 01 11 22 55"),
        (
            "usbcan-fixed",
            "123#1122334455667788",
            {},
            "AA 55 01 01 01 23 01 00 00 08 11 22 33 44 55 66 77 88 00 93",
        ),
        ("standard", "123#R2", {}, "42 00 00 01 23" + " 00" * 8),
        ("standard-fd", "123##1AB", {}, "31 00 00 01 23 AB" + " 00" * 63),
        ("transparent", "001#1122", {}, "11 22"),
        (
            "transparent-id",
            "00123456#000102",
            {"extended": True, "id_offset": 2, "id_length": 3},
            "00 01 12 34 56 02",
        ),
        ("header-tail", "001#010204", {}, "AA 03 01 02 04 FF"),
        ("modbus-rtu", "008#001100010002", {}, "08 11 00 01 00 02 2D 51"),
        ("modbus-rtu", "001#8101082122232425;001#C2262728", {}, "01 01 08 21 22 23 24 25 26 27 28 73 B6"),
        (None, "08 11 0001 0002 crc", {}, "08 11 00 01 00 02 2D 51"),
        ("at", '"AT#\\r"', {}, "41 54 23 0D"),
    ],
)
def test_every_framing(framing, words, values, expected):
    assert writes(framing, words, **values) == expected


@pytest.mark.parametrize(
    "framing, damages, expected",
    [
        ("usbcan", ["end-byte"], "AA C2 03 00 00 11 54"),
        ("usbcan", ["length"], "AA C3 03 00 00 11 55"),
        ("usbcan", ["cut=4"], "AA C2 03 00"),
        ("usbcan", ["split=1", "cut=3"], "AA | C2 | 03"),
        ("usbcan-fixed", ["check-code=0x80"], "AA 55 01 01 01 03 00 00 00 02 00 11" + " 00" * 7 + " 99"),
        ("usbcan-fixed", ["length"], "AA 55 01 01 01 03 00 00 00 09 00 11" + " 00" * 7 + " 20"),
        ("standard", ["length"], "09 00 00 00 03 00 11" + " 00" * 6),
        ("header-tail", ["header", "end-byte", "split"], "AB 02 00 | 11 FE"),
        ("modbus-rtu", ["check-code"], "03 11 C1 4D"),
    ],
)
def test_damage(framing, damages, expected):
    assert writes(framing, "003#0011", *damages) == expected


@pytest.mark.parametrize(
    "framing, words, damages, message",
    [
        (None, "123#11", [], "--framing"),
        ("usbcan", "123##111", [], "no CAN FD"),
        ("usbcan", "123#1", [], "not whole bytes"),
        ("usbcan", "123#11", ["check-code"], "has no check-code"),
        ("usbcan", "123#11", ["cut=6"], "cannot be cut"),
        ("usbcan", "123#11", ["ned-byte"], "did you mean end-byte"),
        ("modbus-rtu", "001#8101", [], "no last segment"),
    ],
)
def test_what_cannot_be_sent_is_named(framing, words, damages, message):
    with pytest.raises(InputError, match=message):
        writes(framing, words, *damages)


@pytest.mark.parametrize("size", [1, 2, 5, 100])
def test_a_stored_command_never_gets_through_whole(size):
    guard, data = StoredCommands(), b"\xaa\xc0\x01\x00\x55" + ALLOW_LIST + b"\xaa\xc3\x01\x00\xaa\x55\x06\x55"
    passed = b"".join(guard.without(data[at : at + size]) for at in range(0, len(data), size))
    assert ALLOW_LIST not in passed and passed.startswith(data[:5]) and passed.endswith(data[-8:])


@needs_ptys
def test_repeat_interval_and_stored_commands(tmp_path):
    with Pty() as unit:
        words = ["send", "--host", unit.name, "--framing", "usbcan", "--wait", "0"]
        assert (
            canproof(*words, "103#1122", "-n", 5, "--interval", "50ms", "--record", tmp_path / "r").returncode
            == 0
        )
        assert unit.read() == bytes.fromhex("aac20301112255") * 5
        times = [entry.time for entry in entries(tmp_path / "r") if getattr(entry, "sent", False)]
        assert times[-1] - times[0] > 0.1
        assert (canproof(*words, "--raw", ALLOW_LIST.hex()).returncode, unit.read()) == (2, b"")
        assert (canproof(*words, "--raw", ALLOW_LIST.hex(), "--allow-stored").returncode, unit.read()) == (
            0,
            ALLOW_LIST,
        )


def test_it_shows_what_came_back_on_either_side():
    with Emulator("usbcan") as emulator:
        words = [
            "send",
            "--host",
            emulator.host,
            "--can",
            emulator.can,
            "--framing",
            "usbcan",
            "--wait",
            "1s",
        ]
        done = canproof(*words, "103#1122", "--raw", "AA 55 04 00*16 sum")
        assert "can              103  [2] 11 22" in done.stdout and "rx   command  status" in done.stdout, (
            done.stdout
        )
        done = canproof(*words, "103#1122", "--damage", "end-byte")
        assert "wrong end byte" in done.stdout and "nothing came back" in done.stderr
        assert "host    rx       7FF  [1] AB" in canproof(*words, "7FF#AB", "--to", "can").stdout


@needs_ptys
def test_a_frame_typed_with_a_space_is_warned_of():
    with Pty() as unit:
        done = canproof("send", "--host", unit.name, "--framing", "usbcan", "--wait", "0", "123#11", "22")
    assert done.stderr.startswith("canproof: warning: 22 is sent as raw bytes, apart from 123#11")
