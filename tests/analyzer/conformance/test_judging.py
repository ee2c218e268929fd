"""The tables of docs/check.md, row by row: from a playing to a verdict, and from the verdicts to the exit status."""

from dataclasses import replace
from itertools import product

import pytest

from analyzer.conformance import Result, Scenario, Verdict
from analyzer.conformance.bench.player import Mismatch
from analyzer.conformance.language.scenario import Grade
from analyzer.conformance.record import Difference, RunRecord
from analyzer.conformance.run.trial import Playing
from analyzer.conformance.run.verdict import give_verdict

SCENARIO = Scenario("usbcan/mine/one", "", Grade.DOCUMENTED, "", "", "", 1, ())
DIFFERENCE = Difference("", 1, "", "the wrong frame on the bus", "can", "", ["123#11"], "123#12", [1])
PLAYINGS = {
    "agrees": Playing(),
    "takes another outcome": Playing(behaviours=["the second"], as_first=False),
    "differs": Playing(Mismatch(DIFFERENCE, None, False), differed=2, played=2),
    "differs and cannot be played again": Playing(Mismatch(DIFFERENCE, None, False)),
    "differs once": Playing(Mismatch(DIFFERENCE, None, False), differed=1, played=9),
}
#: The verdict for each playing above, in that order.
VERDICTS = {
    ("documented", False): "pass pass fail fail observed",
    ("documented", True): "pass pass fail fail observed",
    ("reported", False): "pass observed observed observed observed",
    ("reported", True): "pass fail fail fail observed",
    ("open", False): "observed observed observed observed observed",
    ("open", True): "observed observed observed observed observed",
}


@pytest.mark.parametrize(("grade", "strict"), VERDICTS)
def test_verdicts(grade, strict):
    found = [Result(replace(SCENARIO, grade=Grade(grade)), Verdict.ERROR) for _ in PLAYINGS]
    for result, playing in zip(found, PLAYINGS.values(), strict=True):
        give_verdict(result, playing, strict)
    assert " ".join(result.verdict for result in found) == VERDICTS[grade, strict]
    assert [result.difference for result in found] == [None, None, *[DIFFERENCE] * 3]


def test_exit_status_of_every_mix_of_verdicts():
    for present in product((False, True), repeat=len(Verdict)):
        verdicts = [verdict for verdict, there in zip(Verdict, present, strict=True) if there]
        record = RunRecord(0, results=[Result(SCENARIO, verdict) for verdict in verdicts])
        ranked = [("fail", 1), ("error", 3), ("pass", 0)]
        assert record.exit_status == next((status for name, status in ranked if name in verdicts), 2), (
            verdicts
        )
        assert replace(record, problem="unplugged").exit_status == 3
        assert replace(record, problem="unplugged", interrupted=True).exit_status == 130
