"""What a Modbus PDU means (MODBUS Application Protocol Specification V1.1b3, sections 6 and 7).

A PDU is a function code and its data, the same in RTU, TCP and CAN segments. It does not say whether it is a request
or a response, so that is told from its length. pymodbus reads PDUs too, but importing it would slow every start.
"""

import struct

MODBUS_FUNCTIONS = {
    1: "read coils",
    2: "read discrete inputs",
    3: "read holding registers",
    4: "read input registers",
    5: "write single coil",
    6: "write single register",
    7: "read exception status",
    8: "diagnostics",
    11: "get event counter",
    12: "get event log",
    15: "write multiple coils",
    16: "write multiple registers",
    17: "report server ID",
    20: "read file record",
    21: "write file record",
    22: "mask write register",
    23: "read/write multiple registers",
    24: "read FIFO queue",
    43: "encapsulated interface",
}
MODBUS_MAX_PDU = 253
#: Function -> the shape of its PDU: (fixed bytes, offset of a byte that counts further bytes, or 0).
REQUESTS = {
    **dict.fromkeys((1, 2, 3, 4, 5, 6, 8), (5, 0)),
    **dict.fromkeys((7, 11, 12, 17), (1, 0)),
    **dict.fromkeys((15, 16), (6, 5)),
    **{20: (2, 1), 21: (2, 1), 22: (7, 0), 23: (10, 9), 24: (3, 0)},
}
RESPONSES = {
    **dict.fromkeys((1, 2, 3, 4, 12, 17, 20, 21, 23), (2, 1)),
    **dict.fromkeys((5, 6, 8, 11, 15, 16), (5, 0)),
    **dict.fromkeys((7, *range(0x81, 0x100)), (2, 0)),  # from 81 on they are exceptions
    **{22: (7, 0), 24: (3, 2)},
}
EXCEPTIONS = {
    1: "illegal function",
    2: "illegal data address",
    3: "illegal data value",
    4: "server device failure",
    5: "acknowledge",
    6: "server device busy",
    8: "memory parity error",
    10: "gateway path unavailable",
    11: "gateway target device failed to respond",
}

Fields = dict[str, int | str | list[int]]


def pdu_length(shapes: dict[int, tuple[int, int]], data: bytes, at: int) -> int:
    """The length of the PDU at `at` if it has one of `shapes`, or else 0. A count that has not arrived is 0."""
    if data[at] not in shapes:
        return 0
    shape = shapes[data[at]]
    return shape[0] + (data[at + shape[1]] if shape[1] and at + shape[1] < len(data) else 0)


def fits_request(pdu: bytes) -> bool:
    return pdu_length(REQUESTS, pdu, 0) == len(pdu)


def fits_response(pdu: bytes) -> bool:
    """Registers take two bytes each, which tells a read of them from a reply of the same length."""
    return pdu_length(RESPONSES, pdu, 0) == len(pdu) and not (pdu[0] in (3, 4) and pdu[1] % 2 == 1)


def is_well_formed(pdu: bytes) -> bool:
    return fits_request(pdu) or fits_response(pdu)


def function_name(code: int) -> str:
    return MODBUS_FUNCTIONS.get(code & 0x7F, f"function {code & 0x7F}")


def _registers(data: bytes) -> list[int]:
    return list(struct.unpack(f">{len(data) // 2}H", data[: len(data) // 2 * 2]))


def _bits(data: bytes, count: int | None) -> list[int]:
    return [byte >> bit & 1 for byte in data for bit in range(8)][:count]


def fields(pdu: bytes, reply: bool, request: bytes | None = None) -> Fields:
    """The fields after the function code. The `request` tells where the values in a reply belong."""
    code, body = pdu[0], pdu[1:]
    if not (fits_response if reply else fits_request)(pdu):
        return {"data": body.hex(" ").upper()} if body else {}
    if code & 0x80:
        return {"exception": body[0], "reason": EXCEPTIONS.get(body[0], "unknown")}
    words = _registers(body[:8])
    if reply and code in (1, 2, 3, 4, 23):
        start, count = _registers(request[1:5]) if request and len(request) >= 5 else (None, None)
        values: Fields = {"bits": _bits(body[1:], count)} if code < 3 else {"registers": _registers(body[1:])}
        return values if start is None else {"start": start, **values}
    if code in (1, 2, 3, 4) or (reply and code in (15, 16)):
        return {"start": words[0], "count": words[1]}
    if code == 5:
        return {"coil": words[0], "value": {0xFF00: "on", 0: "off"}.get(words[1], f"0x{words[1]:04X}")}
    if code == 15:
        return {"start": words[0], "count": words[1], "bits": _bits(body[5:], words[1])}
    if code == 16:
        return {"start": words[0], "count": words[1], "registers": _registers(body[5:])}
    names = {
        6: ("register", "value"),
        8: ("subfunction", "value"),
        22: ("register", "and_mask", "or_mask"),
        23: ("start", "count", "write_start", "write_count"),
    }
    if code in names:
        named: Fields = dict(zip(names[code], words, strict=False))
        return {**named, "registers": _registers(body[9:])} if code == 23 else named
    return {"data": body.hex(" ").upper()} if body else {}
