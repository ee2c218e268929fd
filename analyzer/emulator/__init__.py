"""The devices on real ports, sound or with seeded faults."""

from analyzer.emulator.emulator import Emulator

__all__ = ["Emulator"]
