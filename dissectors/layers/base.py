"""What all layers share."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, Any, Self, cast

from scapy.packet import Packet

from dissectors.frame import Frame

if TYPE_CHECKING:
    from can import Message
    from scapy.layers.can import CAN


class Layer(Packet):
    """A layer with no payload: bytes after its end are Scapy padding."""

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        return b"", s

    @classmethod
    def _variant(cls, **settings: int) -> type[Self]:
        """This layer with other values for class attributes that stand for a unit's settings."""
        return cast("type[Self]", _subclass(cls, tuple(settings.items())))


@cache
def _subclass(base: type, settings: tuple[tuple[str, int], ...]) -> Any:
    return type(base)(base.__name__, (base,), {"__module__": base.__module__, **dict(settings)})


class FrameLayer(Layer):
    """A layer that stands for one CAN frame.

    Where the bytes leave out the ID or the frame type, `like` is a frame that supplies them.
    """

    @classmethod
    def from_frame(cls, frame: Frame) -> Self:
        """Raises ValueError if this framing cannot carry `frame`."""
        if frame.error:
            raise ValueError("no framing carries error frames")
        frame.validate()
        return cls(**cls._fields_of(frame))

    @classmethod
    def _fields_of(cls, frame: Frame) -> dict[str, Any]:
        raise NotImplementedError

    def to_frame(self, like: Frame | None = None) -> Frame:
        return type(self)(bytes(self))._frame(like or Frame(0))  # a round trip fills the computed fields

    def _frame(self, like: Frame) -> Frame:
        raise NotImplementedError

    @classmethod
    def from_message(cls, message: Message) -> Self:
        return cls.from_frame(Frame.from_message(message))

    def to_message(self, like: Frame | None = None) -> Message:
        return self.to_frame(like).to_message()

    @classmethod
    def from_can(cls, packet: CAN) -> Self:
        return cls.from_frame(Frame.from_scapy(packet))

    def to_can(self, like: Frame | None = None) -> CAN:
        return self.to_frame(like).to_scapy()


def carrying(like: Frame, data: bytes, identifier: int | None = None) -> Frame:
    """A data frame of the type of `like`, widened to CAN FD or an extended ID if it must be."""
    identifier = like.id if identifier is None else identifier
    extended = like.extended or identifier > 0x7FF
    frame = Frame(identifier, data, extended=extended, fd=like.fd or len(data) > 8, brs=like.brs)
    frame.validate()
    return frame
