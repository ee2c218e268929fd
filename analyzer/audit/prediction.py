"""Lists the output that a stretch's input calls for, and the output that must not come.

The host's bytes go to the reader for the unit's mode, which gives the frames expected on the bus. The host side is
predicted afterwards, once the caller knows which frames on the bus were input.
"""

from collections.abc import Sequence
from math import inf

from analyzer.audit import converter_output, network
from analyzer.audit.adapter import STATUS_REPLY, AdapterReader
from analyzer.audit.converter_input import LayerReader, ModbusReader, RecordReader
from analyzer.audit.host_input import BusLookup, ConverterReader, HostWrites
from analyzer.audit.model import AdapterState, ExpectedOutput, Form, Rules, Stretch, TimedFrame
from analyzer.audit.timed_bytes import TimedBytes
from analyzer.audit.transparent_input import TransparentIdReader, TransparentReader
from analyzer.devices.adapter import Adapter

_READERS: dict[str, type[ConverterReader]] = {
    "transparent": TransparentReader,
    "transparent-id": TransparentIdReader,
    "standard": RecordReader,
    "modbus": ModbusReader,
}


class Prediction:
    """`bus` is what the unit may have sent, to settle open points."""

    def __init__(self, stretch: Stretch, rules: Rules, bus: TimedBytes) -> None:
        unit, written = stretch.settings, HostWrites(stretch, rules)
        lookup = BusLookup(bus, rules, stretch.history)
        self._unit, self._rules = unit, rules
        #: What may come at any time, with no input.
        self.unsolicited_to_host: list[Form] = []
        self.unsolicited_on_bus: list[Form] = []
        #: The reader of the adapter's commands; None for a converter.
        self.adapter: AdapterReader | None = None
        if unit.has("commands"):
            state = stretch.history.adapter or AdapterState(-inf, Adapter(unit), True)
            self.adapter = AdapterReader(state, written, lookup, rules)
            self.on_bus, self.forbidden_on_bus = self.adapter.read(), self.adapter.bad_input
            self.unsolicited_to_host = [STATUS_REPLY]
        else:
            reader = _READERS.get(unit.mode, LayerReader)(unit, written, lookup, rules)
            self.on_bus, self.forbidden_on_bus = reader.read(), reader.bad_input
            silent = unit.can_mode == "silent"
            if silent or unit.direction == "to-host":
                reason = "the unit is set to listen only" if silent else "the direction setting stops it"
                self.on_bus, self.forbidden_on_bus = [], [item.forbidden(reason) for item in self.on_bus]
        if unit.has("network"):
            self.unsolicited_to_host = network.unsolicited_to_host(unit, rules)
            self.unsolicited_on_bus = network.unsolicited_on_bus(unit)

    def for_host(self, frames: Sequence[TimedFrame]) -> tuple[list[ExpectedOutput], list[ExpectedOutput]]:
        """What these frames call for on the host side, and what is forbidden there."""
        if self.adapter:
            return self.adapter.for_host(frames)
        expected, forbidden = converter_output.for_host(self._unit, frames, self._rules)
        if self._unit.can_mode == "loopback":
            ignored = [item.forbidden("in loopback the bus is not heard") for item in expected]
            return network.looped_back(self._unit, self.on_bus, self._rules), ignored
        return expected, forbidden
