"""The pcap and pcapng containers, read a window of packets at a time."""

import json
import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from analyzer.core.entries import FILE_CUT, Problem, repeated
from analyzer.errors import InputError
from analyzer.formats.recording import FORMAT_VERSION
from analyzer.formats.source import BLOCK, MAX_BLOCK, Source
from dissectors.streams.bulk.arrays import Array, linked, rows_at

#: Magic number -> byte order, ticks a second, size of a packet header.
PCAP_MAGIC = {
    struct.pack(order + "I", magic): (order, rate, size)
    for order in "<>"
    for magic, rate, size in ((0xA1B2C3D4, 10**6, 16), (0xA1B23C4D, 10**9, 16), (0xA1B2CD34, 10**6, 24))
}
PCAPNG_MAGIC = b"\n\r\r\n"
PCAPNG_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_SECTION, _INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _STATISTICS, _PACKET = 0x0A0D0D0A, 1, 2, 3, 5, 6
_COMMENT, _NAME, _FLAGS, _RESOLUTION, _TIME_OFFSET = 1, 2, 2, 9, 14
_SENT = np.array([-1, 0, 1, -1], np.int8)  # by the two direction bits of the packet flags
#: Zeros after a window's data, so that a row of fixed width can be gathered at any packet.
_SLACK = bytes(128)


@dataclass(frozen=True)
class Interface:
    link_type: int
    #: The byte order of the computer that made the capture.
    order: str
    name: str = ""
    rate: int = 10**6
    time_offset: int = 0


@dataclass(frozen=True)
class Packets:
    """Consecutive packets in `data`; the first has the number `number`."""

    data: bytes
    number: int
    starts: Array
    sizes: Array
    times: Array
    sent: Array
    interface: Array
    interfaces: list[Interface]


class _Container:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.order = "<"
        self.interfaces: list[Interface] = []
        self.count = 0
        #: How many bytes of the file come before the window.
        self.passed = 0

    def packets(self) -> Iterator[Packets | Problem]:
        rest = b""
        while more := self.source.read(max(BLOCK, len(rest))):
            data, at = b"".join([rest, more, _SLACK]), 0
            end = len(data) - len(_SLACK)
            while True:
                following, packets = self.step(data, at, end)
                if following == at:
                    break
                at = following
                if packets is not None:
                    self.count += len(packets.starts)
                    yield packets
            rest, self.passed = data[at:end], self.passed + at
        if rest:
            detail = (
                f"the file is cut short after {self.count} packets; its last {len(rest)} bytes are not whole"
            )
            yield Problem(FILE_CUT, detail)

    def step(self, data: bytes, at: int, end: int) -> tuple[int, Packets | None]:
        """Read what is whole at `at`, and say where to go on."""
        raise NotImplementedError

    def damaged(self, at: int, what: str) -> InputError:
        return InputError(f"{self.source.name} is damaged at byte {self.passed + at}: {what}")

    def check_size(self, at: int, size: int) -> None:
        if size > MAX_BLOCK:
            raise self.damaged(at, f"a block claims {size} bytes, and the limit is {MAX_BLOCK >> 20} MiB")

    def alike(self, data: bytes, at: int, end: int, size: int, key: slice) -> Array:
        """The starts of the blocks of `size` bytes, from `at` on, that agree with the first in `key`."""
        count, width = (end - at) // size, key.stop - key.start
        if count < 8 or data[at + 7 * size : at + 8 * size][key] != data[at : at + size][key]:
            return np.zeros(0, np.intp)
        keys: Array = np.ndarray((count,), f"<u{width}", data, at + key.start, (size,))
        same = keys == keys[0]
        return np.arange(at, at + size * (count if same.all() else int(same.argmin())), size)


