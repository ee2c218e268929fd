"""The run record as JUnit XML. JUnit has no "observed", so those are skipped cases that say what was seen."""

from xml.etree.ElementTree import Element, SubElement, indent, tostring

from analyzer.conformance.record import Result, RunRecord, Verdict
from analyzer.conformance.reports.json_report import FORMAT_VERSION, started
from analyzer.conformance.reports.text import account
from analyzer.core.text import printable


def _case(suite: Element, result: Result) -> None:
    scenario = result.scenario
    group = scenario.id.rpartition("/")[0].replace("/", ".")
    case = SubElement(suite, "testcase", classname=group, name=scenario.id, time=f"{result.duration:.3f}")
    message = printable(result.detail)
    if result.verdict in (Verdict.FAIL, Verdict.ERROR):
        tag = "failure" if result.verdict is Verdict.FAIL else "error"
        SubElement(case, tag, message=message).text = "\n".join(account(result))
        log = (
            f"{entry.time:10.6f} {entry.side:5}{entry.direction:9}{entry.data}"
            for entry in result.wire[-200:]
        )
        SubElement(case, "system-out").text = "\n".join(log)
    elif result.verdict is not Verdict.PASS:
        SubElement(
            case, "skipped", message=f"observed: {message}" if result.verdict is Verdict.OBSERVED else message
        )


def render(record: RunRecord) -> str:
    root = Element("testsuites", name="canproof", time=f"{record.duration:.3f}")
    suite = SubElement(
        root, "testsuite", name="canproof", timestamp=started(record)[:19], time=root.attrib["time"]
    )
    SubElement(SubElement(suite, "properties"), "property", name="canproof.format", value=str(FORMAT_VERSION))
    for result in record.results:
        _case(suite, result)
    if record.exit_status and not any(
        result.verdict in (Verdict.FAIL, Verdict.ERROR) for result in record.results
    ):
        case = SubElement(
            suite, "testcase", classname="canproof", name="run", time="0"
        )  # or CI would show green
        SubElement(case, "error", message=record.conclusion).text = printable(record.problem, keep="\n")
    for key, path in (
        ("tests", "testcase"),
        ("failures", "*/failure"),
        ("errors", "*/error"),
        ("skipped", "*/skipped"),
    ):
        root.attrib[key] = suite.attrib[key] = str(len(suite.findall(path)))
    indent(root)
    return '<?xml version="1.0" encoding="utf-8"?>\n' + tostring(root, encoding="unicode") + "\n"
