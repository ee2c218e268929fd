import re
import subprocess

import pytest

from analyzer.wireshark.install import generate
from dissectors import layers
from dissectors.framings import Framing, at, usbcan
from dissectors.framings.usbcan import ADAPTER_COMMANDS, encode_command
from dissectors.layout.fields import Bytes, Number, Packed
from dissectors.layout.layer import Layer
from dissectors.lua.fields import Display, Protocol
from dissectors.lua.generator import plugin_files, protocol_layers
from dissectors.lua.patterns import lua_patterns
from dissectors.lua.syntax import UntranslatableError, literal
from dissectors.lua.translator import Program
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
    generated = {layer.__name__ for members in protocol_layers().values() for layer in members}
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


def _tail_size(text, kind):
    """A helper with a docstring."""
    used = 8 + len(text) + 2 * (kind in (1, 2))
    return 16 - used


def test_new_fields_and_values_reach_wireshark_with_no_lua_edit(tmp_path, monkeypatch):
    start, code, known_code, *_, check = usbcan.UsbCanStatus.layout
    added = [
        Packed(Number("kind", bits=3, names={2: 'say "hi"\\ 100%s'}), Number("size_code", bits=13)),
        Number("temperature", 0, 4, little=True),
        Number("extra", 0, 2, hex=True, when=lambda kind, size_code: kind & 2 and not size_code > 2),
        Number("absent", when=lambda kind: kind == 7 or kind // 4),
        Bytes("text", lambda size_code: SIZES[size_code] % 4),
        Number("volts", 0, 2, little=True),
        Bytes("remainder", _tail_size),
    ]
    monkeypatch.setattr(usbcan.UsbCanStatus, "layout", (start, code, known_code, *added, check))
    monkeypatch.setitem(ADAPTER_COMMANDS, 0x40, "self-test")
    load = ["-X", f"lua_script:{generate(tmp_path)[0]}"]
    status = encode_command(0x04, bytes.fromhex("4002 FEFFFFFF BEEF 616263 0C00 010203"))
    path = write_recording(
        tmp_path / "r.pcapng", [("usbcan", {}), (False, status), (True, encode_command(0x40))]
    )
    names = " ".join(f"canproof.command.{part.name}" for field in added for part in field.parts)
    assert fields(path, names, load=load)[1] == [
        "2",
        "2",
        "4294967294",
        "0xbeef",
        "",
        "616263",
        "12",
        "010203",
    ]
    assert 'Kind: say "hi"\\ 100%s (2)' in tshark("-r", path, "-V", load=load)
    assert fields(path, "frame.number", "-Y", 'canproof.command.code == "self-test"', load=load) == [["3"]]


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (Bytes("b", lambda a: a**2), r"Odd.b: `a \*\* 2` cannot be translated"),
        (Bytes("b", lambda a: abs(a)), r"Odd.b: `abs\(a\)` cannot be translated"),
        (Bytes("b", lambda later: later), "Odd.b: `the_later` cannot be translated"),
        (Bytes("a", 2), "with another type"),
    ],
)
def test_what_lua_cannot_say_is_refused_by_name(field, message):
    layer = type("Odd", (Layer,), {"layout": (Number("a"), field)})
    with pytest.raises(UntranslatableError, match=message):
        Display(layer, Framing, Protocol("canproof.odd"), Program())


def test_bit_fields_must_fill_their_bytes():
    with pytest.raises(ValueError, match="b must end on a byte"):
        Packed(Number("a", bits=2), Number("b", bits=3))


@pytest.mark.parametrize("lua", ["lua5.2", "lua5.4"])
def test_text_patterns_match_as_in_python(lua):
    patterns = [field.pattern for layer in (at.AtRequest, at.AtReply) for field in layer.layout]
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
