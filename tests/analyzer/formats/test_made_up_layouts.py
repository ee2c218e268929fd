"""Frames in layouts that no program is known to write are read right or refused, and never read as something else."""

import pytest

from analyzer.errors import InputError
from tests.made_up_logs import made_up_bytes, made_up_frames
from tests.offline_support import Result


def verdict(text, truth):
    try:
        result = Result(text)
    except InputError:
        return "refused"
    found = [(f.id, f.data, record.time, record.sent) for record in result.records for f in record.frames]
    return "right" if found == truth and not result.faults else "wrong"


@pytest.mark.parametrize(("make", "count"), [(made_up_frames, 150), (made_up_bytes, 100)])
def test_right_or_refused(make, count):
    verdicts = [verdict(*make(seed, 16)) for seed in range(count)]
    assert [seed for seed in range(count) if verdicts[seed] == "wrong"] == []
    # A fifth of the frame logs have decimal IDs, which cannot be told from hex ones.
    assert verdicts.count("right") >= count * 0.7
