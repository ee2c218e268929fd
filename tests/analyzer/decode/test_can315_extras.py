"""Registration packets and heartbeats between a CAN315's frames."""

import pytest

from analyzer.offline import read_records
from tests.support import canproof

RECORD = bytes.fromhex("08 00000123 1122334455667788")
MAC = bytes.fromhex("D4AD20BEB029")


def kinds(records):
    return [r.value.event if r.kind == "note" else r.kind for r in records]


@pytest.mark.parametrize("repeats", [1, 500])
def test_they_are_named_and_keep_the_records_aligned(tmp_path, repeats):
    inside = RECORD[:5] + MAC + b"\1\2"
    (tmp_path / "raw").write_bytes((MAC + RECORD * 2 + b"beat" + MAC + inside) * repeats)
    records = list(read_records(tmp_path / "raw", settings={"mac": MAC.hex(), "heartbeat_data": "text:beat"}))
    assert (
        kinds(records) == ["registration", "frame", "frame", "heartbeat", "registration", "frame"] * repeats
    )
    assert [record.offset for record in records[:6]] == [0, 6, 19, 32, 36, 42]


def test_a_recording_needs_no_options(tmp_path):
    path = tmp_path / "run.pcapng"
    assert (
        canproof("check", "can315", "--only", "heartbeat/network-tcp-client", "--record", path).returncode
        == 0
    )
    assert kinds(read_records(path)).count("heartbeat") == 2


def test_convert_keeps_them(tmp_path):
    (tmp_path / "raw").write_bytes((MAC + RECORD) * 3)
    assert (
        canproof("convert", tmp_path / "raw", tmp_path / "out.pcapng", "--set", f"mac={MAC.hex()}").returncode
        == 0
    )
    assert kinds(read_records(tmp_path / "out.pcapng"))[-6:] == ["registration", "frame"] * 3
