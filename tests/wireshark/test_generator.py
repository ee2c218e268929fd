import re
import subprocess

import pytest
from scapy import fields as scapy

from analyzer.wireshark.install import generate
from dissectors import layers
from dissectors.framings.usbcan import ADAPTER_COMMANDS, encode_command
from dissectors.layers.base import Layer
from dissectors.lua.fields import Protocol, layer_body
from dissectors.lua.generator import plugin_files, protocol_layers
from dissectors.lua.patterns import lua_patterns
from dissectors.lua.syntax import UntranslatableError, literal
from tests.support import canproof, require_tool
from tests.wireshark.peers import PLUGIN, ROOT, fields, tshark
from tests.wireshark.traffic import write_recording

SIZES = (1, 2, 3)


def test_the_committed_plugin_is_current():
    committed = {path.name: path.read_text() for path in PLUGIN.glob("*.lua")}
    assert plugin_files() == committed, "run: canproof wireshark generate dissectors/lua/plugin"


def test_every_documented_filter_name_works(tmp_path):
    rows = re.findall(
        r"^\| `(canproof[.\w]*)` \|[^|]*\| (`.*`) \|$", (ROOT / "docs/wireshark.md").read_text(), re.M
    )
    names = [f"{protocol}.{name}" for protocol, cell in rows for name in re.findall(r"\w+", cell)]
    assert len(names) > 100
    assert tshark("-r", write_recording(tmp_path / "r.pcapng", []), "-Y", " || ".join(names)) == ""


def test_every_layer_is_in_the_plugin():
    generated = {layer.__name__ for _, members in protocol_layers().values() for layer in members}
    assert generated == set(layers.__all__)


@pytest.mark.parametrize("order", [sorted, lambda paths: sorted(paths, reverse=True)], ids=["a-z", "z-a"])
def test_generated_files_load_in_any_order(tmp_path, order):
    folder = tmp_path / "new" / "a folder"
    assert canproof("wireshark", "generate", folder).returncode == 0
    load = [word for path in order(folder.iterdir()) for word in ("-X", f"lua_script:{path}")]
    path = write_recording(tmp_path / "r.pcapng", [("usbcan", {}), (True, bytes.fromhex("AAC20301112255"))])
    assert fields(path, "can.id", load=load) == [[""], ["259"]]


def test_generating_into_a_file_is_refused(tmp_path):
    (tmp_path / "taken").write_text("mine")
    done = canproof("wireshark", "generate", tmp_path / "taken")
    assert (done.returncode, (tmp_path / "taken").read_text()) == (2, "mine")
    assert "it is a file" in done.stderr


def _tail_size(packet):
    """A helper with a docstring."""
    used = 8 + len(packet.text) + 2 * (packet.kind in (1, 2))
    return 16 - used


def test_new_fields_and_values_reach_wireshark_with_no_lua_edit(tmp_path, monkeypatch):
    start, code, *_, check = layers.UsbCanStatus.fields_desc
    added = [
        scapy.BitEnumField("kind", 0, 3, {2: 'say "hi"\\ 100%s'}),
        scapy.BitField("size_code", 0, 13),
        scapy.LESignedIntField("temperature", 0),
        scapy.ConditionalField(scapy.XShortField("extra", 0), lambda p: p.kind & 2 and not p.size_code > 2),
        scapy.ConditionalField(scapy.ByteField("absent", 0), lambda p: p.kind == 7 or p.kind // 4),
        scapy.StrLenField("text", b"", length_from=lambda p: SIZES[p.size_code] % 4),
        scapy.LEShortField("volts", 0),
        scapy.XStrLenField("rest", b"", length_from=_tail_size),
    ]
    monkeypatch.setattr(layers.UsbCanStatus, "fields_desc", [start, code, *added, check])
    monkeypatch.setitem(ADAPTER_COMMANDS, 0x40, "self-test")
    for layer in protocol_layers()["command"][1]:
        monkeypatch.setitem(layer.fields_desc[1].i2s, 0x40, "self-test")
    load = ["-X", f"lua_script:{generate(tmp_path)[0]}"]
    status = encode_command(0x04, bytes.fromhex("4002 FEFFFFFF BEEF 616263 0C00 010203"))
    path = write_recording(
        tmp_path / "r.pcapng", [("usbcan", {}), (False, status), (True, encode_command(0x40))]
    )
    names = " ".join(f"canproof.command.{field.name}" for field in added)
    assert fields(path, names, load=load)[1] == ["2", "2", "-2", "0xbeef", "", "616263", "12", "010203"]
    assert 'Kind: say "hi"\\ 100%s (2)' in tshark("-r", path, "-V", load=load)
    assert fields(path, "frame.number", "-Y", 'canproof.command.code == "self-test"', load=load) == [["3"]]


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (scapy.MACField("peer", None), "Odd.peer: the generator does not know MACField"),
        (scapy.StrLenField("b", b"", length_from=lambda p: p.a**2), r"`p.a \*\* 2` cannot be translated"),
        (scapy.StrLenField("b", b"", length_from=lambda p: p.later), "`later` is neither an earlier field"),
        (scapy.BitField("b", 0, 3), "ends in the middle of a byte"),
        (scapy.StrFixedLenField("a", b"", 2), "with another type"),
    ],
)
def test_what_lua_cannot_say_is_refused_by_name(field, message):
    layer = type("Odd", (Layer,), {"fields_desc": [scapy.ByteField("a", 0)]})
    layer.fields_desc.append(field)
    with pytest.raises(UntranslatableError, match=message):
        layer_body(layer, Protocol("canproof.odd"))


@pytest.mark.parametrize("lua", ["lua5.2", "lua5.4"])
def test_text_patterns_match_as_in_python(lua):
    patterns = [field.pattern for layer in (layers.AtRequest, layers.AtReply) for field in layer.fields_desc]
    patterns.append(re.compile(rb"(?:[a-c]\.){1,2}[^%]", re.IGNORECASE))
    texts = [
        b"AT+X",
        b"at",
        b"=?1",
        b"+Error:-4\r\n",
        b"+ERROR_2:",
        b"+CAN:1",
        b"\r\n\n",
        b"ok",
        b"",
        b"A.b.%",
    ]
    script = f"""
        for _, entries in ipairs({literal([lua_patterns(pattern) for pattern in patterns])}) do
            for _, text in ipairs({literal([text.lower() for text in texts])}) do
                local found
                for _, entry in ipairs(entries) do
                    found = found or not (entry[2] and text:find(entry[2])) and text:match(entry[1])
                end
                print(#(found or ""))
            end
        end"""
    printed = subprocess.run(
        [require_tool(lua), "-"], input=script, capture_output=True, text=True, check=True
    )
    expected = [found.end() if (found := p.match(text)) else 0 for p in patterns for text in texts]
    assert list(map(int, printed.stdout.split())) == expected
