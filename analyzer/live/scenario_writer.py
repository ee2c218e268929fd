"""Writes stimulus, and what a lawful unit makes of it, as a scenario file."""

import json
import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby

from analyzer.audit.model import (
    HEAD_SIZE,
    ExpectedOutput,
    Form,
    Rules,
    Stretch,
    TimedFrame,
    packed,
    unpacked,
    usual,
)
from analyzer.audit.prediction import Prediction
from analyzer.audit.timed_bytes import TimedBytes
from analyzer.core.patterns import FramePattern, Pattern, show
from analyzer.devices.settings import Settings, Use, keys_for
from analyzer.live.simulation import Simulation
from analyzer.live.stored import StoredCommands
from analyzer.live.writes import why_unsendable
from dissectors import Frame
from dissectors.framings import Framing

#: These files use nothing of later formats, so any release reads them.
FORMAT_VERSION = 1
#: The pause after a write that calls for nothing: longer than any unit's idle gap and settling time.
REST = 0.15
#: How long a scenario watches for stragglers at its end.
WATCH = 0.3
#: Recorded silences between these lengths are kept as they were; longer ones are shortened.
SHORTEST_PAUSE, LONGEST_PAUSE = 0.02, 2.0

#: One frame on the bus, or the pieces of one write.
Stimulus = Frame | tuple[bytes, ...]


@dataclass
class Step:
    stimulus: Stimulus
    #: Seconds of silence before it.
    pause: float = 0.0
    #: What came of it in a recording.
    answers: list[bytes | Frame] = field(default_factory=list)


def steps_of(stretch: Stretch) -> list[Step]:
    """A recorded stretch's stimulus. Writes that hold one frame between them become one step."""
    decoder = Framing(stretch.settings.framing).configured(stretch.settings.as_json()).toward(True).decoder()
    guard, steps, last_time = StoredCommands(), list[Step](), stretch.start
    events: list[tuple[float, bool, bytes | Frame]] = [(time, True, data) for time, data in stretch.writes]
    events += [(time, False, data) for time, data in stretch.reads]
    events += [
        (heard.time, bool(heard.sent), heard.frame)
        for heard in stretch.frames
        if not why_unsendable(heard.frame)
    ]
    causes: dict[bool, Step] = {}
    for time, sent, item in sorted(events, key=lambda event: event[0]):
        gap, last_time, on_bus = time - last_time, time, isinstance(item, Frame)
        if not sent:
            if cause := causes.get(not on_bus) or causes.get(on_bus):
                cause.answers.append(item)
        elif isinstance(item, Frame):
            steps.append(Step(item, gap))
            causes[True] = steps[-1]
        elif data := guard.without(item):
            if decoder.buffered and gap < SHORTEST_PAUSE and isinstance(pieces := steps[-1].stimulus, tuple):
                steps[-1].stimulus = (*pieces, data)
            else:
                decoder.flush()
                steps.append(Step((data,), gap))
                causes[False] = steps[-1]
            decoder.feed(data)
            decoder.boundary()
    return steps


def lawful_lines(settings: Settings, steps: Sequence[Step], *, strict: bool = False) -> list[str]:
    """Each step waits for its answers. Where parsers differ, the emulator's sound model shows one way."""
    settings = settings.replace(**{key: "off" for key in ("heartbeat", "registration") if settings.has(key)})
    stretch, model, times = Stretch(settings, 0.0, 0.0), Simulation(settings), []
    frames: list[tuple[float, bytes]] = []
    clock = 0.0
    for step in steps:
        times.append(clock)
        for piece in [step.stimulus] if isinstance(step.stimulus, Frame) else step.stimulus:
            if isinstance(piece, Frame):
                stretch.frames.append(TimedFrame(clock, piece, True))
            else:
                stretch.writes.append((clock, piece))
            frames += [(clock, packed(out)) for out in model.feed(piece, 0.002) if isinstance(out, Frame)]
            clock += 0.002
        if not isinstance(step.stimulus, Frame):
            rest = REST + sum(map(len, step.stimulus)) * settings.byte_time
            frames += [(clock, packed(out)) for out in model.wait(rest) if isinstance(out, Frame)]
            clock += rest
    expectation = Prediction(stretch, Rules(strict), TimedBytes(frames, framed=True))
    owed: list[list[tuple[bool, ExpectedOutput]]] = [[] for _ in steps]
    for on_bus, dues in ((True, expectation.on_bus), (False, expectation.for_host(stretch.frames)[0])):
        for due in dues:
            owed[bisect_right(times, due.time) - 1].append((on_bus, due))
    return _script(steps, [_expectations(dues) for dues in owed])


