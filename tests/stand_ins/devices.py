"""Stand-ins for a SocketCAN socket, for USB devices under libusb, and for firmware behind a serial port."""

import array
import ctypes
import errno
import json
import os
import re
import select
import socket
import struct
import subprocess
import threading
import time
from contextlib import suppress
from types import SimpleNamespace

from dissectors import Frame
from dissectors.frame import FD_LENGTHS
from tests.stand_ins.bus import BUS_OFF, Controller
from tests.stand_ins.libraries import Library, made, sja1000_rate


def from_socketcan(word, data, length, fd=False, brs=False):
    return made(word & 0x1FFFFFFF, data, length, extended=word >> 31, remote=word >> 30 & 1, fd=fd, brs=brs)


def state_frame(state):
    """The SocketCAN error frame that announces a state."""
    return Frame(
        0x40 if state == BUS_OFF else 0x04, bytes([0, (0x40, 0x08, 0x20, 0)[state], *bytes(6)]), error=True
    )


class SocketCan(Controller):
    """A link as ``ip`` shows it and a raw socket on it. Closing the socket leaves the link's queue alone."""

    name = "socketcan:can0"
    bitrate, has_fd, up = 500_000, True, True

    def install(self, patch):
        from can.interfaces.socketcan import socketcan

        from analyzer.links.bus import socketcan as ours

        self._sockets = []
        patch.setattr(socketcan, "create_socket", lambda: RawSocket(self))
        patch.setattr(
            ours, "subprocess", SimpleNamespace(run=self._ip, SubprocessError=subprocess.SubprocessError)
        )
        self.on = True

    def _ip(self, command, **options):
        data = {
            "state": ("ERROR-ACTIVE", "ERROR-WARNING", "ERROR-PASSIVE", "BUS-OFF")[self.state],
            "bittiming": {"bitrate": self.bitrate},
            "bittiming_const": {"name": "m_can"},
            "ctrlmode": ["FD"] * self.fd + ["LISTEN-ONLY"] * self.listen_only,
        }
        data |= {"data_bittiming_const": {}} if self.has_fd else {}
        data |= {"data_bittiming": {"bitrate": self.data_bitrate}} if self.fd else {}
        shown = {"flags": ["UP"] * self.up, "mtu": 72 if self.fd else 16}
        shown["linkinfo"] = {"info_kind": "can", "info_data": data}
        return SimpleNamespace(stdout="" if self.unplugged else json.dumps([shown]))

    def on_frame(self, frame, flags=0):
        for raw in self._sockets:
            raw.deliver(frame, flags)

    def on_sent(self, frame):
        self.on_frame(frame, socket.MSG_DONTROUTE | socket.MSG_CONFIRM)

    def on_state(self):
        self.on_frame(state_frame(self.state))


class RawSocket:
    def __init__(self, link):
        self._link, self._options = link, {}
        self._near, self._far = socket.socketpair(type=socket.SOCK_DGRAM)
        self._far.setblocking(False)
        self.fileno = self._near.fileno

    def setsockopt(self, level, option, value):
        self._options[level, option] = value

    def getsockopt(self, level, option, size):
        return bytes(size)

    def bind(self, address):
        self._link._sockets = [*self._link._sockets, self]

    def close(self):
        self._link._sockets = [raw for raw in self._link._sockets if raw is not self]
        self._near.close()

    def deliver(self, frame, flags):
        own, fd = (self._options.get((101, option)) for option in (4, 5))
        if (own or not flags & socket.MSG_CONFIRM) and (fd or not frame.fd):
            head = struct.pack("=IBBxx", frame.socketcan_id, frame.length, frame.socketcan_flags)
            stamp = struct.pack(
                "@Ill", flags, *divmod(time.time_ns() - round(self._link.bus.age * 1e9), 10**9)
            )
            with suppress(OSError):
                self._far.send(stamp + head + frame.data.ljust(64 if frame.fd else 8, b"\0"))

    def _require_link(self):
        if self._link.unplugged or not self._link.up:
            code = errno.ENODEV if self._link.unplugged else errno.ENETDOWN
            raise OSError(code, os.strerror(code))

    def recvmsg(self, size, ancillary_size):
        self._require_link()
        data = self._near.recv(200)
        stamp = [(socket.SOL_SOCKET, 35, data[8:24])]
        return data[24:], stamp, struct.unpack_from("@I", data)[0], ("can0",)

    def send(self, data):
        self._require_link()
        word, length, flags = struct.unpack_from("=IBB", data)
        if not self._link.transmit(from_socketcan(word, data[8:], length, len(data) == 72, flags & 1)):
            raise OSError(errno.ENOBUFS, os.strerror(errno.ENOBUFS))
        return len(data)


