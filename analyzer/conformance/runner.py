"""A whole run: every bench, every scenario, and a record that survives whatever ends it."""

import time
from collections.abc import Sequence
from typing import Protocol

from analyzer.conformance.bench import Bench
from analyzer.conformance.record import Result, RunRecord, Verdict
from analyzer.conformance.scenario import Scenario
from analyzer.conformance.session import Session
from analyzer.errors import BenchError
from analyzer.formats.recording import RecordingWriter


class Listener(Protocol):
    def begin(self, bench: dict[str, object], scenarios: int, changes: int) -> None: ...
    def result(self, result: Result) -> None: ...
    def amended(self, result: Result) -> None: ...
    def warn(self, message: str) -> None: ...


def run(
    record: RunRecord,
    benches: Sequence[Bench],
    scenarios: Sequence[Scenario],
    listener: Listener,
    *,
    fail_fast: bool = False,
    allow_stored: bool = False,
    allow_slow: bool = False,
    recording: RecordingWriter | None = None,
) -> None:
    """Fill `record`. Each scenario gets a result, even if the run never reaches it."""

    def warn(message: str) -> None:
        record.warnings.append(message)
        listener.warn(message)

    def keep(result: Result) -> None:
        record.results.append(result)
        listener.result(result)

    def run_bench(bench: Bench, own: list[Scenario]) -> bool:
        with Session(
            bench,
            strict=record.strict,
            allow_stored=allow_stored,
            allow_slow=allow_slow,
            recording=recording,
            warn=warn,
            amended=listener.amended,
        ) as session:
            plan = session.plan(own)
            record.benches.append(session.description)
            listener.begin(session.description, len(plan), len({settings for _, settings in plan}))
            try:
                for scenario, settings in plan:
                    keep(session.run(scenario, settings))
                    if fail_fast and record.counts()["fail"]:
                        return False
            finally:
                if session.interrupted:
                    record.results.append(session.interrupted)
        return True

    why = "the run ended early"
    try:
        for bench in benches:
            own = [scenario for scenario in scenarios if scenario.device == bench.device]
            if own and not run_bench(bench, own):
                why = "--fail-fast ended the run"
                break
    except BenchError as error:
        record.problem, why = str(error), "the bench is broken"
    except KeyboardInterrupt:
        record.interrupted, why = True, "the run was interrupted"
    finally:
        done = {result.scenario.id for result in record.results}
        record.results += [
            Result(s, Verdict.SKIPPED, f"not run: {why}") for s in scenarios if s.id not in done
        ]
        record.duration = time.time() - record.started
