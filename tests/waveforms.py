"""The samples that a logic analyser would take of a UART or a CAN bus, and a sigrok session that holds them."""

import io
import re
import zipfile

import numpy as np

from analyzer.formats.logic.can import crc_of
from dissectors.frame import FD_LENGTHS


def _sampled(bits, widths):
    ends = np.rint(np.cumsum(widths)).astype(int)
    return np.repeat([int(bit) for bit in bits], np.diff(ends, prepend=0))


def uart_wire(packets, samples_per_bit, form="N1"):
    """`form` is the parity and the number of stop bits. The wire is idle for 20 bits before the first packet."""
    bits = "1" * 20
    for packet in packets:
        for byte in packet:
            parity = {"N": "", "E": str(byte.bit_count() % 2), "O": str(1 - byte.bit_count() % 2)}[form[0]]
            bits += "0" + f"{byte:08b}"[::-1] + parity + "1" * int(form[1])
        bits += "1" * 50
    return _sampled(bits, [samples_per_bit] * len(bits))


def _stuffed(bits):
    wire = ""
    for bit in bits:
        wire += ("10"[int(wire[-1])] if wire[-5:] in ("00000", "11111") else "") + bit
    return wire


def can_bits(frame):
    """The bits up to the end of the CRC, and how many come before the place of BRS."""
    remote, number = str(int(frame.remote)), f"{frame.id:029b}"
    head = "0" + (f"{number[:11]}11{number[11:]}{remote}" if frame.extended else f"{number[18:]}{remote}0")
    body = f"{FD_LENGTHS.index(frame.length):04b}" + "".join(f"{byte:08b}" for byte in frame.data)
    if not frame.fd:
        plain = head + ("00" if frame.extended else "0") + body
        return _stuffed(f"{plain}{crc_of(plain, 15):015b}1")[:-1], 0
    plain = f"{head}10{frame.brs:d}{frame.esi:d}{body}"
    wire, width = _stuffed(plain), 17 if frame.length <= 16 else 21
    count = (len(wire) - len(plain)) % 8
    gray = count ^ count >> 1
    field = f"{gray:03b}{gray.bit_count() % 2}"
    for group in re.findall(".{1,4}", f"{field}{crc_of(wire + field, width):0{width}b}"):
        wire += "10"[int(wire[-1])] + group
    return wire, len(_stuffed(head + "10"))


def can_wire(frames, samples_per_bit, faster=1):
    """The rate changes at the sample points of BRS and of the CRC delimiter, here at three quarters of a bit."""
    bits, widths = "1" * 20, [1] * 20
    for frame in frames:
        wire, brs = can_bits(frame)
        own = [1] * (len(wire) + 13)
        if frame.brs:
            fast = [1 / faster] * (len(wire) - brs - 1)
            own[brs : len(wire) + 1] = [0.75 + 0.25 / faster, *fast, 0.75 / faster + 0.25]
        bits, widths = bits + wire + "10" + "1" * 11, widths + own
    return _sampled(bits, np.array(widths) * samples_per_bit)


def archived(metadata, samples, size=1):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("version", "2")
        archive.writestr("metadata", metadata)
        for number, at in enumerate(range(0, len(samples), 4096 * size), 1):
            archive.writestr(f"logic-1-{number}", samples[at : at + 4096 * size])
    return file.getvalue()


def session(rate, **probes):
    length, size = max(map(len, probes.values())), 1 if len(probes) <= 8 else 2
    samples = sum(
        np.pad(wire, (0, length - len(wire)), "edge") << n for n, wire in enumerate(probes.values())
    )
    names = "".join(f"probe{n}={name}\n" for n, name in enumerate(probes, 1))
    device = f"capturefile=logic-1\ntotal probes={len(probes)}\nsamplerate={rate / 1e6:g} MHz\n"
    metadata = f"[device 1]\n{device}{names}unitsize={size}\n"
    return archived(metadata, samples.astype(f"<u{size}").tobytes(), size)
