"""From what a playing showed, and the scenario's grade, to the verdict."""

from analyzer.conformance.language.scenario import Grade
from analyzer.conformance.record import Result, Verdict
from analyzer.conformance.run.trial import Playing


def may_fail(grade: Grade, strict: bool) -> bool:
    """Whether differing from a fact of this grade is a failure."""
    return grade is Grade.DOCUMENTED or (strict and grade is Grade.REPORTED)


def give_verdict(result: Result, playing: Playing, strict: bool) -> None:
    """Fill in `result`."""
    grade = result.scenario.grade
    result.behaviours, result.differed, result.played = playing.behaviours, playing.differed, playing.played
    result.difference = difference = playing.mismatch.difference if playing.mismatch else None
    result.detail = "; ".join(playing.behaviours)
    if difference:
        result.detail = difference.problem + (
            "" if difference.actual == "nothing" else f": {difference.actual}"
        )
    if grade is Grade.OPEN:
        result.verdict = Verdict.OBSERVED
        result.detail = f"none of the known behaviours: {result.detail}" if difference else result.detail
        result.detail = result.detail or "as the steps say"
    elif result.intermittent:
        result.verdict = Verdict.OBSERVED
        result.detail = f"intermittent, seen once in {result.played} playings: {result.detail}"
    elif difference is None and (grade is Grade.DOCUMENTED or playing.as_first):
        result.verdict = Verdict.PASS
    else:
        result.verdict = Verdict.FAIL if may_fail(grade, strict) else Verdict.OBSERVED
