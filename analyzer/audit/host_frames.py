"""The frames in the host's writes or reads as NumPy columns, for the adapter and for standard mode."""

import numpy as np

from analyzer.audit.runs import keys_of
from analyzer.audit.sides import Pieces
from analyzer.devices.settings import Settings
from dissectors import Frame
from dissectors.framings import Framing
from dissectors.framings.standard import record_size
from dissectors.framings.usbcan import LONG_START, UsbCanFixed, UsbCanVariable
from dissectors.streams import Command, Item
from dissectors.streams.bulk import BulkDecoder, FrameColumns, fastest_decoder
from dissectors.streams.bulk.arrays import Array

#: The size of a variable frame with no data, by whether it is extended.
_BARE_SIZES = np.array([UsbCanVariable.places(extended=kind)["data"].offset + 1 for kind in (False, True)])
#: Where a fixed frame has its reserved byte.
_RESERVED_AT = UsbCanFixed.places()["data"].end


class HostFrames:
    def __init__(self, pieces: Pieces, settings: Settings) -> None:
        is_adapter, octets = settings.has("commands"), np.frombuffer(pieces.data, np.uint8)
        decoder = fastest_decoder(Framing("usbcan" if is_adapter else settings.framing))
        assert isinstance(decoder, BulkDecoder)
        frames, starts, events = decoder.harvest(pieces.data)
        ends, odd = starts + record_size(settings.fd), np.zeros(len(starts), bool)
        if is_adapter:
            fixed = octets[starts + 1] == LONG_START[1]
            variable_sizes = np.where(frames.extended, *_BARE_SIZES[::-1]) + frames.length
            ends = starts + np.where(fixed, UsbCanFixed.size(), variable_sizes)
            odd = fixed & (octets.take(starts + _RESERVED_AT, mode="clip") != 0)
        items = [event for event in events + decoder.flush() if isinstance(event, Item)]
        self.commands = [item for item in items if isinstance(item.value, Command)]
        if singles := [(item, item.value) for item in items if isinstance(item.value, Frame)]:
            starts = np.append(starts, [item.offset for item, _ in singles])
            ends = np.append(ends, [item.offset + item.length for item, _ in singles])
            frames = FrameColumns.join([frames, FrameColumns.of([frame for _, frame in singles])])
            odd, order = np.append(odd, np.ones(len(singles), bool)), starts.argsort(kind="stable")
            frames, starts, ends, odd = frames.select(order), starts[order], ends[order], odd[order]
        #: The frames, their hashes, and where each starts and ends in the bytes.
        self.frames, self.keys, self.starts, self.ends = frames, keys_of(frames), starts, ends
        self._odd = odd | (starts != np.append(0, ends[:-1]))
        numbers = np.arange(len(pieces)).repeat(pieces.sizes)  # quicker than a search for each frame
        #: When each frame's first byte came and its last, and whether it is at the start of a write or read.
        self.first_times, self.last_times = pieces.times[numbers[starts]], pieces.times[numbers[ends - 1]]
        self.starts_piece: Array = (starts == 0) | (numbers[starts] != numbers[starts - 1])
        gaps = np.append(0, ends)[np.append(starts, len(octets)) != np.append(0, ends)]
        #: When bytes that are no frame began.
        self.noise_times = pieces.times[numbers[gaps]]

    def odd(self, settings: Settings) -> Array:
        """Which frames follow other bytes, were too unusual to decode in bulk, or are in the adapter's other format."""
        odd: Array = self._odd
        if settings.has("commands"):
            odd = odd | ((self.ends - self.starts == UsbCanFixed.size()) != (settings.format == "fixed"))
        return odd
