"""The order in which a unit is questioned.

Frames go in from the bus first, since the host port can be read at any baud rate without harm. The bit rate is the one
at which anything comes out, and the baud rate the one at which some framing explains it. Only then are bytes written,
to see the frames that the unit makes. A unit that hands nothing to the host is written to at one rate after another.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

from analyzer.conformance.language import markers
from analyzer.devices.settings import Settings
from analyzer.errors import BenchError
from analyzer.identify import explanations
from analyzer.identify.explanations import LONG, PLAIN, SHORT, Guess, agreed, explaining, settings_of
from analyzer.identify.prober import Prober
from analyzer.links.bus import BusSettings, Unacknowledged
from analyzer.links.bus.model import spell_rate
from dissectors import Frame
from dissectors.frame import parse_id

#: The rates that the devices list, the likeliest first.
BITRATES = [k * 1000 for k in (100, 500, 250, 125, 1000, 50, 20, 10, 200, 400, 800, 120, 150, 600, 750, 5)]
DATA_BITRATES = [k * 1000 for k in (2000, 5000, 1000, 4000, 500, 100, 200, 3000)]
BAUDS = [
    115_200,
    2_000_000,
    9600,
    57_600,
    38_400,
    19_200,
    230_400,
    1_228_800,
    128_000,
    14_400,
    4800,
    2400,
    1200,
    600,
]
#: Below this bit rate, a frame with each standard ID would take too long.
SWEEP_FROM = 50_000
#: Longer than the longest packet, with no two stretches alike.
_LONG_WRITE = bytes(n * 7 % 251 for n in range(1100))


class Survey:
    """`given` may hold the `bitrate` and `baud`, which are then not searched for. `first` is tried first.

    With `expected` settings the survey is a short one, for `check`. Their rates are tried first, and a unit that
    hands nothing to the host is written to at those alone.
    """

    def __init__(
        self,
        prober: Prober,
        given: Mapping[str, Any],
        say: Callable[[str], None],
        first: int | None,
        expected: Settings | None = None,
    ) -> None:
        self._prober, self._say, self._expected = prober, say, expected
        self._bitrates = [given["bitrate"]] if "bitrate" in given else list(dict.fromkeys([first, *BITRATES]))
        searched = prober.serial and "baud" not in given
        self._bauds = list(dict.fromkeys([given.get("baud", prober.baud), *(BAUDS if searched else ())]))
        self._data_bitrates = list(
            dict.fromkeys([*([expected.data_bitrate] if expected else []), *DATA_BITRATES])
        )
        self._bus = BusSettings()
        self._seen: dict[tuple[Frame, ...], bytes] = {}
        #: What was seen on the wire, and what is only the likeliest reading of it.
        self.measured: Guess = dict(given)
        self.likeliest: Guess = {}

    def run(self, greet: bool) -> None:
        """Raises BenchError if nothing known crosses the unit. A UDP server needs `greet`, to learn our address."""
        if greet and next(self._each_bitrate(), True) is None:
            self._prober.write(b"\0")
        to_host = self._find_rates_by_sending()
        if not to_host:
            self._find_rates_by_writing()
            to_host = self._send_again() or self._sweep()
        found = explaining(self._seen) if to_host else list(explanations.guesses())
        adapter = "format" in found[0] and to_host
        has_fd = not adapter and self._tune_to_fd()
        takes_fd = has_fd and to_host and self._prober.surely(self._takes_fd)
        narrowed = self._prober.surely(lambda: self._write_markers(found))
        narrowed = narrowed or (self._find_data_bitrate(found) if takes_fd else [])
        if not (narrowed or to_host):
            raise BenchError("frames leave the unit, but in no mode that is known")
        found = narrowed or found
        self.measured |= agreed(found)
        self.likeliest |= (
            found[0] if to_host else {k: found[0][k] for k in found[0] if not k.startswith("with_")}
        )
        if "format" not in found[0]:
            self._judge_passage(to_host, bool(narrowed), takes_fd, has_fd)
        if self._expected is None:
            self._confirm_rates(to_host, found)
        else:
            self.measured |= self._rates_in_use()

    @property
    def passed_ids(self) -> set[str]:
        """The IDs that were seen to reach the host."""
        return {frames[0].id_text for frames, output in self._seen.items() if output}

    # Rates

    def find_rates(self) -> Guess:
        """In place of `run`: only the rates at which frames reach the host. Empty if there are none."""
        return self._rates_in_use() if self._find_rates_by_sending() else {}

    def _rates_in_use(self) -> Guess:
        bus = self._prober.can.settings
        rates = {"baud": self._prober.serial and self._prober.baud, "bitrate": bus.bitrate}
        rates["data_bitrate"] = self.measured.get("brs") and bus.data_bitrate
        return {key: rate for key, rate in rates.items() if rate}

    def _tune_to_fd(self) -> bool:
        """An interface may refuse the first data bit rate, such as one below the nominal rate."""
        rates = self._data_bitrates[: 2 if self._expected else 1]
        return any(self._tune(replace(self._bus, fd=True, data_bitrate=rate)) for rate in rates)

    def _tune(self, bus: BusSettings) -> bool:
        if tuned := self._prober.tune(bus) and self._prober.can.has_fd >= bus.fd:
            self._bus = bus
        return tuned

    def _each_bitrate(self) -> Iterator[None]:
        tried = False
        for bitrate in self._bitrates:
            if self._tune(BusSettings(bitrate)):
                tried = True
                yield
        if not tried and self._tune(
            BusSettings(self._prober.can.settings.bitrate)
        ):  # a rate that no device lists
            yield

    def _find_rates_by_sending(self) -> bool:
        """Whether frames reach the host. If they do not, the bit rates left are those that may be acknowledged."""
        prober, possible = self._prober, []
        for _ in self._each_bitrate():
            with suppress(Unacknowledged):
                # A port reads something of bytes at any other speed, if it is not much slower than they are.
                if any(prober.set_baud(baud) and prober.send(SHORT) for baud in self._bauds[:2]):
                    self._say(f"the unit answers at {spell_rate(self._bus.bitrate or 0)}")
                    self._find_baud()
                    return True
                possible.append(self._bus.bitrate)
        if not possible:
            raise BenchError(f"no node acknowledges a frame at any bit rate tried. {prober.can.advice()}")
        self._bitrates = possible
        return False

    def _find_baud(self) -> None:
        sample = b""
        for baud in dict.fromkeys([self._prober.baud, *self._bauds]):
            if self._prober.set_baud(baud):
                self._seen = {(frame,): self._prober.send([frame]) for frame in SHORT}
                sample = sample or b"".join(self._seen.values())
                if any(self._seen.values()) and explaining(self._seen):
                    self._send_until_sure(SHORT + LONG)
                    if explaining(self._seen):
                        return
        raise BenchError(
            f"the unit hands over bytes that fit no known framing ({sample[:16].hex(' ').upper()}). "
            "Check --set baud, parity and stop_bits, and that it adds no registration packet."
        )

    def _send_until_sure(self, frames: Sequence[Frame]) -> None:
        for frame in frames:
            if not self._seen.get((frame,)):
                self._seen[frame,] = self._prober.surely(partial(self._prober.send, [frame]))

    def _send_again(self) -> bool:
        """Whether frames reach the host after all, now that the rates are known."""
        with suppress(Unacknowledged):
            if self._prober.surely(partial(self._prober.send, SHORT)):
                self._find_baud()
                return True
        return False

    def _find_rates_by_writing(self) -> None:
        self._say("no frame reaches the host, so bytes are written to it at each rate in turn")
        packets = [PLAIN, *dict.fromkeys(map(_marker, _framed(list(explanations.guesses()))))]
        packets.sort(key=len)  # a long record would be several frames to a unit that takes short ones
        if self._expected:
            self._bitrates, self._bauds = self._bitrates[:1], self._bauds[:1]
        for _ in self._each_bitrate():
            for _baud in filter(self._prober.set_baud, self._bauds):
                frames = self._prober.write(*packets)
                if not frames and not self._bus.fd and self._tune_to_fd():
                    frames = self._prober.write(*packets)
                data = b"".join(frame.data for frame in frames)
                if markers.SIGNATURE in data or (
                    frames and explanations.from_plain(self._prober.write(PLAIN))
                ):
                    return
        raise BenchError(
            "nothing crosses the unit. Check its power, its cables and the terminators. A unit cannot be told "
            "if it is a Modbus gateway or in loopback, or if its filter and direction stop everything."
        )

    def _find_data_bitrate(self, found: list[Guess]) -> list[Guess]:
        """A unit that takes CAN FD and seems to send nothing may be switching to a rate that we are not at."""
        for rate in self._data_bitrates[1:]:
            tuned = self._tune(replace(self._bus, data_bitrate=rate, brs=True))
            if (
                tuned
                and not self._prober.can.data_bitrate_problem
                and (narrowed := self._write_markers(found))
            ):
                self.measured["data_bitrate"] = rate
                return narrowed
        return []

    def _confirm_rates(self, to_host: bool, found: list[Guess]) -> None:
        """A virtual bus or a pty works at any rate. So a rate is the unit's only if another one does not work."""
        prober, bus, baud = self._prober, self._bus, self._prober.baud
        passing = next((frames for frames, output in self._seen.items() if output), ())

        def works() -> bool:
            with suppress(Unacknowledged):
                if to_host:
                    return bool((output := prober.send(passing)) and explaining({passing: output}))
                return bool(self._write_markers(found))
            return False

        if prober.serial and "baud" not in self.measured:
            if not (prober.set_baud(230_400 if baud != 230_400 else 115_200) and prober.surely(works)):
                self.measured["baud"] = baud
            prober.set_baud(baud)
        if "bitrate" not in self.measured and (bitrate := prober.can.settings.bitrate):
            if not (
                self._tune(replace(bus, bitrate=250_000 if bitrate != 250_000 else 500_000))
                and prober.surely(works)
            ):
                self.measured["bitrate"] = bitrate
            self._tune(bus)
        if self.measured.get("brs"):
            self.likeliest["data_bitrate"] = prober.can.settings.data_bitrate or bus.data_bitrate

    # Settings

    def _sweep(self) -> bool:
        """Look for a standard ID that a filter list lets through. Not if other nodes would get every ID too."""
        listed = map(parse_id, self._expected.filter_ids if self._expected else ())
        if any(self._passes_alone(identifier, extended) for identifier, extended in islice(listed, 4)):
            return True
        if self._prober.shared or (self._bus.bitrate or SWEEP_FROM) < SWEEP_FROM:
            return False
        frames = [Frame(n, b"\x00\x03\x1c\x2d" + n.to_bytes(2, "big")) for n in range(0x800)]

        def passes(some: Sequence[Frame]) -> bytes:
            return self._prober.surely(partial(self._prober.send, some))

        with suppress(Unacknowledged):
            while len(frames) > 1 and (len(frames) < 0x800 or passes(frames)):
                half = frames[: len(frames) // 2]
                frames = half if passes(half) else frames[len(half) :]
        return len(frames) == 1 and self._passes_alone(frames[0].id, False)

    def _passes_alone(self, identifier: int, extended: bool) -> bool:
        """Whether this ID reaches the host although the usual ones do not, which takes a filter list."""
        with suppress(Unacknowledged):
            probes = [replace(frame, id=identifier, extended=extended) for frame in (SHORT[0], LONG[0])]
            seen: dict[tuple[Frame, ...], bytes] = {
                (frame,): self._prober.surely(partial(self._prober.send, [frame])) for frame in probes
            }
            if any(seen.values()) and explaining(seen):
                self._seen, self.measured["filter"] = seen, "list"
                return True
        return False

    def _takes_fd(self) -> bool:
        passing = next(frames[0] for frames, output in self._seen.items() if output)
        with suppress(Unacknowledged):
            return bool(self._prober.send([replace(passing, fd=True)]))
        return False

    def _write_markers(self, found: list[Guess]) -> list[Guess]:
        """Those of `found` under which a write reaches the bus, with what its frames show. Empty if none does."""
        if any(guess.get("mode", "").startswith("transparent") for guess in found):
            frames = self._prober.write(PLAIN)
            if shown := explanations.from_plain(frames):
                return [guess | _made(guess, frames[0]) for guess in found if guess.items() >= shown.items()]
        for guess in sorted(_framed(found), key=lambda guess: len(_marker(guess))):
            for frame in self._prober.write(_marker(guess)):
                if markers.SIGNATURE in frame.data:
                    return [guess | _made(guess, frame)]
        return []

    def _judge_passage(self, to_host: bool, to_can: bool, takes_fd: bool, has_fd: bool) -> None:
        """The direction and the filter, and whether CAN FD is on if no frame of the unit's has shown it."""
        if to_host and has_fd and not to_can and (takes_fd or not self._prober.can.doubt(self._bus)):
            self.measured.setdefault("fd", takes_fd)
        self.measured["gateway"] = "off"  # it converts
        # Without CAN FD we would miss the unit's frames. A list of extended IDs would look like a closed way.
        sure = to_host and (to_can or self.measured.get("fd") is False or takes_fd)
        direction = "both" if to_host and to_can else "to-host" if to_host else "to-can"
        (self.measured if sure else self.likeliest)["direction"] = direction
        types = {frames[0].extended for frames, output in self._seen.items() if output}
        if to_host and "filter" not in self.measured:
            kind = "off" if len(types) == 2 else "extended" if True in types else "standard"
            # In Modbus mode a unit may drop the frame type that is not its own.
            doubtful = kind != "off" and self.likeliest["mode"] == "modbus"
            own_type = self.measured.get("extended", True in types) == (True in types)
            (self.likeliest if doubtful and own_type else self.measured)["filter"] = kind

    def measure_packet_length(self) -> list[int]:
        """The lengths that fit. One shows only where it cuts a frame short or starts another ID."""
        values = self.likeliest | self.measured
        if not values.get("mode", "").startswith("transparent") or values["direction"] == "to-host":
            return []
        shaping = {
            key: value for key, value in values.items() if key not in ("baud", "bitrate", "data_bitrate")
        }
        lengths = explanations.packet_lengths(
            settings_of(shaping), _LONG_WRITE, self._prober.write(_LONG_WRITE)
        )
        if lengths:
            (self.likeliest if lengths[1:] else self.measured)["packet_length"] = lengths[-1]
        return lengths


def _framed(found: Sequence[Guess]) -> list[Guess]:
    return [guess for guess in found if not guess.get("mode", "").startswith("transparent")]


def _marker(guess: Guess) -> bytes:
    stimulus = markers.to_can(settings_of(guess), 0).stimulus
    assert isinstance(stimulus, bytes)
    return stimulus


def _made(guess: Guess, frame: Frame) -> Guess:
    """The settings that a frame of the unit's shows. In a framing that carries whole frames, it shows none."""
    settings = settings_of(guess)
    if settings.has("commands") or settings.mode == "standard":
        return {}
    shown: Guess = {"extended": frame.extended, "fd": frame.fd} | ({"brs": frame.brs} if frame.fd else {})
    return shown | ({"can_id": frame.id} if settings.uses_can_id else {})
