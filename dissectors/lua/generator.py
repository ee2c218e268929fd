"""Writes the plugin from the registry: three generated files, beside the hand-written runtime.

canproof_codes.lua has tables and options, canproof_layers.lua the fields, and canproof_framings.lua the rules for
where a message starts and ends. The runtime has only what Python does outside the framings' judges:
resynchronising, joining Modbus segments, and pairing requests with replies.
"""

import re
from importlib.resources import files
from typing import Any

from dissectors import events, frame, modbus
from dissectors.checks import modbus_crc
from dissectors.framings import FRAMINGS, HOST_FRAMINGS, LAYERS, OPTIONS, at, modbus_segments, usbcan
from dissectors.layout.fields import Option
from dissectors.layout.layer import Layer
from dissectors.lua.fields import Display, Protocol
from dissectors.lua.patterns import lua_patterns
from dissectors.lua.syntax import UntranslatableError, literal, quoted
from dissectors.lua.translator import Program
from dissectors.lua.values import Value, unit_of

_HEADING = "-- Written by `canproof wireshark generate` from {}. Do not edit.\n"
_PRELUDE = """local made = require("canproof_values")
local byte, char, find, sub = string.byte, string.char, string.find, string.sub
local floor, rawget, frame = math.floor, rawget, made.frame
local rules = {}

"""
_LAYERS_START = """
--- Makes the protocols and their fields. Returns them by name, and the layers by title.
return function(declare)
    local protocols, layers = {}, {}
"""
#: What canproof_streams.lua passes to a judge.
_JUDGED = Value("data", bytes), Value("at"), Value("edge", bytes), Value("in_step", bool)


def protocol_layers() -> dict[tuple[str, str], list[type[Layer]]]:
    """The layers of each Wireshark protocol `canproof.NAME`, by its name and title."""
    protocols: dict[tuple[str, str], list[type[Layer]]] = {}
    for layer, kind in LAYERS.items():
        protocols.setdefault(layer.protocol or (kind.name.replace("-", "_"), kind.title), []).append(layer)
    return protocols


def plugin_files() -> dict[str, str]:
    """Every file of the plugin by name. Raises ValueError if a layer or a rule cannot be said in Lua."""
    folder = files("dissectors.lua") / "plugin"
    texts = {file.name: file.read_text("utf-8") for file in folder.iterdir() if file.name.endswith(".lua")}
    texts |= {
        "canproof_codes.lua": _codes(),
        "canproof_framings.lua": _framings(),
        "canproof_layers.lua": _layers(),
    }
    return dict(sorted(texts.items()))


def _codes() -> str:
    detected = [kind for kind in FRAMINGS.values() if kind.evidence and kind().self_delimiting]
    whole_lines = {kind: re.compile(f"(?:{p})$".encode(), re.IGNORECASE) for kind, p in at.LINES.items()}
    tables = {
        "FRAMINGS": HOST_FRAMINGS,
        "DETECTED": [kind.name for kind in sorted(detected, key=lambda kind: kind.evidence or 0)],
        "WITH_SEGMENTS": {name: True for name, kind in FRAMINGS.items() if kind.segments_on_bus},
        "OPTIONS": list(map(_option, OPTIONS.values())),
        "CAUSES": [(cause.value, text) for cause, text in events.EXPLANATIONS.items()],
        "FD_LENGTHS": dict(enumerate(frame.FD_LENGTHS)),
        "MAX_ID": {False: frame.MAX_STANDARD_ID, True: frame.MAX_EXTENDED_ID},
        "COMMANDS": usbcan.ADAPTER_COMMANDS,
        "MODBUS_FUNCTIONS": modbus.MODBUS_FUNCTIONS,
        "MODBUS_MAX_PDU": modbus.MODBUS_MAX_PDU,
        "MODBUS_CRC": [modbus_crc(bytes([byte]), 0) for byte in range(256)],
        "SEGMENT_TYPES": modbus_segments.SEGMENT_TYPES,
        "MAX_OPEN": modbus_segments.MAX_OPEN,
        "COUNTS_FROM_ZERO": modbus_segments.COUNTS_FROM_ZERO,
        "AT_ERRORS": at.AT_ERRORS,
        "AT_PORT": at.AT_PORT,
        "AT_LINES": [
            {"kind": kind.value, "patterns": lua_patterns(pattern), "has_verb": "verb" in pattern.groupindex}
            | {"layer": at.LINE_LAYERS[kind].title if kind in at.LINE_LAYERS else None}
            for kind, pattern in whole_lines.items()
        ],
    }
    rows = "".join(f"    {name} = {literal(value, '    ')},\n" for name, value in tables.items())
    return _HEADING.format("the Python code tables") + "return {\n" + rows + "}\n"


