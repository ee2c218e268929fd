"""Selects records with a Wireshark display filter.

The records go into a temporary recording, one to a packet, so a packet that matches is exactly one record.
That recording has no IP, TCP or USB headers; a filter on those alone runs on the capture itself.
"""

import io
import pickle
import struct
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from analyzer.decode.framing import SEGMENTS
from analyzer.decode.log import Log, is_filler
from analyzer.decode.records import Block, Record
from analyzer.errors import InputError, on_os_error
from analyzer.formats.recording import CAN, HOST
from analyzer.output.pcapng import PcapngWriter
from analyzer.wireshark.display_filter import first_named, matching_packets, upper_protocol
from dissectors import Frame
from dissectors.framings import Framing
from dissectors.framings.modbus_rtu import encode_rtu
from dissectors.streams import Fault, ModbusMessage

_ORIGINAL_LENGTH = 24  # its place in a pcapng packet block
_CARRIERS = r"eth|vlan|ip|ipv6|tcp|udp|usb|mbtcp"
_CONTENT = r"can|canproof\w*|_ws\.expert"
_RESERVED = 6  # a byte's place in a SocketCAN header


def _names_carriers(expression: str) -> bool:
    """Whether a filter is about what carried the bytes. Raises InputError if it is about the frames too."""
    carrier = first_named(_CARRIERS, expression)
    content = first_named(_CONTENT, expression) or upper_protocol(expression)
    if carrier and content:
        raise InputError(
            f"a display filter cannot name both {carrier} and {content} fields; "
            "pick the conversation with --unit or --channel instead"
        )
    return carrier is not None


def filtered(
    log: Log, path: Path | None, expression: str, watch: Callable[[Iterable[Block]], Iterable[Block]]
) -> Iterator[Block]:
    """The records of `log` that match. `path` is its file, if it has one, and `watch` sees all its blocks."""
    if log.format not in ("pcap", "pcapng") or not _names_carriers(expression):
        return _matching(watch(log.blocks(every_byte=True)), expression)
    if path is None or not path.is_file():
        raise InputError(
            "a display filter on IP, TCP, UDP or USB fields needs a file, not a pipe or several files"
        )
    numbers = matching_packets(path, expression)
    blocks = watch(log.blocks(bulk=False))
    return (Block([record for record in block.records if record.packet in numbers]) for block in blocks)


def _matching(blocks: Iterable[Block], expression: str) -> Iterator[Block]:
    failure = None
    with TemporaryDirectory(prefix="canproof-") as folder:
        capture, spool = Path(folder, "records.pcapng"), Path(folder, "records.pickle")
        count = 0
        unwritable = on_os_error(InputError, "cannot write a temporary file for the display filter")
        with unwritable, capture.open("wb") as file, spool.open("wb") as kept:
            writer = _Writer(file)
            try:
                for block in blocks:
                    pickle.dump((block, writer.numbered(block)), kept)
                    count += 1
            except InputError as error:
                failure = error
        if failure is None or count:
            numbers = matching_packets(capture, expression)
            with spool.open("rb") as file:
                yield from (_kept(numbers, *pickle.load(file)) for _ in range(count))
    if failure:
        raise failure


class _Writer(PcapngWriter):
    _alone = False
    _on_bus = False

    def numbered(self, block: Block) -> list[int]:
        """Write a block. Returns the packet of each frame of its batch, or else of each record."""
        if block.batch is not None:
            self.batch(block.batch)
            return list(range(self.count - len(block.batch) + 1, self.count + 1))
        self.expect(block)
        return [self._number(record) for record in block.records]

    def _number(self, record: Record) -> int:
        value = record.value
        if isinstance(value, Frame):
            self._on_bus = not record.framing
        readable = record.framing != SEGMENTS or self._on_bus
        if isinstance(value, ModbusMessage) and not readable:  # the plugin would not find it where it was
            record = replace(record, raw=encode_rtu(value.address, value.pdu), layout=Framing("modbus-rtu"))
        self._alone = isinstance(value, Fault) or bool(record.note)
        self.record(record)
        return 0 if is_filler(record) else self.count

    def _packet(self, interface: int, time: float, data: bytes, options: bytes) -> None:
        """The plugin would wait to see what follows a doubtful record, unless its packet seems cut off.

        Nor can it see a frame's interface, so that is repeated in the frame's reserved byte.
        """
        if interface == CAN and self._redirect:
            data = data[:_RESERVED] + bytes([self._redirect % 256]) + data[_RESERVED + 1 :]
        if not (self._alone and interface == HOST):
            super()._packet(interface, time, data, options)
            return
        file, self._file = self._file, io.BytesIO()
        super()._packet(interface, time, data, options)
        block, self._file = bytearray(self._file.getvalue()), file
        struct.pack_into("<I", block, _ORIGINAL_LENGTH, len(data) + 1)
        file.write(block)


def _kept(numbers: set[int], block: Block, packets: list[int]) -> Block:
    matches = [number in numbers for number in packets]
    if block.batch is not None:
        return Block([], block.batch.select(np.array(matches))) if any(matches) else Block([])
    return Block([record for record, match in zip(block.records, matches, strict=True) if match])
