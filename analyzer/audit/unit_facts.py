"""What the audit needs to know of a kind of unit. No other audit module asks what class a unit's settings are."""

from typing import NamedTuple

from analyzer.devices.settings import AdapterSettings, Can315Settings, ConverterSettings, Settings


class UnitFacts(NamedTuple):
    #: The settings again, under each role that the unit has. A network unit is also a converter.
    adapter: AdapterSettings | None = None
    converter: ConverterSettings | None = None
    network: Can315Settings | None = None
    #: The most host bytes that it converts as one packet, if it has such a limit.
    packet_length: int | None = None
    #: Seconds for which it may hold output back, to send several frames to the host at once.
    packing_time: float = 0.0


def facts_of(settings: Settings) -> UnitFacts:
    if isinstance(settings, AdapterSettings):
        return UnitFacts(adapter=settings)
    if isinstance(settings, Can315Settings):
        return UnitFacts(converter=settings, network=settings, packing_time=settings.pack_time / 1000)
    assert isinstance(settings, ConverterSettings)
    return UnitFacts(converter=settings, packet_length=getattr(settings, "packet_length", None))
