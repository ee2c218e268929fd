import json
from pathlib import Path

import pytest

from analyzer.offline import read_records
from tests.offline_support import Result
from tests.support import canproof

CAPTURES = Path(__file__).parents[3] / "captures"
FRAME = {
    **{"time": 1.5, "channel": "can0", "direction": "rx", "kind": "frame", "framing": None, "id": 0x123},
    **dict.fromkeys(("extended", "remote", "fd", "brs", "esi", "error"), False),
    **{"length": 2, "data": "AA55"},
}


@pytest.mark.parametrize(
    "name", ["usbcan-commands", "usbcan-damaged", "transparent-id", "modbus-rtu", "can315-client", "at"]
)
def test_a_recording_comes_back_record_for_record(tmp_path, name):
    def seen(path):
        return [
            (r.time, r.channel, r.sent, r.kind, r.value.cause if r.kind == "fault" else r.value)
            for r in read_records(path)
            if r.kind != "note"
        ]

    assert canproof("convert", CAPTURES / f"{name}.pcapng", tmp_path / "out.jsonl").returncode == 0
    assert seen(tmp_path / "out.jsonl") == seen(CAPTURES / f"{name}.pcapng")


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ({"id": 1.5}, "'1.5' is not a whole number"),
        ({"data": None}, '"data" is missing'),
        ({"length": 3}, "the length is 3 but there are 2 data bytes"),
        ({"id": 0x800}, "ID 800 is above 7FF"),
        ({"direction": "up"}, "'up' is not a direction"),
        ({"time": [1]}, "'[1]' is not a number"),
    ],
)
def test_a_bad_line_is_a_fault_and_the_rest_is_read(change, why):
    floats = FRAME | {"id": 291.0, "length": 2.0, "fd": 0.0}
    lines = [json.dumps(record, sort_keys=True) + "\n" for record in (FRAME, FRAME | change, floats)]
    first, fault, last = Result("".join(lines).encode()).column("value")
    assert (str(first), str(last), fault.line) == ("123#AA55", "123#AA55", 2)
    assert fault.detail.startswith(why)
