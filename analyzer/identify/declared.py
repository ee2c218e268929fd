"""Tells a unit that failed from one that is merely not set as it was said to be."""

from contextlib import suppress

from analyzer.conformance import Bench
from analyzer.conformance.language import markers
from analyzer.conformance.record import RunRecord, Verdict
from analyzer.devices.settings import spell
from analyzer.errors import CanproofError
from analyzer.identify.prober import Prober
from analyzer.identify.survey import Survey
from analyzer.links import BusSettings
from analyzer.links.ports import Ports


def withdraw_false_failures(record: RunRecord, bench: Bench) -> None:
    """After a run that failed under settings which nobody set: measure them, and void the failures if they differ."""
    declared = bench.declared()
    unset = (
        bench.configure in (None, "fixed") and not bench.configure_command and not declared.has("commands")
    )
    if record.exit_status != 1 or bench.emulated or not unset or not markers.open_ways(declared):
        return
    if wrong := _differences(bench):
        said = " and ".join(spell(key, getattr(declared, key)) for key in wrong)
        found = [spell(key, value) for key, value in wrong.items()]
        record.problem = (
            f"the unit acts as if it had {' and '.join(found)}, not {said}. If it is set so, declare that with "
            f"--set {' --set '.join(found)}; if it is not, that is its fault."
        )
        for result in record.results:
            if result.verdict is Verdict.FAIL:
                result.verdict, result.detail = (
                    Verdict.ERROR,
                    f"the unit's settings are not as declared: {result.detail}",
                )


def _differences(bench: Bench) -> dict[str, object]:
    """The settings that the wire shows to be other than the declared ones. Empty if it cannot be told."""
    declared, host = bench.declared(), str(bench.host)
    values = declared.as_json()
    rates: dict[str, object] = {key: values[key] for key in ("bitrate", "baud") if key in values}
    line = {"baud": declared.baud, **declared.serial_line()}
    with (
        suppress(CanproofError),
        Ports().open(host, line, bench.can, bench.can_options, BusSettings(declared.bitrate)) as ports,
    ):
        ports.start()
        prober = Prober(ports, line, bool(bench.unrelated_traffic), bench.timeout_scale)
        survey = Survey(prober, rates, lambda text: None, declared.bitrate)
        survey.run(greet=host.startswith("udp://"))
        if declared.has("packet-length") and (lengths := survey.measure_packet_length()):
            survey.measured["packet_length"] = (
                declared.packet_length if declared.packet_length in lengths else lengths[-1]
            )
        if declared.filter == "list":  # which the few IDs tried may or may not be on
            survey.measured.pop("filter", None)
        return {key: value for key, value in survey.measured.items() if values.get(key, value) != value}
    return {}
