"""Finds the long runs in which a unit's output is its input, frame for frame, by comparing NumPy columns.

Say 1000 frames go in and the 400th is lost. Inputs 0 to 398 equal outputs 0 to 398, which is one run. Output 399 is
looked for among the inputs that follow, and a second run starts at input 400. Nothing is judged here: a run is a
proposal, and the judge is shown both its ends.

In traffic that repeats itself a loss changes no content, only the latency. So a run also ends after the last pair
whose input is nearer in time than the next copy of it.
"""

from typing import NamedTuple

import numpy as np

from analyzer.audit.alignment import MIN_SAMPLE
from analyzer.audit.diagnosis import MIN_GRACE
from dissectors.frame import ESI_FLAG
from dissectors.streams.bulk import FrameColumns
from dissectors.streams.bulk.arrays import Array

#: Fewer equal pairs than this may be chance.
MIN_RUN = 4
#: How many pairs are compared at first. Below this, NumPy's overhead is most of the cost.
_FIRST_BLOCK = 512
#: Any odd number with well-mixed bits would do. This is 2**64 divided by the golden ratio.
_MIXER = 0x9E3779B97F4A7C15


def keys_of(frames: FrameColumns) -> Array:
    """A 64-bit hash of all that `packed` holds of each frame. Frames that differ in one 8-byte word never share one."""
    flags = (frames.socketcan_flags & (0xFF ^ ESI_FLAG)).astype(np.uint64)
    head = frames.socketcan_id.astype(np.uint64) << 16 | frames.length.astype(np.uint64) << 8 | flags
    keys = np.zeros(len(frames), np.uint64)
    for number, word in enumerate([head, *np.ascontiguousarray(frames.data).view(np.uint64).T]):
        word = word * np.uint64(
            _MIXER * (2 * number + 1) % 2**64
        )  # a zero adds nothing, so widths may differ
        word = (word ^ word >> 32) * np.uint64(_MIXER)
        keys += word ^ word >> 29
    return keys


class Timed(NamedTuple):
    """Frames in the order of their times."""

    keys: Array
    times: Array


class Run(NamedTuple):
    first_input: int
    first_output: int
    length: int


class Runs:
    """`earliest` is when each input may come out at the soonest, and `typical` the latency if it is known."""

    def __init__(
        self, inputs: Timed, outputs: Timed, earliest: Array, timeout: float, typical: float | None
    ) -> None:
        self._inputs, self._outputs, self._earliest = inputs, outputs, earliest
        self._timeout, self._typical = timeout, typical
        self._output_before = np.append(-np.inf, outputs.times[:-1])
        #: For each input, the times halfway to the copy of it before, and to the one after.
        self._nearest_from, self._nearest_until = _halfway(inputs)
        self.found: list[Run] = []
        #: As in `Alignment`.
        self.doubts: list[float] = []
        self._walk()

    def _walk(self) -> None:
        inputs, outputs = len(self._inputs.keys), len(self._outputs.keys)
        # How many runs were found before inputs were first skipped for their times alone, and the most skipped since.
        sure, skipped = None, 0
        at, out = 0, 0
        while at < inputs and out < outputs:
            equal = self._equal(at, out)
            length = self._prompt(at, out, equal) if equal and at + equal < inputs else equal
            if length < equal == outputs - out:
                self.doubts.append(float(self._inputs.times[at + length]))
            if length >= MIN_RUN:
                if sure is not None and at - out < skipped:
                    break
                self.found.append(Run(at, out, length))
                skipped = at - out
            at, out, guessed = self._rejoin(at + length, out + length)
            sure = len(self.found) if guessed and sure is None else sure
        else:
            if inputs - outputs >= skipped:
                return
        if sure is not None:  # output is left over, so the inputs that were skipped may only have been queued
            del self.found[sure:]

    def _equal(self, at: int, out: int) -> int:
        """How many pairs from here on are equal and in time."""
        (keys, times), (output_keys, output_times) = self._inputs, self._outputs
        done, block = 0, _FIRST_BLOCK
        while (count := min(block, len(keys) - at - done, len(output_keys) - out - done)) > 0:
            ins, outs = slice(at + done, at + done + count), slice(out + done, out + done + count)
            came, latest = (
                output_times[outs],
                np.maximum(times[ins], self._output_before[outs]) + self._timeout,
            )
            good = (keys[ins] == output_keys[outs]) & (came >= self._earliest[ins]) & (came <= latest)
            if not good[first_bad := int(good.argmin())]:
                return done + first_bad
            done, block = done + count, 4 * block
        return done

    def _prompt(self, at: int, out: int, count: int) -> int:
        """How many of `count` equal pairs there are up to the last that no later input explains better."""
        came = self._outputs.times[out : out + count]
        if self._typical is None:
            if count < MIN_SAMPLE:
                return count
            self._typical = float(np.median(came[:MIN_SAMPLE] - self._inputs.times[at : at + MIN_SAMPLE]))
        prompt = (came - self._typical <= self._nearest_until[at : at + count]).nonzero()[0]
        return int(prompt[-1]) + 1 if len(prompt) else 0

    def _rejoin(self, at: int, out: int) -> tuple[int, int, bool]:
        """The next input and output that start a run, and whether an earlier copy of that input was passed over."""
        (keys, times), (output_keys, output_times), tries = self._inputs, self._outputs, 0
        while out < len(output_keys):
            came = output_times[out]
            first, end = times.searchsorted((came - self._timeout, came + MIN_GRACE)).tolist()
            first = max(at, first)
            nearest = copies = first + (keys[first:end] == output_keys[out]).nonzero()[0]
            if self._typical is not None and len(copies):
                ideal = came - self._typical
                nearest = copies[
                    (self._nearest_from[copies] <= ideal) & (ideal <= self._nearest_until[copies])
                ]
            if len(nearest) and self._equal(int(nearest[0]), out) >= MIN_RUN:
                return int(nearest[0]), out, bool(nearest[0] != copies[0])
            tries += 1
            out += 1 + tries // 8  # ever longer steps, where nothing fits
        return len(keys), out, False


def _halfway(frames: Timed) -> tuple[Array, Array]:
    before, after = np.full(len(frames.keys), -np.inf), np.full(len(frames.keys), np.inf)
    ordered = np.sort(frames.keys)
    if (repeats := ordered[1:] == ordered[:-1]).any():
        order = frames.keys.argsort(kind="stable")
        earlier, later = order[:-1][repeats], order[1:][repeats]
        before[later] = after[earlier] = (frames.times[earlier] + frames.times[later]) / 2
    return before, after


def answers(inputs: Timed, frames: Timed) -> Array:
    """Which of the `frames` come while an equal input still waits for its output."""
    found = np.zeros(len(frames.keys), bool)
    if not len(inputs.keys) or not len(frames.keys):
        return found
    order = np.append(inputs.times, frames.times).argsort(kind="stable")
    keys = np.append(inputs.keys, frames.keys)[order]
    by_key = keys.argsort(kind="stable")
    order, keys = order[by_key], keys[by_key]
    # Each key has a running count of inputs less frames. A frame that takes it to a new low found no input waiting.
    # Each count starts far below the one before, so that one running minimum serves all.
    is_frame, drops = order >= len(inputs.keys), np.append(True, keys[1:] != keys[:-1]) * len(keys)
    steps = np.where(is_frame, -1, 1)
    counts = (steps - drops).cumsum()
    answered = is_frame & (counts >= np.minimum.accumulate(counts - steps))
    found[order[answered] - len(inputs.keys)] = True
    return found
