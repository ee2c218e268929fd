"""Seeded traffic with damage, and the capture files that carry it."""

import struct

from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from analyzer.formats.recording import RecordingWriter
from dissectors import Frame
from dissectors.frame import FD_LENGTHS, max_id
from dissectors.framings.modbus_rtu import encode_rtu
from dissectors.framings.modbus_segments import segment
from dissectors.framings.standard import encode_record
from dissectors.framings.transparent import TransparentMode
from dissectors.framings.usbcan import (
    ADAPTER_COMMANDS,
    ADAPTER_COUNTED_COMMANDS,
    encode_command,
    encode_fixed,
    encode_variable,
)
from tests.offline_support import encode_header_tail

#: A CAN315's own packets. One starts like a frame of several framings, and one is the start of the other.
EXTRAS = {
    "registration": "custom",
    "registration_data": "AA0025",
    "heartbeat": "network",
    "heartbeat_data": "AA00",
}
#: Every framing, and every setting that changes how one is read.
CASES = [
    *((framing, {}) for framing in ("usbcan", "usbcan-variable", "usbcan-fixed", "standard", "standard-fd")),
    ("transparent", {}),
    ("transparent", {"with_info": True, "with_id": True, "can_id": 7, "fd": True}),
    ("transparent", {"with_info": True, "can_id": 0x12345, "extended": True}),
    ("transparent", {"with_id": True, "extended": True}),
    ("transparent-id", {}),
    ("transparent-id", {"id_offset": 2, "id_length": 3, "extended": True, "fd": True, "brs": True}),
    ("header-tail", {}),
    ("header-tail", {"header": 0x02, "tail": 0x03, "can_id": 0x55}),
    ("modbus-rtu", {"mode": "modbus"}),
    ("modbus-tcp", {}),
    ("at", {}),
    *((framing, EXTRAS) for framing in ("standard", "transparent", "header-tail", "modbus-rtu")),
    ("transparent", {"with_info": True, "registration": "mac", "mac": "D4AD20BEB029"}),
    ("standard", {**EXTRAS, "socket_a": "tcp-server"}),
]
AT_TEXT = [
    *(b"AT+VER\r", b"AT+CAN=100,1,NDTF\r\n", b"at+packlen?\r", b"AT+E=?\r", b"AT\r", b"+++", b"a", b"A"),
    *(b"\r\n+CANLT:OFF\r\n\r\nOK\r\n", b"+OK\r\n", b"+ok", b"+OK=1\n", b"\r\nERROR:4\r\n", b"+ERR=-2\r\n"),
    *(b"www.usr.cn", b"192.168.0.7,D4AD20010203,USR-CAN315", b'100% "%s" <b>\\\t\r\n', b"x" * 300),
]


def some_bytes(rng, count):
    return bytes(
        rng.choice(b"\xaa\x55\x00\x01\x03\xc2\xd1\xff") if rng.random() < 0.3 else rng.randrange(256)
        for _ in range(count)
    )


def some_frame(rng, fd=False):
    extended = rng.random() < 0.4
    identifier = rng.randint(0, max_id(extended))
    if fd and rng.random() < 0.5:
        data = some_bytes(rng, rng.choice(FD_LENGTHS))
        return Frame(identifier, data, extended=extended, fd=True, brs=rng.random() < 0.5)
    if rng.random() < 0.15:
        return Frame(identifier, extended=extended, remote=True, remote_length=rng.randint(0, 8))
    return Frame(identifier, some_bytes(rng, rng.randint(0, 8)), extended=extended)


def some_pdu(rng):
    count = rng.choice([2, 4, 20, 250]) if rng.random() < 0.3 else 2
    counted = bytes([count]) + some_bytes(rng, count)
    return rng.choice(
        [
            bytes([rng.choice([1, 3, 5, 6, 16])]) + some_bytes(rng, 4),
            b"\x03" + counted,
            b"\x10\x00\x01\x00\x01\x02" + some_bytes(rng, 2),
            b"\x83\x02",
            b"\x11",
            bytes([rng.randrange(256)]) + some_bytes(rng, rng.randrange(9)),
        ]
    )


