"""The registry of framings. Every module in this folder is loaded, and each named `Framing` in one is listed.

Commands, detection, the Scapy classes and the Wireshark plugin all start from these tables, so a new module here
needs no other edit. docs/architecture.md walks through one.
"""

from importlib import import_module
from pkgutil import iter_modules

from dissectors.framings.base import NAMED, Framing

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")

#: Each framing's class by its name, in the order in which they are offered.
FRAMINGS = dict(sorted(NAMED.items(), key=lambda entry: entry[1].order))
#: The names of those that a host port can have. The others travel inside CAN frames.
HOST_FRAMINGS = tuple(name for name, kind in FRAMINGS.items() if not kind.on_bus)
#: Each option by its name.
OPTIONS = {name: option for kind in FRAMINGS.values() for name, option in kind.options.items()}
#: Each layer, and the first framing that has it.
LAYERS = {
    layer: next(first for first in FRAMINGS.values() if layer in first.layers)
    for kind in FRAMINGS.values()
    for layer in kind.layers
}

__all__ = ["FRAMINGS", "HOST_FRAMINGS", "LAYERS", "OPTIONS", "Framing"]
