"""A device's model, run on a clock of its own. A CAN315 has one TCP connection, whatever its socket's role."""

from collections.abc import Iterable

from analyzer.devices.can315 import Can315
from analyzer.devices.catalog import device_named
from analyzer.devices.settings import Can315Settings, Settings
from analyzer.devices.sockets import Transmit
from analyzer.emulator.quirks.quirk import Quirk
from dissectors import Frame


class Simulation:
    def __init__(self, device: str, settings: Settings, quirks: Iterable[Quirk] = ()) -> None:
        if isinstance(settings, Can315Settings):
            role = settings.socket_a.replace("udp", "tcp")
            settings = settings.replace(socket_a=role, short_connection=False, socket_b_enabled=False)
        self.unit = device_named(device).model(settings)
        for quirk in quirks:
            quirk.install(self.unit)
        self.unit.configure(settings)
        if isinstance(self.unit, Can315):
            self.unit.connected("a", self)

    def feed(self, item: bytes | Frame, seconds: float) -> list[bytes | Frame]:
        """What comes out within `seconds` of an input."""
        if isinstance(item, Frame):
            self.unit.from_can(item)
        elif isinstance(self.unit, Can315):
            self.unit.received("a", self, item)
        else:
            self.unit.from_host(item)
        return self.wait(seconds)

    def wait(self, seconds: float) -> list[bytes | Frame]:
        self.unit.advance(self.unit.now + seconds)
        outputs = (output.data if isinstance(output, Transmit) else output for output in self.unit.take())
        return [output for output in outputs if isinstance(output, bytes | Frame)]
