"""Linux's SocketCAN. The link's rates and state belong to ``ip link``, so we read them and say how to mend them."""

import errno
import json
import os
import shlex
import shutil
import socket
import struct
import subprocess
import threading
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import can

from analyzer.errors import BenchError
from analyzer.links.bus.backend import Backend
from analyzer.links.bus.model import BusSettings, State, Unsuited, same_rate, spell_rate

LINKS = Path("/sys/class/net")
_ARPHRD_CAN, _IFF_UP, _FD_MTU = 280, 0x1, 72
_MSG_CONFIRM, _SO_MEMINFO = 0x800, 55
#: About 5000 frames, or half a second of a full bus. The kernel cuts it to net.core.rmem_max.
RECEIVE_BUFFER = 4 << 20


@dataclass(frozen=True)
class KernelLink:
    """A network link as the kernel describes it. The rates are None where it does not tell them."""

    up: bool
    fd: bool
    #: ``can`` for a controller, ``vcan`` or ``vxcan`` for a virtual bus, and empty if it is not known.
    kind: str = ""
    bitrate: int | None = None
    data_bitrate: int | None = None
    fd_capable: bool = True
    modes: tuple[str, ...] = ()
    state: State = State.ERROR_ACTIVE
    #: The name of the controller's bit timing limits, which is mostly its driver's.
    controller: str = ""

    @property
    def virtual(self) -> bool:
        return self.kind in ("vcan", "vxcan")


def read_link(channel: str) -> KernelLink | None:
    """None if there is no such link. Without iproute2, only whether it is up and has CAN FD is known."""
    ip = shutil.which("ip", path=os.environ.get("PATH", "") + ":/usr/sbin:/sbin")
    with suppress(OSError, ValueError, LookupError, TypeError, subprocess.SubprocessError):
        command = [ip or "ip", "-details", "-json", "link", "show", "dev", channel]
        return _parse(json.loads(subprocess.run(command, capture_output=True, timeout=20).stdout)[0])
    with suppress(OSError, ValueError):
        flags, mtu = (int((LINKS / channel / name).read_text(), 0) for name in ("flags", "mtu"))
        return KernelLink(bool(flags & _IFF_UP), mtu >= _FD_MTU)
    return None


def _parse(shown: dict[str, Any]) -> KernelLink:
    info = shown.get("linkinfo", {})
    data = info.get("info_data", {})

    def rate(key: str) -> int | None:
        """A controller with fixed rates has no bit timing, and tells its rate under another key."""
        value = data.get(key, {}).get("bitrate") or data.get(f"{key}_bitrate")
        return int(value) if value and 0 < int(value) < 1e9 else None

    return KernelLink(
        up="UP" in shown["flags"],
        fd=shown["mtu"] >= _FD_MTU,
        kind=info.get("info_kind", ""),
        bitrate=rate("bittiming"),
        data_bitrate=rate("data_bittiming"),
        fd_capable=info.get("info_kind") != "can" or any(key.startswith("data_bit") for key in data),
        modes=tuple(data.get("ctrlmode", ())),
        state=State.__members__.get(data.get("state", "").replace("-", "_"), State.ERROR_ACTIVE),
        controller=data.get("bittiming_const", {}).get("name", ""),
    )


def mending(channel: str, link: KernelLink, wanted: BusSettings) -> str:
    """The shell command that brings `link` up with the `wanted` settings."""
    prefix, words = f"sudo ip link set {shlex.quote(channel)}", ["up"]
    if link.kind == "can":
        bitrate = wanted.bitrate or link.bitrate or 500_000
        words += ["type can bitrate", str(bitrate)]
        if link.fd_capable and (wanted.fd or link.fd):
            preferred = wanted.data_bitrate if wanted.brs else link.data_bitrate or wanted.data_bitrate
            words += ["dbitrate", str(max(bitrate, preferred or 2_000_000)), "fd on"]
        if wanted.passive != ("LISTEN-ONLY" in link.modes):
            words.append("listen-only on" if wanted.passive else "listen-only off")
        if "LOOPBACK" in link.modes:
            words.append("loopback off")
    elif wanted.fd and not link.fd:
        words.insert(0, f"mtu {_FD_MTU}")
    command = f"{prefix} {' '.join(words)}"
    return f"{prefix} down && {command}" if link.up else command


class _Socket:
    """python-can's socket, keeping the flags of the last frame that it read.

    python-can marks a frame from any program on this computer as not received. Only a flag that it drops tells
    our own from the others'.
    """

    def __init__(self, raw: socket.socket) -> None:
        self._raw, self.flags = raw, 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._raw, name)

    def recvmsg(self, *sizes: int) -> Any:
        received = self._raw.recvmsg(*sizes)
        self.flags = received[2]
        return received