def _adapter_message(rng):
    frame, pick = some_frame(rng), rng.random()
    if pick < 0.2:
        code = rng.choice(list(ADAPTER_COMMANDS))
        if code not in ADAPTER_COUNTED_COMMANDS:
            return encode_command(code, some_bytes(rng, 16))
        unknown_byte, entry = int(code >= 0x30), ADAPTER_COUNTED_COMMANDS[code]
        count = rng.randrange(3)
        return encode_command(code, bytes([count]) + some_bytes(rng, unknown_byte + count * entry))
    wire = encode_fixed(frame) if pick < 0.5 else encode_variable(frame)
    return wire[: -1 - frame.length] + b"\x55" if frame.remote and pick > 0.75 else wire


def some_message(rng, framing, settings):
    extras = [settings[key] for key in ("mac", "registration_data", "heartbeat_data") if key in settings]
    if extras and rng.random() < 0.3:
        return bytes.fromhex(rng.choice(extras))
    if framing.startswith("usbcan"):
        return _adapter_message(rng)
    if framing.startswith("standard"):
        return encode_record(some_frame(rng, framing == "standard-fd"), framing == "standard-fd")
    if settings.get("with_info"):
        return TransparentMode().configured(settings).encode(some_frame(rng, True))
    if framing == "header-tail":
        ends = {"header": settings.get("header", 0xAA), "tail": settings.get("tail", 0xFF)}
        return encode_header_tail(some_bytes(rng, rng.randrange(20)), **ends)
    if framing == "modbus-rtu":
        return encode_rtu(rng.randrange(4), some_pdu(rng))
    if framing == "modbus-tcp":
        pdu = some_pdu(rng)
        return struct.pack(">3HB", rng.randrange(1 << 16), 0, len(pdu) + 1, rng.randrange(4)) + pdu
    return rng.choice(AT_TEXT) if framing == "at" else some_bytes(rng, rng.randint(1, 20))


def damaged(rng, data):
    at = rng.randrange(len(data))
    flipped = bytes([data[at] ^ 1 << rng.randrange(8)])
    middle = rng.choice([flipped, flipped, b"", some_bytes(rng, rng.randint(2, 30))])
    return data[:at] if rng.random() < 0.2 else data[:at] + middle + data[at + 1 :]


def some_chunks(rng, framing, settings, count, damage=0.2):
    """Reads of a stream of `count` messages: some end with a message, some in one, some hold several."""
    chunks, held = [], b""
    for _ in range(count):
        message = some_message(rng, framing, settings)
        held += damaged(rng, message) if rng.random() < damage else message
        while held and rng.random() < 0.7:
            size = rng.choice([len(held), len(held), 1, rng.randint(1, len(held))])
            chunks.append(held[:size])
            held = held[size:]
    return [*chunks, held] if held else chunks


def some_segments(rng, count):
    """The frames of `count` messages on a few IDs at once, with some lost, repeated or damaged."""
    queues = {}
    for _ in range(count):
        identifier, extended, fd = rng.choice([1, 2, 0x123]), rng.random() < 0.2, rng.random() < 0.2
        for data in segment(some_pdu(rng), fd):
            if rng.random() < 0.08:
                data = rng.choice([b"", bytes([rng.randrange(256)]) + data[1:], b"\x80" + data[1:], data[:1]])
            frame = Frame(identifier, data, extended=extended, fd=fd)
            queues.setdefault((identifier, extended), []).extend([frame] * rng.choice([0, 2, *[1] * 40]))
    return [frame for _, frame in interleaved(rng, queues)]


def interleaved(rng, queues):
    """(key, entry) of all the queues, each in its own order."""
    turns = [key for key, queue in queues.items() for _ in queue]
    rng.shuffle(turns)
    entries = {key: iter(queue) for key, queue in queues.items()}
    return [(key, next(entries[key])) for key in turns]


def write_recording(path, steps):
    """A step is (framing, settings), (sent, bytes) for the host side, or a frame on the bus."""
    with path.open("wb") as file:
        writer = RecordingWriter(file)
        for time, step in enumerate(steps):
            if isinstance(step, Frame):
                writer.can(time, step, False)
            elif step == "end":
                writer.end(time)
            elif isinstance(step[0], str):
                writer.settings(time, None, *step)
            else:
                writer.host(time, step[1], step[0])
    return path


