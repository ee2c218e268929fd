"""Deliberate damage to one field of a message. A layer has the kinds of damage that it has fields for."""

from dissectors.layout.fields import CheckCode, End, Length, Start
from dissectors.layout.layer import Layer, Place
from dissectors.scanner import Good

#: Each kind of damage, and the type of field that it spoils.
KINDS = {"check-code": CheckCode, "end-byte": End, "length": Length, "header": Start}
#: The least length that a classic CAN frame cannot have.
_IMPOSSIBLE_LENGTH = 9


def damaged_fields(layer: type[Layer], unit: object) -> dict[str, Place]:
    """For each kind of damage that the layer has, its field's place in the shortest message."""
    places = [place for place in layer.places(unit=unit).values() if place.field.fixed_size and place.size]
    found = {
        kind: [place for place in places if isinstance(place.field, field)] for kind, field in KINDS.items()
    }
    return {kind: places[0] for kind, places in found.items() if places}


def damaged(layer: type[Layer], unit: object, message: bytes, kind: str, value: int | None) -> bytes:
    """`value` is the length to announce, or for the other kinds the bits to invert."""
    places, changed = damaged_fields(layer, unit), bytearray(message)
    place, shortest = places[kind], layer.size(unit=unit)
    if len(message) < shortest:
        raise ValueError(f"{len(message)} bytes are too few for a frame of {unit}")
    grown = len(message) - shortest  # end bytes and check codes follow the data
    if kind != "length":
        changed[place.offset if kind == "header" else place.end + grown - 1] ^= value or 0x01
        return bytes(changed)
    resizes, most = any(field.fixed_size is None for field in layer.own_fields()), place.mask // place.step
    whole = int.from_bytes(message[place.offset : place.end], place.field.order)
    # Where the size is fixed, only an impossible length is a wrong one.
    wrong = (whole // place.step + 1) & most if resizes else _IMPOSSIBLE_LENGTH
    if (length := wrong if value is None else value) > most:
        raise ValueError(f"the length has {most.bit_length()} bits, too few for {length}")
    whole = whole & ~place.mask | length * place.step
    changed[place.offset : place.end] = whole.to_bytes(place.size, place.field.order)
    if (check := places.get("check-code")) and isinstance(check.field, CheckCode):
        code = check.field.function(bytes(changed[check.field.first : check.offset + grown]))
        changed[check.offset + grown : check.end + grown] = code.to_bytes(check.size, check.field.order)
    if value is None and not resizes and isinstance(layer.read(bytes(changed), 0, len(changed), unit), Good):
        raise ValueError("every length code is possible in this frame; give one, as in length=15")
    return bytes(changed)
