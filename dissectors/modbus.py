"""What a Modbus PDU means (MODBUS Application Protocol Specification V1.1b3, sections 6 and 7)."""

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
#: Function -> the shapes of its request and response: (fixed bytes, offset of a byte count or 0).
SHAPES: dict[int, tuple[tuple[int, int], ...]] = {
    **dict.fromkeys((1, 2, 3, 4), ((8, 0), (5, 2))),
    **dict.fromkeys((5, 6, 8), ((8, 0),)),
    7: ((4, 0), (5, 0)),
    11: ((4, 0), (8, 0)),
    **dict.fromkeys((12, 17), ((4, 0), (5, 2))),
    **dict.fromkeys((15, 16), ((8, 0), (9, 6))),
    **dict.fromkeys((20, 21), ((5, 2),)),
    22: ((10, 0),),
    23: ((5, 2), (13, 10)),
    24: ((6, 0), (6, 3)),
    **dict.fromkeys(range(0x81, 0x100), ((5, 0),)),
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
_RTU_OVERHEAD = 3  # the shapes count the address and the CRC
_RESPONSE_SHAPE_FIRST = (15, 16, 23)

Fields = dict[str, int | str | list[int]]


def shapes(pdu: bytes) -> tuple[bool, bool]:
    """Whether its length is right for a request, and for a response."""
    known = SHAPES.get(pdu[0], ())
    fits = [
        count <= len(pdu) and len(pdu) + _RTU_OVERHEAD == fixed + (pdu[count - 1] if count else 0)
        for fixed, count in known
    ] or [False]
    if pdu[0] & 0x80:
        return False, fits[0]
    request, response = (fits[-1], fits[0]) if pdu[0] in _RESPONSE_SHAPE_FIRST else (fits[0], fits[-1])
    return request, response and not (pdu[0] in (3, 4) and pdu[1] % 2)


def function_name(code: int) -> str:
    return MODBUS_FUNCTIONS.get(code & 0x7F, f"function {code & 0x7F}")


def _registers(data: bytes) -> list[int]:
    return list(struct.unpack(f">{len(data) // 2}H", data[: len(data) // 2 * 2]))


def _bits(data: bytes, count: int | None) -> list[int]:
    return [byte >> bit & 1 for byte in data for bit in range(8)][:count]


def fields(pdu: bytes, reply: bool, request: bytes | None = None) -> Fields:
    """The fields after the function code. The `request` tells where the values in a reply belong."""
    code, body = pdu[0], pdu[1:]
    if not shapes(pdu)[reply]:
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