class UsbDevice(Library):
    """A pyusb device. The vendor's Python library runs on top of it unchanged."""

    has_fd = False

    def install(self, patch):
        import usb.backend.libusb1
        import usb.core

        patch.setattr(usb.core, "find", lambda **wanted: [] if self.unplugged else [self])
        patch.setattr(usb.backend.libusb1, "get_backend", lambda: None)

    def reset(self):
        """Its controller is stopped by a command, not by this."""

    def require_device(self):
        import usb.core

        if self.unplugged:
            raise usb.core.USBError("No such device (it may have been disconnected)", -4, errno.ENODEV)

    @staticmethod
    def time_out():
        import usb.core

        raise usb.core.USBTimeoutError("Operation timed out", -7, errno.ETIMEDOUT)


class GsUsb(UsbDevice):
    """candleLight at 48 MHz. It echoes a frame as soon as it has queued it."""

    name, capacity = "gs_usb:0", 64

    def is_kernel_driver_active(self, interface):
        return False

    def ctrl_transfer(self, kind, request, value, index, data):
        self.require_device()
        if request == 1:
            prop, phase1, phase2, sjw, brp = struct.unpack("<5I", data)
            assert prop + phase1 <= 16 and sjw <= phase2 <= 8 and brp <= 1024
            self.bitrate = 48e6 / brp / (1 + prop + phase1 + phase2)
        elif request == 2:
            mode, flags = struct.unpack("<II", data)
            self.listen_only = bool(flags & 1)
            self.start() if mode else self.stop()
        return (
            struct.pack("<10I", 0x13, 48_000_000, 1, 16, 1, 8, 4, 1, 1024, 1) if request == 4 else bytes(12)
        )

    def on_no_ack(self):
        """It reports only changes of state."""

    def on_state(self):
        self.put("frame", state_frame(self.state))

    def read(self, endpoint, size, milliseconds):
        self.require_device()
        assert milliseconds, "libusb would wait for ever"
        kind, frame, seconds = self.get(milliseconds / 1000) or self.time_out()
        echo = 0 if kind == "echo" else 0xFFFFFFFF
        return struct.pack(
            "<IIBxxx8sI", echo, frame.socketcan_id, frame.length, frame.data, round(seconds * 1e6) % 2**32
        )

    def write(self, endpoint, data):
        self.require_device()
        _, word, length = struct.unpack_from("<IIB", data)
        if self.transmit(frame := from_socketcan(word, data[12:], length)):
            self.put("echo", frame)


class Canalyst(UsbDevice):
    """The CANalyst-II, which always gives eight data bytes."""

    name, capacity, product = "canalystii:0", 100, "Chuangxin Tech USBCAN/CANalyst-II"

    def get_active_configuration(self):
        interface = SimpleNamespace(endpoints=lambda: range(12))
        return SimpleNamespace(bConfigurationValue=1, interfaces=lambda: [interface])

    def on_no_ack(self):
        """It reports no errors unasked."""

    on_state = on_no_ack

    def write(self, endpoint, data):
        from canalystii import protocol

        self.require_device()
        if endpoint == 1:
            m = protocol.MessageBuffer.from_buffer_copy(data).messages[0]
            self.transmit(made(m.can_id, m.data, m.data_len, extended=m.extended, remote=m.remote))
            return
        command = protocol.InitCommand.from_buffer_copy(data)
        self._asked = command.command
        time.sleep(0.0001)  # two threads that do not take turns get each other's answers
        if command.command == protocol.COMMAND_INIT:
            self.bitrate = sja1000_rate(command.timing0, command.timing1)
        elif command.command in (protocol.COMMAND_START, protocol.COMMAND_STOP):
            self.start() if command.command == protocol.COMMAND_START else self.stop()

    def read(self, endpoint, size):
        from canalystii import protocol

        self.require_device()
        if endpoint == 0x81:
            _, frame, seconds = self.get()
            data = (ctypes.c_ubyte * 8)(*frame.data.ljust(8, b"\xee"))
            reply = protocol.MessageBuffer(1)
            stamp = round(seconds * 1e4)
            reply.messages[0] = protocol.Message(
                frame.id, stamp, 1, 0, frame.remote, frame.extended, frame.length, data
            )
        elif self._asked == protocol.COMMAND_CAN_STATUS:
            status = 0x80 if self.state == BUS_OFF else 0
            reply = protocol.CANStatusResponse(reg_status=status, reg_te_counter=min(self.errors, 255))
        else:
            reply = protocol.MessageStatusResponse(rx_pending=self.inbox.qsize(), tx_pending=len(self.queue))
        return array.array("B", bytes(reply))


class Firmware(Controller):
    """A device on a pty. It drops what it has no room for, and says nothing of errors."""

    has_fd, _moving = False, True

    def install(self, patch):
        import tty

        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        self.name = f"{self.interface}:{os.ttyname(self._far)}"
        self._closed = False
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def _serve(self):
        held = b""
        while not self._closed and not self.unplugged:
            if select.select([self._near], [], [], 0.02)[0]:
                held = self.parse(held + os.read(self._near, 4096))
        with self.bus.changed:
            self.stop()
            os.close(self._near)
            os.close(self._far)

    def close(self):
        self._closed = True
        self._thread.join()

    def transmit(self, frame):
        """This thread may have been kept from its port, as firmware never is. So a moving queue is waited for."""
        while (
            len(self.queue) >= self.capacity and self._moving and self.state != BUS_OFF and not self._closed
        ):
            time.sleep(0.0005)
        return super().transmit(frame)

    def on_sent(self, frame):
        self._moving = True

    def on_no_ack(self):
        self._moving = False

    def say(self, data):
        if select.select([], [self._near], [], 0)[1]:
            os.write(self._near, data)


