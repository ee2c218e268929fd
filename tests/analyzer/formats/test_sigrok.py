"""sigrok sessions, whose samples are made here, beside what sigrok-cli decodes from the same ones."""

import io
import random
import subprocess
import zipfile

import numpy as np
import pytest

from analyzer.errors import InputError
from analyzer.formats.logic.can import crc_of
from dissectors import Frame
from dissectors.framings.usbcan import encode_variable
from tests.offline_support import Result, random_frames
from tests.support import require_tool
from tests.waveforms import can_bits, can_wire, session, uart_wire

FRAMES = list(random_frames(40))
FD_FRAMES = list(random_frames(120, fd=True))
WIRE = [encode_variable(frame) for frame in FRAMES]


def names(frames):
    return list(map(str, frames))


def sigrok_cli(*arguments):
    return subprocess.run([require_tool("sigrok-cli"), *arguments], capture_output=True, check=True).stdout


@pytest.mark.parametrize(("width", "check"), [(15, 0x059E), (17, 0x04F03), (21, 0x0ED841)])
def test_the_polynomials_give_the_catalogued_check_values(width, check):
    bits = "".join(f"{byte:08b}" for byte in b"123456789")
    # The catalogue starts from zero. Turning the first bit over undoes a register that starts with its top bit set.
    assert crc_of(bits if width == 15 else "1" + bits[1:], width) == check


@pytest.mark.parametrize(
    ("baud", "rate"), [(9600, 1e5), (115200, 1e6), (2e6, 8e6), (76800, 1e6), (117000, 4e6)]
)
@pytest.mark.parametrize("form", ["N1", "E1", "O1", "N2"])
@pytest.mark.parametrize("inverted", [False, True])
def test_a_uart_at_any_setting(baud, rate, form, inverted):
    result = Result(session(rate, D0=uart_wire(WIRE, rate / baud, form) ^ inverted))
    assert (result.frames, result.faults) == (names(FRAMES), [])
    assert result.records[0].time == pytest.approx(20 / baud, abs=1 / rate)


@pytest.mark.parametrize(("bit_rate", "rate"), [(125e3, 1e6), (500e3, 24e6), (1e6, 4e6), (666e3, 8e6)])
def test_can_at_any_rate(bit_rate, rate):
    result = Result(session(rate, D0=can_wire(FRAMES, rate / bit_rate * 1.003)))
    assert (result.frames, result.faults) == (names(FRAMES), [])


@pytest.mark.parametrize("faster", [1, 2, 4, 8])
def test_can_fd_with_a_second_rate(faster):
    result = Result(session(24e6, D0=can_wire(FD_FRAMES, 48, faster)))
    assert (result.frames, result.faults) == (names(FD_FRAMES), [])


def test_both_sides_of_an_adapter_beside_other_probes():
    host, bus = uart_wire(WIRE, 8), can_wire(FRAMES, 8)
    noise = np.repeat(np.arange(400) % 2, random.Random(1).choices(range(5, 200), k=400))
    probes = {f"idle{n}": np.ones(1, int) for n in range(8)}
    result = Result(session(1e6, clock=np.arange(9000) // 8 % 2, noise=noise, **probes, RXD=host, CAN=bus))
    for channel, sent in ("serial", False), ("can0", None):
        records = [record for record in result.records if record.channel == channel]
        assert [(str(record.frames[0]), record.sent) for record in records] == [
            (f, sent) for f in names(FRAMES)
        ]
    assert "neither CAN nor a UART" in result.said and "clock, noise" in result.said


def test_damage_on_the_bus_is_never_a_frame():
    chance, bits = random.Random(2), can_bits(Frame.parse("123#11223344"))[0]
    for at in chance.sample(range(1, len(bits)), 20):
        damaged = bits[:at] + "10"[int(bits[at])] + bits[at + 1 :]
        wire = np.repeat([int(bit) for bit in ("1" * 12).join(["", bits, damaged, bits, ""])], 8)
        result = Result(session(1e6, D0=wire))
        good = [frame for frame in result.frames if not frame.startswith("2000")]
        assert (good, len(result.records)) == (["123#11223344"] * 2, 3)


def test_a_wrong_stop_bit_is_a_fault():
    wire = uart_wire(WIRE, 8)
    wire[(20 + 9) * 8 : (20 + 10) * 8 - 1] = 0
    assert Result(session(1e6, D0=wire)).faults[0].detail == "framing error on byte AA"


@pytest.mark.parametrize("kind", ["uart", "can", "can-fd"])
def test_sigrok_cli_writes_the_session_and_decodes_the_same(tmp_path, kind):
    # sigrok's decoder reads data bytes from a remote frame, and loses a bit at BRS.
    frames = [f for f in FD_FRAMES if not (f.remote or f.brs) and f.fd == (kind == "can-fd")][:10]
    wire, decoder = can_wire(frames, 8), "can:can_rx=0:nominal_bitrate=125000:fast_bitrate=125000"
    if kind == "uart":
        wire, decoder = uart_wire(map(encode_variable, frames), 8), "uart:rx=0:baudrate=125000"
    (tmp_path / "raw").write_bytes(wire.astype(np.uint8).tobytes())
    sigrok_cli("-I", "binary:samplerate=1000000", "-i", tmp_path / "raw", "-o", tmp_path / "made.sr")
    assert Result(tmp_path / "made.sr").frames == names(frames)
    for options in [], ["--protocol-decoder-samplenum"]:
        text = Result(sigrok_cli("-i", tmp_path / "made.sr", "-P", decoder, *options))
        # It also miscounts the fixed stuff bits of some CAN FD frames, and warns; those are faults.
        read = [name for name in names(frames) if name in text.frames or kind != "can-fd"]
        assert (text.format, text.frames) == ("sigrok-text", read)
        assert len(frames) / 2 <= len(read) >= len(frames) - len(text.faults)


def test_refusals_name_the_cause():
    good, other = session(1e6, D0=uart_wire(WIRE, 8)), io.BytesIO()
    with zipfile.ZipFile(other, "w") as archive:
        archive.writestr("version", "3")
        archive.writestr("metadata", "")
    for content, message in (
        (good[: len(good) // 2], "not a zip file"),
        (other.getvalue(), "version '3'"),
        (session(1e6, D0=uart_wire(WIRE, 1.5)), "3 samples or more"),
        (session(0, D0=uart_wire(WIRE, 8)), "sample rate"),
    ):
        with pytest.raises(InputError, match=message):
            Result(content)
