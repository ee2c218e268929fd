"""A device's sound model, run on a clock of its own."""

from analyzer.devices.catalog import device_named
from analyzer.devices.settings import Settings
from dissectors import Frame


class Simulation:
    def __init__(self, device: str, settings: Settings) -> None:
        self.unit = device_named(device).model(settings)

    def feed(self, item: bytes | Frame, seconds: float) -> list[bytes | Frame]:
        """What comes out within `seconds` of an input."""
        if isinstance(item, Frame):
            self.unit.from_can(item)
        else:
            self.unit.from_host(item)
        return self.wait(seconds)

    def wait(self, seconds: float) -> list[bytes | Frame]:
        self.unit.advance(self.unit.now + seconds)
        return self.unit.take()
