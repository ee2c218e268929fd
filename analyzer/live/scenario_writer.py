"""Writes stimulus, and what a lawful unit makes of it, as a scenario file."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby

import tomli_w

from analyzer.at.settings_file import toml_pairs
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
class StimulusStep:
    stimulus: Stimulus
    #: Seconds of silence before it.
    pause: float = 0.0
    #: What came of it in a recording.
    answers: list[bytes | Frame] = field(default_factory=list)


def steps_of(stretch: Stretch) -> list[StimulusStep]:
    """A recorded stretch's stimulus. Writes that hold one frame between them become one step."""
    decoder = Framing(stretch.settings.framing).configured(stretch.settings.as_json()).toward(True).decoder()
    guard, steps, last_time = StoredCommands(), list[StimulusStep](), stretch.start
    events: list[tuple[float, bool, bytes | Frame]] = [(time, True, data) for time, data in stretch.writes]
    events += [(time, False, data) for time, data in stretch.reads]
    events += [(time, bool(sent), frame) for time, frame, sent in stretch.frames if not why_unsendable(frame)]
    causes: dict[bool, StimulusStep] = {}
    for time, sent, item in sorted(events, key=lambda event: event[0]):
        gap, last_time, on_bus = time - last_time, time, isinstance(item, Frame)
        if not sent:
            if cause := causes.get(not on_bus) or causes.get(on_bus):
                cause.answers.append(item)
        elif isinstance(item, Frame):
            steps.append(StimulusStep(item, gap))
            causes[True] = steps[-1]
        elif data := guard.without(item):
            if decoder.buffered and gap < SHORTEST_PAUSE and isinstance(pieces := steps[-1].stimulus, tuple):
                steps[-1].stimulus = (*pieces, data)
            else:
                decoder.flush()
                steps.append(StimulusStep((data,), gap))
                causes[False] = steps[-1]
            decoder.feed(data)
            decoder.boundary()
    return steps


def lawful_lines(settings: Settings, steps: Sequence[StimulusStep], *, strict: bool = False) -> list[str]:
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
    outputs: list[list[tuple[bool, ExpectedOutput]]] = [[] for _ in steps]
    for on_bus, some in ((True, expectation.on_bus), (False, expectation.for_host(stretch.frames)[0])):
        for output in some:
            outputs[bisect_right(times, output.time) - 1].append((on_bus, output))
    return _script(steps, [_expectations(some) for some in outputs])


def recorded_lines(steps: Sequence[StimulusStep]) -> list[str]:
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


def _expectations(outputs: list[tuple[bool, ExpectedOutput]]) -> list[str]:
    def lines(some: Sequence[tuple[bool, ExpectedOutput]], form: int = 0) -> tuple[str, ...]:
        return tuple(
            _expect(on_bus, output.forms[min(form, len(output.forms) - 1)]) for on_bus, output in some
        )

    forms = range(max((len(output.forms) for _, output in outputs), default=1))
    outcomes: dict[tuple[str, ...], str] = {}
    for form in forms:
        outcomes.setdefault(lines(outputs, form), f"form {form + 1}" if form else "it is converted")
    required = [(on_bus, output) for on_bus, output in outputs if not output.why_optional]
    if reason := next((output.why_optional for _, output in outputs if output.why_optional), ""):
        for number, one in enumerate([] if required else outputs[:2]):
            outcomes.setdefault(lines([one]), f"only part {number + 1} is converted")
        outcomes.setdefault(lines(required), f"dropped: {reason}")
    if len(outcomes) == 1:
        return list(next(iter(outcomes)))
    text = []
    for number, (expected, name) in enumerate(outcomes.items()):
        text += [
            f"{'or' if number else 'either'} {name}",
            *(f"    {line}" for line in expected or ["expect nothing"]),
        ]
    return [*text, "end"]


def _script(steps: Sequence[StimulusStep], expectations: Sequence[list[str]]) -> list[str]:
    blocks = []
    for number, (step, expected) in enumerate(zip(steps, expectations, strict=True)):
        paused = number > 0 and step.pause >= SHORTEST_PAUSE
        block = [f"pause {round(min(step.pause, LONGEST_PAUSE) * 1000)}ms"] if paused else []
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


def scenario_table(
    name: str, title: str, settings: Settings, lines: Sequence[str], *, strict: bool = False
) -> str:
    grade = "reported" if strict else "documented"
    head = {"name": name, "title": title, "device": settings.profile.name, "grade": grade, "resync": True}
    pairs = "".join(f"settings.{pair}" for pair in toml_pairs(needs(settings)))
    steps = tomli_w.dumps({"steps": "\n".join([*lines, ""])}, multiline_strings=True)
    return f"\n[[scenario]]\n{tomli_w.dumps(head)}{pairs}{steps}"


def scenario_file(group: str, tables: Sequence[str]) -> bytes:
    text = tomli_w.dumps({"format": FORMAT_VERSION, "group": group}) + "".join(tables)
    return text.encode(errors="replace")  # a title may have a file's name, which need not be Unicode
