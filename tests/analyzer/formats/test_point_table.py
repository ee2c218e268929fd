import pytest

from analyzer.errors import InputError
from analyzer.formats.point_table import with_points
from tests.support import settings_of

CLEAN = """Message name,Frame type,Frame ID,Data Length,Send rules,periodic time,Data size,offset,\
Register type,Register address,Byte order
speed,A,1A0,8,1,1000,WORD,0,03,2000,B
speed,A,1A0,8,1,1000,DWORD,4,04,10,S
command,B,12345678,,,,ALL,0,03,100,B
"""
CHINESE = "报文名,帧类型,帧 ID,数据长度,发送规则,周期时间(ms),数据大小,偏移量,寄存器类型,寄存器地址,字节序"


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "points.csv").write_bytes(text.encode(encoding))
    return with_points({"gateway_table": "points.csv"}, tmp_path)["gateway_table"]


def test_rows_become_messages(tmp_path):
    send, receive = read(tmp_path, CLEAN)
    assert (send["direction"], send["id"], send["rule"], send["period"]) == ("send", 0x1A0, "periodic", 1000)
    assert [(v["size"], v["register_type"], v["byte_order"]) for v in send["variables"]] == [
        ("WORD", 3, "big"),
        ("DWORD", 4, "little"),
    ]
    assert (receive["direction"], receive["extended"], receive["id"]) == ("receive", True, 0x12345678)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN.replace("\n", "\r\n"), "utf-8-sig"),
        (CLEAN.replace(",", "\t"), "utf-16"),
        ("sep=;\nPrüfstand;;\n\n" + CLEAN.replace(",", ";").replace("1000", "1.000") + ";;;;\n", "cp1252"),
        (
            CLEAN.replace(",03,", ",3,")
            .replace(",04,", ",4.0,")
            .replace("1A0", "0x01a0")
            .replace("WORD", "word"),
            "utf-8",
        ),
        (CHINESE + CLEAN[CLEAN.index("\n") :], "gbk"),
        (
            "\n".join(",".join(f' "{c}"' for c in reversed(line.split(","))) for line in CLEAN.splitlines()),
            "utf-8",
        ),
        (CLEAN.replace("speed,A,1A0,8,1,1000,DWORD", ",,,,,,DWORD"), "utf-8"),
    ],
    ids=["mark", "tabs", "european", "retyped", "chinese", "reordered", "merged-cells"],
)
def test_as_spreadsheets_save_it(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == read(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("DWORD,4", "DWORD,5", r"row 3, column H \(offset\): a DWORD here ends past"),
        ("B,12345678", "A,12345678", r"row 4, column C \(frame ID\): 12345678 is above 7FF"),
        ("1A0", "1.00E+03", r"row 2, column C .* 0x in front"),
        (",S\n", ",X\n", r"row 3, column K \(byte order\): 'X': should be B or S"),
        ("8,1,1000", "8,4,1000", r"row 2, column \(trigger frame ID\): a send message needs this"),
        ("Frame ID", "Number", "no header row"),
        ("command,", "speed,,,,,,BYTE,0,03,0,B\n" * 31 + "command,", "row 34.*holds 32 variables"),
    ],
)
def test_errors_give_row_and_column(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, CLEAN.replace(old, new))


def test_a_slave_has_2400_registers(tmp_path):
    table = read(tmp_path, CLEAN.replace("2000", "2400"))
    assert settings_of("can316", {"gateway": "master", "gateway_table": table})
    with pytest.raises(InputError, match="message speed: registers end at 2399"):
        settings_of("can316", {"gateway": "slave", "gateway_table": table})


def test_a_name_may_start_with_the_sign_of_a_comment(tmp_path):
    table = read(tmp_path, CLEAN.replace("command", "# a remark, with, commas\n#2 pump"))
    assert [(message["name"], len(message["variables"])) for message in table] == [
        ("speed", 2),
        ("#2 pump", 1),
    ]


def test_an_unknown_column_is_named_unless_it_is_a_remark(tmp_path):
    assert read(tmp_path, CLEAN.replace("Byte order", "Endianness")) == read(tmp_path, CLEAN)
    with pytest.raises(InputError, match="row 2: unknown column 'Swap'"):
        read(tmp_path, CLEAN.replace("Byte order", "Swap"))
    for name in ("Comment", "#Swap"):
        assert len(read(tmp_path, CLEAN.replace("Byte order", name))) == 2
