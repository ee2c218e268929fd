"""A device's model, run on a clock of its own. A network unit has one TCP connection, whatever its socket's role."""

from collections.abc import Iterable

from analyzer.devices.models import model_for
from analyzer.devices.settings import Settings, keys_of
from analyzer.devices.sockets import Transmit
from analyzer.emulator.quirks.quirk import Quirk
from dissectors import Frame


class Simulation:
    def __init__(self, settings: Settings, quirks: Iterable[Quirk] = ()) -> None:
        role = settings.socket_a.replace("udp", "tcp")
        plain = {"socket_a": role, "short_connection": False, "socket_b_enabled": False}
        settings = settings.replace(**{key: plain[key] for key in plain.keys() & keys_of(settings.profile)})
        self.unit = model_for(settings)
        for quirk in quirks:
            quirk.install(self.unit)
        self.unit.configure(settings)
        self.unit.connect_host()

    def feed(self, item: bytes | Frame, seconds: float) -> list[bytes | Frame]:
        """What comes out within `seconds` of an input."""
        if isinstance(item, Frame):
            self.unit.from_can(item)
        else:
            self.unit.from_host(item)
        return self.wait(seconds)

    def wait(self, seconds: float) -> list[bytes | Frame]:
        self.unit.advance(self.unit.now + seconds)
        outputs = (output.data if isinstance(output, Transmit) else output for output in self.unit.take())
        return [output for output in outputs if isinstance(output, bytes | Frame)]
