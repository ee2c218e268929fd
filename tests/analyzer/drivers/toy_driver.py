"""A small driver for all four framings: ``toy_driver.py FRAMING PORT [TRAIT...]``.

It is sound unless a trait is one of `BUGS`; the `HABITS` are odd but lawful. It uses only the standard library, so that
it starts quickly and shares no code with what it tests.
"""

import os
import select
import socket
import sys
import termios
import time
import tty

#: Each bug, the framings that it applies to, and a scenario that it must fail.
VARIABLE, FIXED, RECORDS = ["usbcan-variable"], ["usbcan-fixed"], ["standard", "standard-fd"]
ADAPTER, ALL = VARIABLE + FIXED, VARIABLE + FIXED + RECORDS
BUGS = {
    "cuts-at-55": (VARIABLE, "receive-framing-bytes"),
    "restarts-at-aa": (ADAPTER, "receive-framing-bytes"),
    "no-length-0": (ALL, "receive-lengths"),
    "no-extended": (ALL, "receive-extended-lengths"),
    "no-remote": (ALL, "receive-remote"),
    "all-extended": (ALL, "receive-ids"),
    "extended-by-value": (ALL, "receive-extended-ids"),
    "sends-extended-by-value": (ALL, "send-extended-ids"),
    "sends-remote-as-data": (ALL, "send-remote"),
    "sends-unpadded": (FIXED + RECORDS, "send-lengths"),
    "sends-id-swapped": (ALL, "send-ids"),
    "raises-on-split": (ALL, "receive-cuts"),
    "drops-split": (ALL, "receive-cuts"),
    "short-time-out": (ALL, "receive-pauses"),
    "one-frame-a-read": (ALL, "receive-many-in-a-read"),
    "small-buffer": (ALL, "receive-burst"),
    "hangs-in-burst": (ALL, "receive-burst"),
    "prints-twice": (ALL, "receive-lengths"),
    "deaf": (ALL, "receive-lengths"),
    "no-end-byte-check": (VARIABLE, "receive-after-wrong-end-byte"),
    "no-check-code-check": (FIXED, "receive-after-wrong-check-code"),
    "no-length-check": (VARIABLE, "receive-after-length-9"),
    "skips-whole-frame": (ADAPTER, "receive-after-lost-data-byte"),
    "clears-on-damage": (ALL, "receive-after-length-15"),
    "status-as-frame": (FIXED, "receive-after-status"),
    "wrong-settings-sum": (ADAPTER, "settings-check-code"),
    "cooked-port": (ADAPTER, "receive-byte-values"),
    "keeps-half-record": (RECORDS, "receive-after-reconnect"),
}
HABITS = [
    "slow-start",  # sleeps before it opens the port
    "flushes",  # sleeps after that too, and throws away what has come
    "polls",  # reads and prints in batches
    "chatty",  # lower-case hex, CR LF, and log lines on both streams
    "no-settings",
    "other-baud",  # opens the adapter at 115200
    "asks-status",  # waits for a status reply at its start, and asks again before each frame
    "receive-only",
    "send-only",
    "echoes",
    "time-out",  # gives up half a frame after 150 ms
    "reconnects",
    "slides",  # looks for the next record a byte at a time
]
FD_LENGTHS = [*range(9), 12, 16, 20, 24, 32, 48, 64]


def summed(body):
    return b"\xaa\x55" + body + bytes([sum(body) & 0xFF])


