"""The two check codes in use."""

from fastcrc import crc16


def sum8(data: bytes | bytearray) -> int:
    """The adapter's check code: the low byte of the sum."""
    return sum(data) & 0xFF


def modbus_crc(data: bytes, running: int = 0xFFFF) -> int:
    """CRC-16/MODBUS. It is sent low byte first, which makes the CRC of a whole good frame zero."""
    return crc16.modbus(data, running)
