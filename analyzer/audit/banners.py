"""Tells the text with which a unit greets its host after a power-up or restart from data that it invents.

No manual gives that text, and no capture shows the power. So a banner is known by what it is and when it comes: words,
and either the unit's first output under its settings, or a line that ends a silence as long as a restart.
"""

import re

from analyzer.devices.settings import Settings

BANNER = "start-up banner"
#: Seconds within which all the lines of a banner come.
BANNER_TIME = 1.0
#: Seconds for which a restart silences a unit at the least. Text that follows other unexpected output needs a longer
#: silence, or a unit that sends text every second would pass for one that restarts.
RESTART_TIME, SECOND_RESTART_TIME = 0.3, 5.0
#: Printable text, after the few zeros or ones that a serial line shows as its power comes.
_TEXT = re.compile(rb"[\x00\xf0-\xff]{0,4}([ -~\t\r\n]{4,1024})\x00?")
_WORD = re.compile(rb"[A-Za-z]{3}")


def is_banner(data: bytes, settings: Settings, silence: float, *, first: bool, repeated: bool) -> bool:
    """`silence` is the seconds since the unit's last output on either side.

    `first` says that it has converted nothing yet, and `repeated` that its last output was unexpected too.
    """
    found = _TEXT.fullmatch(data)
    if found is None or not _WORD.search(text := found[1]):
        return False
    if first and not settings.has(
        "network"
    ):  # there, bare words may be a registration packet that is turned off
        return True
    names_unit = settings.profile.name.encode() in text.lower()
    rested = first or silence >= (SECOND_RESTART_TIME if repeated else RESTART_TIME)
    return rested and (names_unit or text.endswith((b"\r", b"\n")))
