"""Chooses the model that behaves as a device does."""

from analyzer.devices.adapter import Adapter
from analyzer.devices.model import Model
from analyzer.devices.network_converter import NetworkConverter
from analyzer.devices.serial_converter import SerialConverter
from analyzer.devices.settings import Settings


def model_for(settings: Settings) -> Model:
    if settings.has("commands"):
        return Adapter(settings)
    return NetworkConverter(settings) if settings.has("network") else SerialConverter(settings)
