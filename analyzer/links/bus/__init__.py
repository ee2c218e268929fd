"""The CAN side, over any python-can interface.

`link` is the model of a bus that the rest of the program uses. `drivers` is the table of what differs between
python-can's back ends, and `opening` turns a row of it into python-can's keywords. What a back end knows but
does not tell through python-can's common interface is fetched by its class in `socketcan`, `serial_line`,
`libraries` or `usb`.
"""

from analyzer.links.bus.link import ATTEMPTS_UNTIL_HEARD, CanLink, open_can
from analyzer.links.bus.model import BusSettings, Unacknowledged, Unsuited

__all__ = ["ATTEMPTS_UNTIL_HEARD", "BusSettings", "CanLink", "Unacknowledged", "Unsuited", "open_can"]