class Driver:
    def __init__(self, framing, url, traits):
        self.framing, self.url, self.traits = framing, url, traits
        self.size = 69 if framing == "standard-fd" else 13
        self.buffer, self.heard_at, self.count = b"", 0.0, 0

    def has(self, trait):
        return trait in self.traits

    def open(self):
        if "://" in self.url:
            address, port = self.url.partition("://")[2].split(":")
            self.port = socket.create_connection((address, int(port))).detach()
        else:
            self.port = os.open(self.url, os.O_RDWR | os.O_NOCTTY)
            tty.setraw(self.port, termios.TCSANOW)
            modes = termios.tcgetattr(self.port)
            modes[0] |= termios.ICRNL * self.has("cooked-port")
            fast = self.framing in ADAPTER and not self.has("other-baud")
            modes[4] = modes[5] = getattr(termios, "B2000000", 2_000_000) if fast else termios.B115200
            termios.tcsetattr(self.port, termios.TCSANOW, modes)
        if self.framing in ADAPTER and not self.has("no-settings"):
            command = summed(bytes([0x12 if self.framing in VARIABLE else 0x02, 3, 1]) + bytes(14))
            os.write(self.port, command[:-1] + b"\0" if self.has("wrong-settings-sum") else command)
        if self.has("flushes"):
            time.sleep(0.3)
            while select.select([self.port], [], [], 0)[0]:
                os.read(self.port, 1 << 20)
        if self.has("asks-status"):
            self.ask_status()
            while b"\xaa\x55\x04" not in os.read(self.port, 4096):
                pass

    def ask_status(self):
        os.write(self.port, summed(b"\x04" + bytes(16)))

    # Each of these returns (bytes used, frame or None), or None to wait for more.

    def variable(self, data):
        if data[0] != 0xAA or (len(data) > 1 and data[1] < 0xC0):
            return 1, None
        if len(data) < 2:
            return None
        extended, remote, length = bool(data[1] & 0x20), bool(data[1] & 0x10), data[1] & 15
        if length > 8 and not self.has("no-length-check"):
            return self.damaged(2)
        start = 6 if extended else 4
        end = start + length
        if self.has("cuts-at-55") and 0x55 in data[2:end]:
            return data.index(0x55, 2) + 1, None
        if len(data) <= end:
            return None
        if data[end] != 0x55 and not self.has("no-end-byte-check"):
            return self.damaged(end + 1)
        return end + 1, (
            int.from_bytes(data[2:start], "little"),
            extended,
            remote,
            length,
            data[start:end],
            "",
        )

    def fixed(self, data):
        if not b"\xaa\x55".startswith(data[:2]):
            return 1, None
        if len(data) < 20:
            return None
        if (summed(data[2:19]) != data[:20] and not self.has("no-check-code-check")) or data[9] > 8:
            return self.damaged(20)
        if data[2] != 1 and not self.has("status-as-frame"):
            return 20, None
        identifier = int.from_bytes(data[5:9], "little")
        return 20, (identifier, data[3] == 2, data[4] == 2, data[9], data[10 : 10 + data[9]], "")

    def record(self, data):
        if len(data) < self.size:
            return None
        extended, remote, fd = bool(data[0] & 0x80), bool(data[0] & 0x40), bool(data[0] & 0x20)
        identifier, length = int.from_bytes(data[1:5]), FD_LENGTHS[data[0] & 15]
        if (
            identifier >> (29 if extended else 11)
            or (fd and (remote or self.size == 13))
            or (length > 8 and not fd)
        ):
            return (
                self.damaged(self.size)
                if self.has("clears-on-damage")
                else (1 if self.has("slides") else self.size, None)
            )
        flags = f"#{data[0] >> 4 & 1}" if fd else ""
        return self.size, (identifier, extended, remote, length, data[5 : 5 + length], flags)

    def damaged(self, size):
        if self.has("clears-on-damage"):
            return len(self.buffer), None
        return size if self.has("skips-whole-frame") else 1, None

    def receive(self, data):
        limit = 0.05 if self.has("short-time-out") else 0.15 if self.has("time-out") else 1e9
        if time.monotonic() - self.heard_at > limit or self.has("drops-split"):
            self.buffer = b""
        self.buffer, self.heard_at = self.buffer + data, time.monotonic()
        if self.has("small-buffer"):
            self.buffer = self.buffer[-2048:]
        parse = {"usbcan-variable": self.variable, "usbcan-fixed": self.fixed}.get(self.framing, self.record)
        while self.buffer and (step := parse(self.buffer)):
            used, frame = step
            if frame and self.has("restarts-at-aa") and 0xAA in self.buffer[1 : used - 1]:
                frame = None
            self.buffer = self.buffer[used:]
            if frame:
                self.deliver(*frame)
                if self.has("one-frame-a-read"):
                    return
        if self.buffer and self.has("raises-on-split"):
            raise IndexError("the frame is not all there")

    def deliver(self, identifier, extended, remote, length, data, flags):
        lost = {"no-length-0": length == 0, "no-extended": extended, "no-remote": remote, "deaf": True}
        if any(self.has(bug) for bug in lost if lost[bug]):
            return
        self.count += 1
        if self.has("hangs-in-burst") and self.count > 400:
            time.sleep(600)
        extended = (
            identifier > 0x7FF if self.has("extended-by-value") else extended or self.has("all-extended")
        )
        line = f"{identifier:0{8 if extended else 3}X}#" + (
            f"R{length}" if remote else flags + data.hex().upper()
        )
        if self.has("chatty"):
            print(f"got {line}\n\n# {self.count}", flush=True)
            print("debug \x1b[31m<b>\xe9", file=sys.stderr)
            line = line.lower() + "\r"
        print(f"{line}\n{line}" if self.has("prints-twice") else line, flush=True)

    def send(self, line):
        name, _, body = line.partition("#")
        identifier, remote, fd = int(name, 16), body.startswith("R"), body.startswith("#")
        data = b"" if remote else bytes.fromhex(body[2:] if fd else body)
        length = int(body[1:] or 0) if remote else len(data)
        extended = identifier > 0x7FF if self.has("sends-extended-by-value") else len(name) == 8
        remote &= not self.has("sends-remote-as-data")
        little = (self.framing in ADAPTER) != self.has("sends-id-swapped")
        width = 2 if self.framing in VARIABLE and not extended else 4
        number = identifier.to_bytes(width, "little" if little else "big")
        room = 0 if self.has("sends-unpadded") else 8 if self.framing in FIXED else self.size - 5
        if self.has("asks-status"):
            self.ask_status()
        if self.framing in VARIABLE:
            kind = 0xC0 | extended << 5 | remote << 4 | length
            os.write(self.port, bytes([0xAA, kind]) + number + data.ljust(length, b"\0") + b"\x55")
        elif self.framing in FIXED:
            head = bytes([1, 1 + extended, 1 + remote]) + number + bytes([length])
            os.write(self.port, summed(head + data.ljust(room, b"\0") + b"\0"))
        else:
            kind = (
                extended << 7 | remote << 6 | fd << 5 | body.startswith("#1") << 4 | FD_LENGTHS.index(length)
            )
            os.write(self.port, bytes([kind]) + number + data.ljust(room, b"\0"))
        if self.has("echoes"):
            print(line, flush=True)

    def run(self):
        time.sleep(1.5 * self.has("slow-start"))
        self.open()
        lines = b""
        while True:
            time.sleep(0.03 * self.has("polls"))
            watched = [] if self.has("receive-only") else [0]
            for ready in select.select(watched + ([] if self.has("send-only") else [self.port]), [], [])[0]:
                data = os.read(ready, 65536)
                if data and ready == 0:
                    *whole, lines = (lines + data).split(b"\n")
                    for line in whole:
                        self.send(line.decode())
                elif data:
                    self.receive(data)
                elif ready == self.port and (self.has("reconnects") or self.has("keeps-half-record")):
                    self.buffer = self.buffer if self.has("keeps-half-record") else b""
                    os.close(self.port)
                    self.open()
                else:
                    return


if __name__ == "__main__":
    if unknown := set(sys.argv[3:]) - {*BUGS, *HABITS}:
        sys.exit(f"unknown traits: {unknown}")
    Driver(sys.argv[1], sys.argv[2], sys.argv[3:]).run()
