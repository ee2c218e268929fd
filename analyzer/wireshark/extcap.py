"""The program behind canproof's entries in Wireshark's interface list.

Wireshark runs it at every start to ask what there is, so what capturing needs is imported only then.
"""

import argparse
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from typing import Any, BinaryIO

from analyzer import __version__
from analyzer.core import stopping
from analyzer.core.text import choices, printable
from analyzer.devices.catalog import BUILT_IN
from analyzer.devices.framings import AUTO
from analyzer.devices.profile import Profile
from analyzer.errors import CanproofError, InputError, on_os_error
from dissectors.framings import FRAMINGS, HOST_FRAMINGS
from dissectors.framings.usbcan import ADAPTER_BITRATES

NO_FILTER = "canproof takes no capture filter; use a display filter"
INTERFACES = {f"canproof_{name}": device for name, device in BUILT_IN.items()}


def _framings(device: Profile) -> list[str]:
    """Those that a device's interface offers. The first is the default."""
    spoken = [name for name in HOST_FRAMINGS if FRAMINGS[name].converts and device.speaks(name)]
    detected = [AUTO] if len(device.modes) > 1 else []
    return [*detected, *spoken, *(["at"] if device.has("at") else [])]


def _sentence(kind: str, **parts: object) -> str:
    """One line of the extcap protocol, which has no way to quote a brace."""
    texts = {key: re.sub("[{}]", "", printable(str(value))) for key, value in parts.items()}
    return f"{kind} " + "".join(f"{{{key}={text}}}" for key, text in texts.items())


def _options(interface: Profile) -> Iterator[tuple[str, str, dict[str, object], Mapping[Any, str]]]:
    """Each option's name, label, further parts and choices. The first choice of a selector is its default."""
    if interface.has("network"):
        tip = "tcp://HOST:PORT for a TCP server, tcp-listen://HOST:PORT for a TCP client, or udp://HOST:PORT"
        yield "port", "Address", {"type": "string", "required": "true", "tooltip": tip}, {}
    else:
        from serial.tools.list_ports import comports

        ports = sorted(comports())  # not a selector: Wireshark 4.0 has none that also takes typing
        tip = "A serial port or a pyserial URL. Present: " + (", ".join(p.device for p in ports) or "none")
        adapters = [p.device for p in ports if p.vid and f"{p.vid:04X}:{p.pid:04X}" == interface.usb_id]
        default = {"default": adapters[0]} if len(adapters) == 1 else {}
        yield "port", "Serial port", {"type": "string", "required": "true", "tooltip": tip, **default}, {}
        yield "baud", "Baud rate", {"type": "unsigned", "default": interface.baud}, {}
    yield "framing", "Framing", {"type": "selector"}, {name: name for name in _framings(interface)}
    if interface.has("commands"):
        rates = {rate: f"{rate // 1000} kbit/s" for rate in ADAPTER_BITRATES.values()}
        yield "bitrate", "CAN bit rate", {"type": "selector"}, {0: "leave as it is", **rates}
        tip = "Sent with the bit rate, such as: can_mode=silent extended=true"
    else:
        tip = "How the unit is set, as for --set, such as: bitrate=250000 id_offset=2 with_info=true"
    yield "settings", "Settings", {"type": "string", "tooltip": tip}, {}
    tip = "Record the bus too, through a python-can INTERFACE:CHANNEL such as socketcan:can0"
    yield "can", "CAN interface", {"type": "string", "tooltip": tip}, {}
    yield "can_options", "CAN options", {"type": "string", "tooltip": "Such as: bitrate=500000"}, {}


def _configuration(interface: Profile) -> Iterator[str]:
    for number, (name, label, parts, values) in enumerate(_options(interface)):
        yield _sentence("arg", number=number, call=f"--{name}", display=label, **parts)
        for place, (value, text) in enumerate(values.items()):
            yield _sentence("value", arg=number, value=value, display=text, default=str(place == 0).lower())


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("canproof extcap", description="Run by Wireshark.", allow_abbrev=False)
    for flag in ("extcap-interfaces", "extcap-dlts", "extcap-config", "capture"):
        parser.add_argument(f"--{flag}", action="store_true")
    parser.add_argument("--extcap-interface", choices=INTERFACES)
    for name in ("extcap-capture-filter", "fifo", "port", "framing", "settings", "can", "can_options"):
        parser.add_argument(f"--{name}", nargs="?", default="", const="")
    for name in ("baud", "bitrate"):
        parser.add_argument(f"--{name}", type=int)
    return parser


def _record(interface: Profile, options: argparse.Namespace, fifo: BinaryIO) -> None:
    from analyzer.live.capture_file import CaptureFile, ReaderGone

    with suppress(ReaderGone), closing(CaptureFile(None, descriptor=fifo.fileno())) as file:
        file.write([])  # the header comes first, or Wireshark would wait for it instead of showing an error
        from analyzer.wireshark.live import capture

        _complete(interface, options)
        capture(interface, options, file)


def _complete(interface: Profile, options: argparse.Namespace) -> None:
    """Fill in the defaults that Wireshark leaves out. Raises InputError for options that cannot be used."""
    if options.extcap_capture_filter:
        raise InputError(NO_FILTER)
    offered = _framings(interface)
    options.framing = options.framing or offered[0]
    if options.framing not in offered:
        raise InputError(f"unknown framing {options.framing!r}; {choices(options.framing, offered)}")
    if not options.port:
        preference = f"extcap.{options.extcap_interface}.port"
        raise InputError(f"no port is chosen: open the interface's options, or give -o {preference}:PORT")
    if options.baud is None and interface.has("serial"):
        options.baud = interface.baud


def _capture(interface: Profile, options: argparse.Namespace) -> int:
    with ExitStack() as stack:  # Wireshark stops us as soon as the pipe closes, so errors are printed first
        try:
            with on_os_error(InputError, f"cannot write to --fifo {options.fifo!r}"):
                fifo = stack.enter_context(open(options.fifo, "wb", buffering=0))  # noqa: PTH123 - \\.\pipe\
            stopping.take_over()
            _record(interface, options, fifo)
        except CanproofError as error:
            print("canproof: " + printable(str(error)), file=sys.stderr, flush=True)
            return error.exit_status
    return 0


def main() -> int:
    parser = _parser()
    options, _ = parser.parse_known_args()  # each Wireshark release passes more
    interface = INTERFACES.get(options.extcap_interface)
    if options.extcap_interfaces:
        print(_sentence("extcap", version=__version__))
        for name, listed in INTERFACES.items():
            print(_sentence("interface", value=name, display=f"canproof: {listed.title}"))
    elif interface is None:
        parser.error("give --extcap-interfaces or --extcap-interface")
    elif options.extcap_dlts:
        print(_sentence("dlt", number=252, name="WIRESHARK_UPPER_PDU", display="canproof recording"))
    elif options.extcap_config:
        print("\n".join(_configuration(interface)))
    elif options.capture:
        return _capture(interface, options)
    elif options.extcap_capture_filter:
        print(NO_FILTER)
    return 0


if __name__ == "__main__":
    sys.exit(main())
