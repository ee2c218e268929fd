"""From what one playing showed to its verdict, and from the verdicts to the exit status.

``python -m tests.mutating`` shows what this file and the two that are named after it miss.
"""

from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import pytest

from analyzer.conformance import Result, Verdict
from analyzer.conformance.bench.matching import attempt_outcome
from analyzer.conformance.bench.player import Mismatch
from analyzer.conformance.bench.traffic import OtherTraffic
from analyzer.conformance.language import markers
from analyzer.conformance.language.scenario import Grade
from analyzer.conformance.language.steps import Expected
from analyzer.conformance.record import RunRecord
from analyzer.conformance.run.trial import Playing
from analyzer.conformance.run.verdict import give_verdict
from analyzer.core.patterns import FramePattern, Pattern
from dissectors import Frame
from tests.analyzer.conformance.judging_support import DIFFERENCE, SCENARIO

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


@pytest.mark.parametrize(
    ("expected", "data", "frames", "whole", "fit", "used"),
    [
        (["01 02"], "01 02", [], True, "YES", (2, 0)),
        (["01", "02 03"], "01 02 03", [], True, "YES", (3, 0)),
        (["01 02"], "01", [], True, "NOT_YET", (0, 0)),
        (["01 02"], "01 03", [], True, "NO", (0, 0)),
        (["01 02"], "01 02 03", [], True, "NO", (2, 0)),
        (["01 02"], "01 02 03", [], False, "YES", (2, 0)),
        (["01 02"], "01 02", ["123#11"], True, "NO", (2, 0)),
        (["01", "02"], "03 02", [], False, "NO", (0, 0)),
        ([], "", [], True, "YES", (0, 0)),
        (["123#11", "123#12"], "", ["123#11", "123#12"], True, "YES", (0, 2)),
        (["123#11"], "", [], True, "NOT_YET", (0, 0)),
        (["123#11"], "", ["123#12", "123#11"], False, "NO", (0, 0)),
        (["123#11"], "", ["123#11", "123#11"], True, "NO", (0, 1)),
        (["123#11"], "01", ["123#11"], True, "NO", (0, 1)),
        # EE EF and 7EE# are late markers, which are passed over unless they are what is expected.
        (["01", "123#11"], "EE EF 01 EE EF", ["7EE#", "123#11", "7EE#"], True, "YES", (5, 3)),
        (["EE EF", "7EE#"], "EE EF", ["7EE#"], True, "YES", (2, 1)),
        (["01"], "EE", [], True, "NOT_YET", (0, 0)),
        (["01"], "EE 01", [], True, "NO", (0, 0)),
    ],
)
def test_output_against_what_is_expected(expected, data, frames, whole, fit, used):
    other = OtherTraffic(False)
    other.expect_late(markers.Marker(b"", [Pattern.parse("EE EF"), FramePattern.parse("7EE#")]))
    wire = SimpleNamespace(data=bytearray.fromhex(data), frames=list(map(Frame.parse, frames)), other=other)
    items = [Expected(None, (FramePattern if "#" in text else Pattern).parse(text)) for text in expected]
    attempt = attempt_outcome(wire, items, whole)
    assert (attempt.fit.name, (attempt.size, attempt.count)) == (fit, used)
    assert bool(attempt.actual) or fit != "NO"
    assert attempt.stopped_at is [*items, None][attempt.matched]