def random_steps(rng, count):
    """Both directions of every case, one after the other."""
    steps = []
    for case in rng.sample(CASES, len(CASES)):
        queues = {sent: some_chunks(rng, *case, count) for sent in (True, False)}
        if case[0] == "modbus-rtu":
            queues["bus"] = some_segments(rng, 2 * count)
        steps += [case, *(entry if key == "bus" else (key, entry) for key, entry in interleaved(rng, queues))]
    return steps


def network_packets(transport, chunks):
    """A packet for each ((the unit's port, sent), bytes). TCP's numbers start just short of wrapping."""
    packets, due = [], {}
    for (port, sent), data in chunks:
        ends = [("02:00:00:00:00:01", "192.0.2.1", 50000), ("02:00:00:00:00:07", "192.0.2.7", port)]
        (mac, source, sport), (to_mac, destination, dport) = ends if sent else ends[::-1]
        seq, ack = (due.get((port, way), 2**32 - 50) for way in (sent, not sent))
        due[port, sent] = (seq + len(data)) % 2**32
        header = TCP(seq=seq, ack=ack, flags="PA", window=65535) if transport == "tcp" else UDP()
        header.sport, header.dport = sport, dport
        packets.append(Ether(src=mac, dst=to_mac) / IP(src=source, dst=destination) / header / data)
    return packets


def tcp_connections(rng, framing, count):
    """Connections between the same ports with numbers close together, some packets lost and some cut by the snapshot
    length. Each ends in its own way. A packet that was cut is (bytes, length on the wire)."""
    packets, due = [], {}

    def add(sent, flags, data=b"", may_suffer=False):
        [packet] = network_packets("tcp", [((20, sent), data)])
        packet[TCP].flags, packet[TCP].seq, packet[TCP].ack = flags, due[sent], due[not sent] * ("A" in flags)
        due[sent] += len(data) + ("S" in flags or "F" in flags)
        fate, whole = rng.random() if may_suffer else 1, bytes(packet)
        if fate > 0.1:
            cut = rng.randrange(len(data)) if fate < 0.2 else 0
            packets.append((whole[:-cut], len(whole)) if cut else whole)

    for number, start in enumerate(rng.sample(range(1000, 3000), count), 1):
        due = {True: start, False: start + 7}
        add(True, "S")
        add(False, "SA")
        queues = {sent: some_chunks(rng, framing, {}, 6) for sent in (True, False)}
        for sent, queue in queues.items():
            add(sent, "PA", queue.pop(0))
        for sent, data in interleaved(rng, queues):
            add(sent, "PA", data, may_suffer=True)
        ending = "fin" if number == count else rng.choice(["fin", "fin with data", "rst", "power cut"])
        for sent in (True, False):
            if ending != "fin":  # nothing else would show that the last packet was lost
                add(sent, "FPA" if ending == "fin with data" else "PA", some_message(rng, framing, {})[:9])
            if ending == "fin" or (ending == "rst" and not sent):
                add(sent, "FA" if ending == "fin" else "R")
    return packets


def write_packets(path, packets):
    for time, packet in enumerate(packets):
        packet.time = time
    wrpcap(str(path), packets)
    return path


def write_usb(path, chunks, program):
    """A bulk transfer for each ((device, sent), bytes): the request has what goes out, the reply the rest."""
    with path.open("wb") as file:
        file.write(
            struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 1 << 18, 189 if program == "usbmon" else 249)
        )
        for time, ((device, sent), data) in enumerate(chunks):
            kind, endpoint, size = b"S" if sent else b"C", 0x02 if sent else 0x82, len(data)
            if program == "usbmon":
                head = struct.pack("<Qc3BHH16x2I8x", time, kind, 3, endpoint, device, 1, 45, size, size)
            else:
                head = struct.pack("<HQIHBHHBBI", 27, time, 0, 9, not sent, 1, device, endpoint, 3, size)
            file.write(struct.pack("<4I", time, 0, *[len(head) + size] * 2) + head + data)
    return path