class Pcap(_Container):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        header = source.read(24)
        if len(header) < 24:
            raise InputError(f"{source.name} is cut short inside its pcap header")
        self.order, self._rate, self._header = PCAP_MAGIC[header[:4]]
        self._size = struct.Struct(self.order + "8xI").unpack_from
        self.interfaces = [
            Interface(struct.unpack_from(self.order + "I", header, 20)[0] & 0xFFFF, self.order)
        ]
        self.passed = 24

    def step(self, data: bytes, at: int, end: int) -> tuple[int, Packets | None]:
        if at + self._header > end:
            return at, None
        size = self._header + self._size(data, at)[0]
        self.check_size(at, size)
        starts = self.alike(data, at, end, size, slice(8, 12))
        if len(starts) > 64:
            at = int(starts[-1]) + size
        else:
            walked = []
            while (size := self._header + self._size(data, at)[0]) <= min(end - at, MAX_BLOCK):
                walked.append(at)
                at += size
            if not walked:
                return at, None
            starts = np.array(walked)
        seconds, ticks, sizes = rows_at(data, starts, 12).view(self.order + "u4").astype(np.int64).T
        times = (seconds * 10**6 + ticks) / 1e6 if self._rate == 10**6 else seconds + ticks / self._rate
        sent, interface = repeated(-1, len(starts), np.int8), repeated(0, len(starts), np.intp)
        return at, Packets(
            data, self.count + 1, starts + self._header, sizes, times, sent, interface, self.interfaces
        )