class Slcan(Firmware):
    """The CANable's own firmware: at 125 kbit/s until told, with no answers but to ``V``, no ``L`` and no FD."""

    interface, capacity, bitrate, data_bitrate = "slcan", 28, 125_000, 2_000_000
    version = b"b158aa7 github.com/normaldotcom/canable-fw.git\r"
    RATES = (10e3, 20e3, 50e3, 100e3, 125e3, 250e3, 500e3, 750e3, 1e6)

    def parse(self, data):
        *lines, rest = data.split(b"\r")
        for line in filter(None, lines):
            self.obey(line.decode())
        return rest

    def obey(self, line):
        self.fd = self.has_fd
        if found := re.fullmatch(r"(?:([trdb])(...)|([TRDB])(.{8}))(.)(.*)", line):
            letter, identifier = found[1] or found[3], int(found[2] or found[4], 16)
            kind, length = letter.lower(), FD_LENGTHS[int(found[5], 16)]
            kinds = {
                "extended": letter.isupper(),
                "remote": kind == "r",
                "fd": kind in "db",
                "brs": kind == "b",
            }
            if self.has_fd or kind in "tr":
                self.transmit(made(identifier, bytes.fromhex(found[6]), length, **kinds))
        elif line == "V":
            self.say(self.version)
        elif line == "C":
            self.stop()
        elif not self.on:
            self.configure(line)

    def configure(self, line):
        if line == "O":
            self.start()
        elif line[0] == "S":
            self.bitrate = self.RATES[int(line[1])]
        elif line[0] == "Y":
            self.data_bitrate = int(line[1]) * 1e6
        elif line[0] == "M":
            self.listen_only = line == "M1"

    def on_frame(self, frame):
        letter = "r" if frame.remote else "b" if frame.brs else "d" if frame.fd else "t"
        letter = letter.upper() if frame.extended else letter
        self.say(f"{letter}{frame.id_text}{frame.dlc:X}{frame.data.hex().upper()}\r".encode())


class SlcanFd(Slcan):
    has_fd, version = True, b"16e7497 github.com/normaldotcom/canable2.git\r"


class Lawicel(Slcan):
    """The original protocol, which answers every command, and cannot say that it has no CAN FD."""

    capacity, version = 8, b"V1013\r"

    def obey(self, line):
        super().obey(line)
        if line != "V":
            self.say(b"z\r" if line[0] in "trTR" else b"\r" if line[0] in "OLCS" else b"\a")

    def configure(self, line):
        if line in ("O", "L"):
            self.listen_only = line == "L"
        if line[0] in "OLS":
            super().configure(line.replace("L", "O"))


class Seeed(Firmware):
    """The USB-CAN adapter in its variable format. It takes no frame for a moment after settings."""

    interface, capacity, _ready_at = "seeedstudio", 3, 0.0
    RATES = (1e6, 8e5, 5e5, 4e5, 25e4, 2e5, 125e3, 1e5, 5e4, 2e4, 1e4, 5e3)

    def parse(self, data):
        while len(data) >= 2:
            size = 20 if data[1] == 0x55 else (7 if data[1] & 0x20 else 5) + (data[1] & 0xF)
            if len(data) < size:
                break
            message, data = data[:size], data[size:]
            if message[1] == 0x55:
                self.stop()
                self.bitrate, self.listen_only = self.RATES[message[3] - 1], message[13] == 2
                self.one_shot, self._ready_at = message[14] == 1, time.monotonic() + 0.05
                self.start()
            elif message[-1] == 0x55 and time.monotonic() > self._ready_at:
                end, kind = 6 if message[1] & 0x20 else 4, message[1]
                identifier = int.from_bytes(message[2:end], "little")
                self._offer(
                    made(identifier, message[end:], kind & 0xF, extended=kind & 0x20, remote=kind & 0x10)
                )
        return data

    def _offer(self, frame):
        """A pty may hand over at once what a serial line would have spread out, so there is a moment's grace."""
        end = time.monotonic() + 0.02
        while not self.transmit(frame) and time.monotonic() < end and not self.errors:
            time.sleep(0.0002)

    def on_frame(self, frame):
        kind = 0xC0 | frame.extended << 5 | frame.remote << 4 | frame.length
        identifier = frame.id.to_bytes(4 if frame.extended else 2, "little")
        self.say(bytes([0xAA, kind]) + identifier + frame.data.ljust(frame.length, b"\0") + b"\x55")


class Canproof(Seeed):
    interface = "canproof"