def recorded_lines(steps: Sequence[Step]) -> list[str]:
    return _script(steps, [[_line("expect", answer) for answer in step.answers] for step in steps])


def _line(verb: str, item: bytes | Frame | Pattern | FramePattern) -> str:
    side = "can" if isinstance(item, Frame | FramePattern) else "host"
    return f"{f'{verb} {side}':12}{show(item) if isinstance(item, bytes | Frame) else item}"


def _expect(on_bus: bool, form: Form) -> str:
    if not on_bus:
        return _line("expect", form)
    frame = unpacked(usual(form))
    if isinstance(form, bytes):
        return _line("expect", frame)
    return _line("expect", FramePattern(frame, Pattern(frame.data, form.masks[HEAD_SIZE:])))


def _expectations(owed: list[tuple[bool, ExpectedOutput]]) -> list[str]:
    def lines(dues: Sequence[tuple[bool, ExpectedOutput]], form: int = 0) -> tuple[str, ...]:
        return tuple(_expect(on_bus, due.forms[min(form, len(due.forms) - 1)]) for on_bus, due in dues)

    forms = range(max((len(due.forms) for _, due in owed), default=1))
    outcomes = {
        lines(owed, form): f"form {form + 1}" if form else "it is converted" for form in reversed(forms)
    }
    outcomes = dict(reversed(outcomes.items()))
    required = [(on_bus, due) for on_bus, due in owed if not due.why_optional]
    if excuse := next((due.why_optional for _, due in owed if due.why_optional), ""):
        for number, one in enumerate(owed[:2] * (not required)):
            outcomes.setdefault(lines([one]), f"only part {number + 1} is converted")
        outcomes.setdefault(lines(required), f"dropped: {excuse}")
    if len(outcomes) == 1:
        return list(next(iter(outcomes)))
    text = []
    for number, (expected, name) in enumerate(outcomes.items()):
        text += [
            f"{'or' if number else 'either'} {name}",
            *(f"    {line}" for line in expected or ["expect nothing"]),
        ]
    return [*text, "end"]


def _script(steps: Sequence[Step], expectations: Sequence[list[str]]) -> list[str]:
    blocks = []
    for number, (step, expected) in enumerate(zip(steps, expectations, strict=True)):
        block = [f"pause {round(min(step.pause, LONGEST_PAUSE) * 1000)}ms"] * (
            step.pause >= SHORTEST_PAUSE and number > 0
        )
        if isinstance(step.stimulus, Frame):
            block += [_line("send", step.stimulus), *expected]
        else:
            block += [f"{'send host':12}{' | '.join(map(show, step.stimulus))}", *expected]
            if not expected or expected[-1] == "end":
                block.append(f"pause {round(REST * 1000)}ms")
        blocks.append(block)
    lines = []
    for block, same in groupby(blocks):
        count = len(list(same))
        lines += block if count == 1 else [f"repeat {count}", *(f"    {line}" for line in block), "end"]
    return [*lines, f"expect quiet {round(WATCH * 1000)}ms"]


def needs(settings: Settings) -> dict[str, object]:
    """The settings that a scenario must name, which leaves out the speeds and addresses of the bench.

    One that is changed but should make no difference is named too, as it may be the cause.
    """
    values, factory, in_effect = settings.as_json(), settings.factory.as_json(), settings.in_effect()
    return {
        key: value
        for key, value in values.items()
        if (key in keys_for(Use.CONVERSION) and key in in_effect)
        or (key in keys_for(Use.CONVERSION | Use.SUSPECT) and value != factory[key])
    }


def _toml(value: object) -> str:
    text = json.dumps(value, ensure_ascii=False)
    return re.sub("[\x7f\ud800-\udfff]", "?", text)


def scenario_table(
    name: str, title: str, settings: Settings, lines: Sequence[str], *, strict: bool = False
) -> Iterator[str]:
    yield from (
        "",
        "[[scenario]]",
        f"name = {_toml(name)}",
        f"title = {_toml(title)}",
        f"device = {_toml(settings.profile.name)}",
    )
    yield f'grade = "{"reported" if strict else "documented"}"'
    pairs = (
        f"{k} = {f'0x{v:02X}' if k in keys_for(Use.HEX) else _toml(v)}" for k, v in needs(settings).items()
    )
    yield from (f"settings = {{ {', '.join(pairs)} }}", "resync = true", 'steps = """', *lines, '"""')


def scenario_file(group: str, tables: Sequence[Iterator[str]]) -> bytes:
    lines = [
        f"format = {FORMAT_VERSION}",
        f"group = {_toml(group)}",
        *(line for table in tables for line in table),
    ]
    return "".join(line + "\n" for line in lines).encode()