class Pcapng(_Container):
    #: For which window, byte order and kind of packet `_walk` has searched, and the blocks that it found.
    _found: tuple[int, str, int, Array, Array, Array] | None = None

    def step(self, data: bytes, at: int, end: int) -> tuple[int, Packets | None]:
        if at + 12 > end:
            return at, None
        if data.startswith(PCAPNG_MAGIC, at):
            if data[at + 8 : at + 12] not in PCAPNG_ORDERS:
                raise self.damaged(at, "a section has no byte-order mark")
            self.order = PCAPNG_ORDERS[data[at + 8 : at + 12]]
        kind, size = struct.unpack_from(self.order + "II", data, at)
        self.check_size(at, size)
        if size < (32 if kind in (_PACKET, _OLD_PACKET) else 12) or size % 4:
            raise self.damaged(at, f"a block claims {size} bytes")
        if at + size > end:
            return at, None
        if kind not in (_PACKET, _OLD_PACKET):
            return at + size, self._other(kind, data, at, size)
        starts = self.alike(data, at, end, size, slice(0, 8))
        if not len(starts) or starts[-1] + 2 * size <= end:
            starts = self._walk(data, at, end, kind)
        return self._packets(data, starts, kind)

    def _walk(self, data: bytes, at: int, end: int, kind: int) -> Array:
        """The starts of the packets of one kind that follow each other from `at` on, with only statistics between."""
        if self._found is None or self._found[:3] != (self.passed + end, self.order, kind):
            words = np.frombuffer(data, self.order + "u4", end // 4)
            starts = ((words[:-1] == kind) | (words[:-1] == _STATISTICS)).nonzero()[0]
            sizes, is_packet = words.take(starts + 1), words.take(starts) == kind
            ends = starts + (sizes >> 2)
            # A block ends with its size again, which data that only looks like one hardly does.
            sound = (words.take(ends - 1, mode="clip") == sizes) & (ends <= len(words)) & (sizes & 3 == 0)
            sound &= (sizes >= 12 + 20 * is_packet) & (sizes <= MAX_BLOCK)
            self._found = (
                self.passed + end,
                self.order,
                kind,
                starts[sound] * 4,
                ends[sound] * 4,
                is_packet[sound],
            )
        starts, ends, is_packet = self._found[3:]
        first = int(starts.searchsorted(at))
        if first == len(starts) or starts[first] != at:
            return np.array([at])
        rows = linked(starts, ends, first)
        return starts.take(rows[is_packet.take(rows)])

    def _packets(self, data: bytes, starts: Array, kind: int) -> tuple[int, Packets]:
        heads = rows_at(data, starts, 24).view(self.order + "u4").astype(np.int64)
        if kind == _OLD_PACKET:
            heads[:, 2] = heads[:, 2] & 0xFFFF if self.order == "<" else heads[:, 2] >> 16
        sound = (heads[:, 2] < len(self.interfaces)) & (heads[:, 5] <= heads[:, 1] - 32)
        if not sound[0]:
            raise self.damaged(int(starts[0]), "a packet is larger than its block, or of no interface")
        count = len(starts) if sound.all() else int(sound.argmin())
        starts, (_, blocks, interface, high, low, sizes) = starts[:count], heads[:count].T
        ticks = high.astype(np.uint64) << 32 | low.astype(np.uint64)
        times = ticks / 1e6
        if any(known.rate != 10**6 or known.time_offset for known in self.interfaces):
            rates = np.array([known.rate for known in self.interfaces], np.uint64).take(interface)
            offsets = np.array([known.time_offset for known in self.interfaces], np.float64).take(interface)
            times = np.where(rates == 10**6, times, ticks // rates + ticks % rates / rates) + offsets
        times[abs(times) >= 1e12] = np.nan
        sent = self._directions(data, starts + 28 + (sizes + 3 & ~3), starts + blocks - 4)
        packets = Packets(data, self.count + 1, starts + 28, sizes, times, sent, interface, self.interfaces)
        return int(starts[-1] + blocks[-1]), packets

    def _directions(self, data: bytes, options: Array, ends: Array) -> Array:
        first = rows_at(data, options, 8)
        flagged = (options + 8 <= ends) & (first.view(self.order + "u2")[:, 0] == _FLAGS)
        bits = (first.view(self.order + "u4")[:, 1] & 3) * flagged
        for row in ((options + 8 <= ends) & ~flagged).nonzero()[0].tolist():
            flags = self._options(data[options[row] : ends[row]]).get(_FLAGS, b"\0")
            bits[row] = int.from_bytes(flags, "little" if self.order == "<" else "big") & 3
        sent: Array = _SENT.take(bits)
        return sent

    def _options(self, data: bytes) -> dict[int, bytes]:
        options: dict[int, bytes] = {}
        at = 0
        while at + 4 <= len(data):
            code, size = struct.unpack_from(self.order + "HH", data, at)
            options.setdefault(code, data[at + 4 : at + 4 + size])
            at += 4 + size + -size % 4
        return options

    def _other(self, kind: int, data: bytes, at: int, size: int) -> Packets | None:
        body = data[at + 8 : at + size - 4]
        if kind == _SECTION:
            self.interfaces = []
            self._check_version(self._options(body[16:]).get(_COMMENT, b""))
        elif kind == _INTERFACE and len(body) >= 8:
            options = self._options(body[8:])
            code = (options.get(_RESOLUTION) or b"\x06")[0]
            rate = 2 ** (code & 0x7F) if code & 0x80 else 10**code
            if rate >> 64:
                raise self.damaged(at, "an interface has an impossible time resolution")
            offset = struct.unpack(self.order + "q", options.get(_TIME_OFFSET, b"").ljust(8, b"\0")[:8])[0]
            name = options.get(_NAME, b"").rstrip(b"\0").decode(errors="replace")
            link_type = struct.unpack_from(self.order + "H", body)[0]
            self.interfaces.append(Interface(link_type, self.order, name, rate, offset))
        elif kind == _SIMPLE_PACKET and len(body) >= 4 and self.interfaces:
            length = min(struct.unpack_from(self.order + "I", body)[0], len(body) - 4)
            start, sizes, time, sent, first = (
                np.array([n]) for n in (at + 12, length, np.nan, np.int8(-1), 0)
            )
            return Packets(data, self.count + 1, start, sizes, time, sent, first, self.interfaces)
        return None

    def _check_version(self, comment: bytes) -> None:
        try:
            version = json.loads(comment[:200])["canproof"]
        except (ValueError, LookupError, TypeError):
            return
        if not isinstance(version, int) or version > FORMAT_VERSION:
            newest = f"this canproof reads up to format {FORMAT_VERSION}"
            raise InputError(f"{self.source.name} is a recording of format {version}; {newest}")