def _option(option: Option[Any]) -> dict[str, object]:
    """An option is `from_unit` if, switched on, it shapes only what the unit sends."""
    switched_on = [kind().configured({option.name: True}) for kind in FRAMINGS.values()]
    return {key: getattr(option, key) for key in ("name", "label", "description", "default")} | {
        "least": option.allowed[0],
        "most": option.allowed[-1],
        "text": bool(option.hex_digits) and option.spelled(option.default),
        "from_unit": any(framing.toward(True).settings != framing.settings for framing in switched_on),
    }


def _framings() -> str:
    """Its result has each framing's functions under `named`, and those that tell a Modbus request from a reply."""
    program, lines = Program(), ["", "local M = {named = {}}"]
    for name in HOST_FRAMINGS:
        kind, unit = FRAMINGS[name], unit_of(FRAMINGS[name])
        try:
            judge = program.call(kind.judge, [unit, *_JUDGED]).source.partition("(")[0]
            lines += [f"M.named[{quoted(name)}] = {{", f"    judge = {judge},"]
            for trait in ("self_delimiting", "sends_extended"):
                answer = program.call(getattr(kind, trait).fget, [unit]).test
                lines.append(f"    {trait} = function(unit, item) return {answer} end,")
        except UntranslatableError as error:
            raise UntranslatableError(f"framing {name}: {error}") from None
        lines.append("}")
    for function in (modbus.fits_request, modbus.fits_response):
        answer = program.call(function, [Value("pdu", bytes)]).test
        lines.append(f"function M.{function.__name__}(pdu, unit, item) return {answer} end")
    body = "\n".join([*lines, "return M", ""])
    return _HEADING.format("the framings' layers and judges") + _PRELUDE + program.source + body


def _layers() -> str:
    program = Program()
    blocks = [
        _protocol(name, title, members, program) for (name, title), members in protocol_layers().items()
    ]
    body = "\n".join(["", *blocks, "    return protocols, layers", "end", ""])
    return _HEADING.format("the framings' layers") + _PRELUDE + program.source + _LAYERS_START + body


def _protocol(name: str, title: str, members: list[type[Layer]], program: Program) -> str:
    protocol, kind = Protocol(f"canproof.{name}"), LAYERS[members[0]]
    functions = []
    for layer in members:
        functions += [
            f"layers[{quoted(layer.title)}] = {{protocol = protocol}}",
            f"layers[{quoted(layer.title)}].show = function(raw, unit, add, add_le, range, item, tvb, origin)",
            *(f"    {line}" for line in Display(layer, LAYERS[layer], protocol, program).lines),
            "end",
        ]
    proto = f"Proto({quoted(protocol.name)}, {quoted(title)})"
    offered = literal(members[0].protocol is None and not kind.on_bus)
    lines = [
        "local f = {",
        *(f"    [{key}] = {declaration}," for key, declaration in protocol.declarations.items()),
        "}",
        f"local protocol = {{proto = {proto}, fields = f, framing = {quoted(kind.name)}, decode_as = {offered}}}",
        f"protocols.{name} = protocol",
        *functions,
    ]
    return "\n".join(["    do", *(f"        {line}" for line in lines), "    end", ""])