class SocketCanBackend(Backend):
    def open(self, keywords: dict[str, Any]) -> can.BusABC:
        self._link = link = read_link(self.channel) or KernelLink(up=True, fd=self.settings.fd)
        self._first_bitrate = self.settings.bitrate
        if not link.up or link.state is State.BUS_OFF:
            raise BenchError(self._out_of_service(link))
        self.take(self.settings)
        self.fd, self.state = link.fd, link.state
        self.may_send_once = "ONE-SHOT" in link.modes
        self._echoes = keywords["receive_own_messages"] and keywords.get("local_loopback", True)
        # candleLight firmware, and the kernel for an slcan link, return a frame before it is acknowledged.
        self.confirms = self._echoes and link.controller not in ("", "gs_usb")
        self._unconfirmed = self._dropped = 0
        self._counting = threading.Lock()
        return super().open(keywords | {"fd": link.fd})

    def prepare(self) -> None:
        self._socket = self.bus.socket = _Socket(self.bus.socket)
        with suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)

    @classmethod
    def advice(cls, interface: str, channel: str, error: Exception) -> str:
        if getattr(error, "errno", None) != errno.ENODEV:
            return super().advice(interface, channel, error)
        present = [
            path.parent.name for path in LINKS.glob("*/type") if path.read_text() == f"{_ARPHRD_CAN}\n"
        ]
        return f"there is no such link. CAN links present: {', '.join(sorted(present)) or 'none'}."

    def _out_of_service(self, link: KernelLink) -> str:
        state = "bus-off" if link.up else "down"
        return f"the CAN link {self.channel} is {state}. Run: {mending(self.channel, link, self.settings)}"

    def take(self, wanted: BusSettings) -> bool:
        link, channel = self._link, self.channel
        if wanted.fd and not link.fd_capable:
            raise Unsuited(f"needs a CAN FD interface, and the controller of {channel} has no CAN FD")
        if problem := self._misfit(wanted):
            raise Unsuited(f"{problem}. Run: {mending(channel, link, wanted)}")
        if not link.virtual and link.bitrate is None and wanted.bitrate != self._first_bitrate:
            raise Unsuited(
                f"the bit rate of the CAN link {channel} can be neither read nor changed from here"
            )
        self.settings = replace(wanted, bitrate=link.bitrate, data_bitrate=link.data_bitrate)
        return True

    def _misfit(self, wanted: BusSettings) -> str:
        link, name = self._link, f"the CAN link {self.channel}"
        data_bitrate = wanted.data_bitrate if wanted.brs and link.fd else None
        for what, setting, actual, needed in (
            ("is", "bitrate", link.bitrate, wanted.bitrate),
            ("sends data", "data_bitrate", link.data_bitrate, data_bitrate),
        ):
            if actual and needed and not same_rate(actual, needed):
                return (
                    f"{name} {what} at {spell_rate(actual)} and not at the unit's {spell_rate(needed)} "
                    f"(--set {setting}=N declares another)"
                )
        if wanted.fd and not link.fd:
            return f"needs a CAN FD interface, and {name} has CAN FD off"
        for mode in ("LISTEN-ONLY", "LOOPBACK"):
            if mode in link.modes and not (wanted.passive or wanted.only_reads):
                return f"{name} is in {mode.lower()} mode, so it cannot share the bus with the unit"
        return ""

    @property
    def active_problem(self) -> str:
        if self._link.virtual or "LISTEN-ONLY" in self._link.modes:
            return ""
        if self._link.kind != "can":
            return f"the CAN link {self.channel} has no listen-only mode that can be read from here"
        command = mending(self.channel, self._link, self.settings)
        return f"the CAN link {self.channel} is not listen-only (to make it so, run: {command})"

    def is_own(self, message: can.Message) -> bool:
        if own := bool(self._socket.flags & _MSG_CONFIRM):
            with self._counting:
                self._unconfirmed = max(0, self._unconfirmed - 1)
        return own

    def enter(self, state: State | None) -> None:
        if state is not None and self.state is State.BUS_OFF:  # a restart empties the controller
            self._unconfirmed = 0
        super().enter(state)

    def poll(self) -> None:
        with suppress(OSError, struct.error):
            *_, dropped = struct.unpack("9I", self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))
            if dropped > self._dropped:
                self.news.append(
                    f"the kernel dropped {dropped - self._dropped} frames that were not read in time"
                )
                self._dropped, self._unconfirmed = dropped, 0  # confirmations may be among them

    def lost(self, error: Exception) -> str:
        link = read_link(self.channel) if getattr(error, "error_code", None) == errno.ENETDOWN else None
        return self._out_of_service(replace(link, up=False)) if link else super().lost(error)

    def write(self, message: can.Message) -> bool:
        with self._counting:  # the confirmation may be read before `send` returns
            queued = super().write(message)
            self._unconfirmed += queued
        return queued

    def backlog(self) -> int | None:
        if self._link.virtual or self.may_send_once:
            return 0
        return self._unconfirmed if self._echoes else None

    def withdraw(self) -> bool:
        """Only taking the link down empties its queue, and that would break every other program on it."""
        if self.state is State.BUS_OFF and (link := read_link(self.channel)) and link.state is State.BUS_OFF:
            raise BenchError(self._out_of_service(link))
        return self.backlog() == 0 and not self.stuck()

    def how_to_clear(self) -> str:
        command = f"sudo ip link set {shlex.quote(self.channel)}"
        return f"The kernel keeps trying to send it; to drop it, run: {command} down && {command} up"
