"""Writes the plugin: two files from the layers and code tables, beside the hand-written runtime."""

from importlib.resources import files

from scapy.packet import Packet

from dissectors import events, frame, layers, modbus, scanner
from dissectors.checks import modbus_crc
from dissectors.framings import at, modbus_rtu, modbus_segments, standard, transparent, usbcan
from dissectors.framings.standard import information_fault
from dissectors.layers.usbcan_commands import COMMAND_LAYERS
from dissectors.lua.fields import Protocol, layer_body
from dissectors.lua.syntax import literal, quoted
from dissectors.streams import FRAMINGS

_HEADING = "-- Written by `canproof wireshark generate` from {}. Do not edit.\n"
_LAYERS_START = """local byte, floor, min = string.byte, math.floor, math.min

--- Makes the protocols and their fields. Returns them by name, and the layers by class name.
return function(declare, peek, matched)
    local protocols, layers = {}, {}
"""


def protocol_layers() -> dict[str, tuple[str, list[type[Packet]]]]:
    """For each Wireshark protocol `canproof.NAME`: its title and the layers whose fields it has."""
    commands: list[type[Packet]] = [layers.UsbCanCommand, *dict.fromkeys(COMMAND_LAYERS.values())]
    return {
        "usbcan": ("USB-CAN adapter frame", [layers.UsbCanVariable, layers.UsbCanFixed]),
        "command": ("USB-CAN adapter command", commands),
        "standard": ("CAN converter standard record", [layers.Standard]),
        "standard_fd": ("CAN converter standard FD record", [layers.StandardFd]),
        "transparent": ("CAN converter transparent data", [layers.Transparent]),
        "transparent_id": ("CAN converter transparent data with ID", [layers.TransparentId]),
        "header_tail": ("CAN converter header/tail packet", [layers.HeaderTail]),
        "modbus_rtu": ("CAN converter Modbus RTU message", [layers.ModbusRtu]),
        "modbus_segments": ("CAN converter Modbus segment", [layers.ModbusSegment]),
        "at": ("CAN converter AT text", [layers.AtRequest, layers.AtReply]),
    }


def plugin_files() -> dict[str, str]:
    """Every file of the plugin by name. Raises ValueError if a layer cannot be said in Lua."""
    folder = files("dissectors.lua") / "plugin"
    texts = {file.name: file.read_text("utf-8") for file in folder.iterdir() if file.name.endswith(".lua")}
    texts |= {"canproof_codes.lua": _codes(), "canproof_layers.lua": _layers()}
    return dict(sorted(texts.items()))


def _codes() -> str:
    tables = {
        "FRAMINGS": [name for name in FRAMINGS if name != "modbus-segments"],
        "CAUSES": [(cause.value, text) for cause, text in events.EXPLANATIONS.items()],
        "FD_LENGTHS": dict(enumerate(frame.FD_LENGTHS)),
        "MAX_ID": {False: frame.MAX_STANDARD_ID, True: frame.MAX_EXTENDED_ID},
        "INFORMATION_FAULTS": {
            info: cause.value for info in range(128) if (cause := information_fault(info, fd_allowed=True))
        },
        "MAX_PACKET": scanner.MAX_PACKET,
        "COMMANDS": usbcan.ADAPTER_COMMANDS,
        "COUNTED_COMMANDS": usbcan.ADAPTER_COUNTED_COMMANDS,
        "COMMAND_LAYERS": {code: layer.__name__ for code, layer in COMMAND_LAYERS.items()},
        "MODBUS_FUNCTIONS": modbus.MODBUS_FUNCTIONS,
        "MODBUS_SHAPES": modbus.SHAPES,
        "MODBUS_MAX_FRAME": modbus_rtu.MAX_FRAME,
        "MODBUS_MAX_PDU": modbus.MODBUS_MAX_PDU,
        "MODBUS_CRC": [modbus_crc(bytes([byte]), 0) for byte in range(256)],
        "SEGMENT_TYPES": modbus_segments.SEGMENT_TYPES,
        "MAX_OPEN": modbus_segments.MAX_OPEN,
        "AT_ERRORS": at.AT_ERRORS,
        "AT_KEYWORD": at.AT_KEYWORD,
        "AT_PORT": at.AT_PORT,
        "AT_MAX_LINE": at.MAX_LINE,
        "UNPADDED_REMOTE": usbcan.UNPADDED_REMOTE,
        "DIRTY_PADDING": standard.DIRTY_PADDING,
        "NO_ID": transparent.NO_ID,
        "UNUSUAL_LENGTH": modbus_rtu.UNUSUAL_LENGTH,
        "COUNTS_FROM_ZERO": modbus_segments.COUNTS_FROM_ZERO,
    }
    rows = "".join(f"    {name} = {literal(value, '    ')},\n" for name, value in tables.items())
    return _HEADING.format("the Python code tables") + "return {\n" + rows + "}\n"


def _layers() -> str:
    blocks = [_protocol(name, title, members) for name, (title, members) in protocol_layers().items()]
    body = "\n".join(["", *blocks, "    return protocols, layers", "end", ""])
    return _HEADING.format("the Scapy layers") + _LAYERS_START + body


def _protocol(name: str, title: str, members: list[type[Packet]]) -> str:
    protocol = Protocol(f"canproof.{name}")
    functions = []
    for layer in members:
        body = layer_body(layer, protocol)
        functions += [
            f"layers.{layer.__name__} = {{protocol = protocol}}",
            f"function layers.{layer.__name__}.show(raw, unit, add, add_le, range, item, tvb, origin)",
            *(f"    {line}" for line in body),
            "end",
        ]
    lines = [
        *(f"local {table} = {source}" for table, source in protocol.tables.items()),
        "local f = {",
        *(f"    [{key}] = {declaration}," for key, declaration in protocol.declarations.items()),
        "}",
        f"local protocol = {{proto = Proto({quoted(protocol.name)}, {quoted(title)}), fields = f}}",
        f"protocols.{name} = protocol",
        *functions,
    ]
    return "\n".join(["    do", *(f"        {line}" for line in lines), "    end", ""])
