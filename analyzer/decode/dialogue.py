"""Pairs Modbus and AT replies with their requests.

The latest request that has no reply yet is kept for each channel, and for Modbus for each address and function too.
A Modbus message is a request or a reply by its length, or, where both have one length, by whether a request waits.
"""

from analyzer.decode.records import Record
from dissectors.modbus import fits_request, fits_response
from dissectors.streams import AtKind, AtLine, ModbusMessage

ECHO = "echo"
_MAX_OPEN = 4096
_AT_REQUESTS = (AtKind.REQUEST, AtKind.ESCAPE, AtKind.KEYWORD)
_AT_ENDS = (AtKind.OK, AtKind.ERROR)


class Dialogue:
    """Sets `reply` and `request` on records, which it must see in order."""

    def __init__(self) -> None:
        self._open: dict[tuple[object, ...], Record] = {}

    def follow(self, record: Record) -> None:
        if isinstance(record.value, ModbusMessage):
            self._modbus(record, record.value)
        elif isinstance(record.value, AtLine):
            self._at(record, record.value)
        if len(self._open) > _MAX_OPEN:
            del self._open[next(iter(self._open))]

    def _modbus(self, record: Record, message: ModbusMessage) -> None:
        transaction = record.raw[:2] if record.framing == "modbus-tcp" else None
        key = record.channel, transaction, message.address, message.pdu[0] & 0x7F
        asked = self._open.pop(key, None)
        as_request, as_reply = fits_request(message.pdu), fits_response(message.pdu)
        if as_request != as_reply or message.pdu[0] & 0x80:
            record.reply = not as_request
        else:  # the same bytes both ways, or a function that is not known
            record.reply = asked is not None and not (asked.sent and record.sent)
        if record.reply:
            record.request = asked
        elif message.address or transaction:  # a broadcast gets no reply
            self._open[key] = record

    def _at(self, record: Record, line: AtLine) -> None:
        key = (record.channel,)
        asked = self._open.get(key)
        if line.kind in _AT_REQUESTS:
            same = asked is not None and isinstance(asked.value, AtLine) and asked.value.text == line.text
            if asked and same and line.kind is AtKind.REQUEST and not record.sent and asked.sent is not False:
                record.note, record.request = ECHO, asked
            else:
                self._open[key] = record
        elif line.kind is not AtKind.BLANK and not record.sent and (asked or line.kind is not AtKind.TEXT):
            record.reply, record.request = True, asked
            if line.kind in _AT_ENDS:
                self._open.pop(key, None)
