"""A Scapy class for each layer of the framings. Lengths and check codes are computed unless you set them."""

from typing import Any

from dissectors.framings import LAYERS
from dissectors.layers.packets import packet_class

_CLASSES = {
    layer.__name__: packet_class(layer, kind().configured(dict.fromkeys(layer.assumed, True)))
    for layer, kind in LAYERS.items()
}
__all__ = sorted(_CLASSES)
globals().update(_CLASSES)


def __getattr__(name: str) -> Any:
    """Tells type checkers that the names are made at run time."""
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
