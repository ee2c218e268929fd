"""Modbus TCP, which the CAN315's gateway speaks. It has no check code, so a header must be plausible throughout."""

from dissectors.events import Cause, Item, ModbusMessage
from dissectors.fit import Evidence, SampleFit
from dissectors.framings.base import Framing
from dissectors.layout.fields import Bytes, Length, Number, Require, Start
from dissectors.layout.layer import Layer
from dissectors.modbus import MODBUS_FUNCTIONS, MODBUS_MAX_PDU, is_well_formed
from dissectors.scanner import Edge, More, Verdict


class ModbusTcp(Layer):
    """``00 01 00 00 00 06 01 03 00 00 00 02``. The length counts the bytes from the address on."""

    title = "Modbus TCP"
    layout = (
        Number("transaction", 0, 2),
        Start("protocol_id", 0, 2),
        Length("length", lambda data: len(data) + 2, 2),
        Require(Cause.NOISE, lambda length: length >= 2 and length <= MODBUS_MAX_PDU + 1),
        Number("address", 1),
        Number("function", 3, names=MODBUS_FUNCTIONS),
        Require(Cause.NOISE, lambda function: function & 0x7F),
        Bytes("data", lambda length: length - 2),
    )

    @staticmethod
    def value(address: int, function: int, data: bytes) -> ModbusMessage:
        return ModbusMessage(address, function.to_bytes() + data)


_HEADER = ModbusTcp.places()["data"].offset


class ModbusTcpStream(Framing):
    name = "modbus-tcp"
    title = "CAN converter Modbus TCP message"
    layers = (ModbusTcp,)
    order = 90
    evidence = Evidence.CHECKED
    converts = False

    def judge(self, data: bytes, at: int, edge: Edge, in_step: bool) -> Verdict:
        """The last few bytes of noise are too few to be called a message that was cut short."""
        verdict = ModbusTcp.read(data, at, len(data), self)
        if isinstance(verdict, More) and edge is Edge.FINAL and not in_step and len(data) - at < _HEADER:
            return None
        return verdict

    def is_evidence(self, item: Item) -> bool:
        return isinstance(item.value, ModbusMessage) and is_well_formed(item.value.pdu)

    def is_convinced(self, fit: SampleFit) -> bool:
        """Its fixed bytes are zeros, so a few messages among other bytes may be chance."""
        return fit.share >= 0.25
