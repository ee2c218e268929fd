"""Stand-ins for the vendors' libraries under python-can's PCAN, Kvaser, Vector and IXXAT classes."""

import ctypes
import importlib
import os
import queue
import time
from contextlib import suppress
from types import SimpleNamespace

from dissectors import Frame
from dissectors.frame import FD_LENGTHS
from tests.stand_ins.bus import BUS_OFF, WARNING, Controller


def made(identifier, data, length, *, extended, remote, fd=False, brs=False):
    data = b"" if remote else bytes(byte & 0xFF for byte in data[:length])
    flags = {"extended": bool(extended), "remote": bool(remote), "fd": bool(fd), "brs": bool(brs)}
    return Frame(identifier, data, remote_length=length if remote else 0, **flags)


def sja1000_rate(btr0, btr1):
    return 8_000_000 / ((btr0 & 0x3F) + 1) / ((btr1 & 0xF) + (btr1 >> 4 & 7) + 3)


def plain(value):
    return getattr(value, "value", value)


class Library(Controller):
    """What has been received waits in `inbox` as (kind, frame or None, seconds on the device's clock)."""

    has_fd = True

    def __init__(self, bus):
        super().__init__(bus)
        self.inbox = queue.Queue()

    def put(self, kind, frame=None):
        self.inbox.put((kind, frame, self.ticks(1e-6) * 1e-6))

    def get(self, seconds=0.0):
        with suppress(queue.Empty):
            return self.inbox.get(seconds > 0, seconds or None)
        return None

    def stop(self):
        super().stop()
        while self.get():
            pass

    def on_frame(self, frame):
        self.put("frame", frame)

    def on_no_ack(self):
        self.put("error")

    def on_state(self):
        self.put("state")


class Pcan(Library):
    """PCAN-Basic. Status messages and error frames are in the receive queue, with IDs that mean other things."""

    name = "pcan:PCAN_USBBUS1"

    def install(self, patch):
        from can.interfaces.pcan import basic

        self._bell, self._ringer = os.pipe()
        os.set_blocking(self._bell, False)
        os.set_blocking(self._ringer, False)
        patch.setattr(basic, "find_library", lambda name: name)
        patch.setattr(basic, "cdll", SimpleNamespace(LoadLibrary=lambda path: self))

    def put(self, kind, frame=None):
        super().put(kind, frame)
        with suppress(BlockingIOError):
            os.write(self._ringer, b"!")

    def _status(self):
        return ((0, 0x08, 0x40000, 0x10) if self.fd else (0, 0x04, 0x08, 0x10))[self.state]

    def CAN_Initialize(self, handle, btr, *unused):
        self.fd, self.bitrate = False, sja1000_rate(btr.value >> 8, btr.value & 0xFF)
        self.start()
        return 0

    def CAN_InitializeFD(self, handle, text):
        if not self.has_fd or not text:
            return 0x8000
        given = {key.strip(): int(value) for key, value in (w.split("=") for w in text.decode().split(","))}
        clock = given.get("f_clock") or given["f_clock_mhz"] * 1e6
        self.bitrate, self.data_bitrate = (
            clock / given[f"{p}_brp"] / (1 + given[f"{p}_tseg1"] + given[f"{p}_tseg2"])
            for p in ("nom", "data")
        )
        self.fd = True
        self.start()
        return 0

    def CAN_Uninitialize(self, handle):
        self.stop()
        return 0

    def CAN_GetStatus(self, handle):
        return 0x1400 if self.unplugged else self._status()

    def CAN_GetValue(self, handle, parameter, buffer, size):
        buffer._obj.value = {0x05: b"4.9.0.942", 0x03: self._bell}[parameter.value]
        return 0

    def CAN_SetValue(self, handle, parameter, buffer, size):
        if parameter.value == 0x08:
            self.listen_only = bool(buffer._obj.value)
        return 0

    def CAN_GetErrorText(self, error, language, buffer):
        buffer._obj.value = b"Fehler %X" % error
        return 0

    def CAN_Read(self, handle, message, stamp):
        if self.unplugged:
            return 0x1400
        with suppress(BlockingIOError):
            os.read(self._bell, 65536)
        if not (item := self.get()):
            return 0x20
        (kind, frame, seconds), message, stamp = item, message._obj, stamp._obj
        if kind == "frame":
            message.MSGTYPE = frame.remote | frame.extended << 1 | frame.fd << 2 | frame.brs << 3
        else:
            message.MSGTYPE = 0x80 if kind == "state" else 0x40
            frame = (
                Frame(1 + self.state, self._status().to_bytes(4, "big"))
                if kind == "state"
                else Frame(8, bytes(4))
            )
        message.ID, message.DATA[: len(frame.data)] = frame.id, frame.data
        if self.fd:
            message.DLC, stamp.value = frame.dlc, round(seconds * 1e6)
        else:
            message.LEN, (stamp.millis, stamp.micros) = frame.length, divmod(round(seconds * 1e6), 1000)
        return 0

    def CAN_Write(self, handle, message):
        message, kind = message._obj, message._obj.MSGTYPE
        length = FD_LENGTHS[message.DLC] if self.fd else message.LEN
        flags = {"extended": kind & 2, "remote": kind & 1, "fd": kind & 4, "brs": kind & 8}
        if self.unplugged or self.state == BUS_OFF:
            return self.CAN_GetStatus(handle)
        return 0 if self.transmit(made(message.ID, message.DATA, length, **flags)) else 0x80

    CAN_ReadFD, CAN_WriteFD = CAN_Read, CAN_Write


class CFunction:
    """A function as ctypes gives it, with a result type and a check that python-can sets."""

    restype = errcheck = None

    def __init__(self, name, body):
        self.__name__, self._body = name, body

    def __call__(self, *arguments):
        result = self._body(*(getattr(a, "_obj", a) for a in arguments)) or 0
        result = self.restype(result) if self.restype else result
        return self.errcheck(result, self, arguments) if self.errcheck else result


class Kvaser(Library):
    """CANlib. A rate is a preset, or comes with its segments."""

    name = "kvaser:0"
    PRESETS = {-1: 1e6, -2: 5e5, -3: 25e4, -4: 125e3, -5: 1e5, -7: 5e4, -9: 1e4, -1000: 5e5, -1002: 2e6}  # noqa: RUF012

    def install(self, patch):
        from can.interfaces.kvaser import canlib

        stand_in = self

        class Dll:
            def __getattr__(self, name):
                return CFunction(name, getattr(stand_in, name, lambda *arguments: 0))

        with patch.context() as loading:
            loading.setattr(ctypes.cdll, "LoadLibrary", lambda name: Dll())
            importlib.reload(canlib)

    def canGetNumberOfChannels(self, count):
        count.value = 1

    def canOpenChannel(self, channel, flags):
        self.fd = bool(flags & 0x400)
        return -3 if self.fd and not self.has_fd else 1

    def _rate(self, rate, tseg1, tseg2):
        return self.PRESETS[rate] if rate < 0 else rate if tseg1 and tseg2 else None

    def canSetBusParams(self, handle, rate, tseg1, tseg2, *unused):
        self.bitrate = self._rate(rate, tseg1, tseg2)
        return 0 if self.bitrate else -1

    def canSetBusParamsFd(self, handle, rate, tseg1, tseg2, sjw):
        self.data_bitrate = self._rate(rate, tseg1, tseg2)
        return 0 if self.data_bitrate else -1

    def canSetBusParamsC200(self, handle, btr0, btr1):
        self.bitrate = sja1000_rate(btr0, btr1)

    def canSetBusOutputControl(self, handle, mode):
        self.listen_only = mode == 1

    def canBusOn(self, handle):
        self.start()

    def canBusOff(self, handle):
        self.stop()

    def canReadStatus(self, handle, flags):
        flags.value = (0x08, 0x04, 0x01, 0x02)[self.state]

    def on_state(self):
        """It has to be asked."""

    def canReadWait(self, handle, identifier, data, length, flags, stamp, milliseconds):
        if self.unplugged:
            return -15
        if not (item := self.get(milliseconds / 1000)):
            return -2
        _, frame, seconds = item
        stamp.value, flags.value = round(seconds * 1e5), 0x20
        if frame:
            identifier.value, length.value, data.raw = frame.id, frame.length, frame.data
            flags.value = frame.remote | (4 if frame.extended else 2) | frame.fd << 16 | frame.brs << 17
        return 0

    def canWrite(self, handle, identifier, data, length, flags):
        kinds = {"extended": flags & 4, "remote": flags & 1, "fd": flags & 1 << 16, "brs": flags & 1 << 17}
        return -15 if self.unplugged else 0 if self.transmit(made(identifier, data, length, **kinds)) else -13

    def canWriteSync(self, handle, milliseconds):
        end = time.monotonic() + milliseconds / 1000
        while self.queue and time.monotonic() < end:
            time.sleep(0.0005)
        return -7 if self.queue else 0


class Vector(Library):
    """The XL library, on a computer that has no CANalyzer set up."""

    name = "vector:0"
    bitrate = 500_000
    _segments = (6, 1, 6, 1)

    def install(self, patch):
        from can.interfaces.vector import canlib

        patch.setattr(canlib, "xldriver", self)
        patch.setattr(canlib, "os", SimpleNamespace(name="nt"))

    def __getattr__(self, name):
        if not name.startswith("xl"):
            raise AttributeError(name)
        return lambda *arguments: 0

    @staticmethod
    def _fail(code, function):
        from can.interfaces.vector import VectorOperationError

        raise VectorOperationError(code, f"status {code}", function)

    def xlGetApplConfig(self, *arguments):
        self._fail(255, "xlGetApplConfig")

    def xlGetDriverConfig(self, config):
        config.channelCount, params = 1, config.channel[0].busParams
        params.busType, rates = 1, params.data.canFD
        rates.arbitrationBitRate, rates.dataBitRate = round(self.bitrate), round(self.data_bitrate or 0)
        rates.tseg1Abr, rates.tseg2Abr, rates.tseg1Dbr, rates.tseg2Dbr = self._segments

    def xlOpenPort(self, handle, name, mask, permission, size, version, kind):
        self.fd, self.listen_only = version == 4, False
        if self.fd and not self.has_fd:
            self._fail(101, "xlOpenPort")

    def xlCanSetChannelBitrate(self, handle, mask, bitrate):
        self.bitrate = bitrate

    def xlCanSetChannelParams(self, handle, mask, params):
        self.bitrate, self._segments = params.bitRate, (params.tseg1, params.tseg2, 0, 0)

    def xlCanFdSetConfiguration(self, handle, mask, conf):
        self.bitrate, self.data_bitrate = conf.arbitrationBitRate, conf.dataBitRate
        self._segments = conf.tseg1Abr, conf.tseg2Abr, conf.tseg1Dbr, conf.tseg2Dbr

    def xlCanSetChannelOutput(self, handle, mask, mode):
        self.listen_only = mode == 0

    def xlActivateChannel(self, *arguments):
        self.start()

    def xlDeactivateChannel(self, *arguments):
        self.stop()

    def xlCanRequestChipState(self, *arguments):
        self.put("state")

    def _next(self, event):
        if self.unplugged or not (item := self.get()):
            self._fail(129 if self.unplugged else 10, "xlReceive")
        event.timeStamp = round(item[2] * 1e9)
        return item[0], item[1], (8, 4, 2, 1)[self.state]

    def xlReceive(self, handle, count, event):
        kind, frame, status = self._next(event)
        event.tag, message = 4 if kind == "state" else 1, event.tagData.msg
        if kind == "state":
            event.tagData.chipState.busStatus = status
        elif kind == "error":
            message.flags = 1
        else:
            message.id, message.dlc, message.flags = (
                frame.id | frame.extended << 31,
                frame.length,
                frame.remote << 4,
            )
            message.data[: len(frame.data)] = frame.data

    def xlCanReceive(self, handle, event):
        kind, frame, status = self._next(event)
        event.tag, message = {"frame": 1024, "error": 1026, "state": 1033}[kind], event.tagData.canRxOkMsg
        if kind == "state":
            event.tagData.canChipState.busStatus = status
        elif frame:
            message.canId, message.dlc = frame.id | frame.extended << 31, frame.dlc
            message.msgFlags = frame.fd | frame.brs << 1 | frame.remote << 4
            message.data[: len(frame.data)] = frame.data

    def _send(self, word, data, dlc, flags):
        kinds = {"extended": word >> 31, "remote": flags & 0x10, "fd": flags & 1, "brs": flags & 2}
        if self.unplugged or not self.transmit(made(word & 0x1FFFFFFF, data, FD_LENGTHS[dlc], **kinds)):
            self._fail(129 if self.unplugged else 11, "xlCanTransmit")

    def xlCanTransmit(self, handle, mask, count, events):
        message = events[0].tagData.msg
        self._send(message.id, message.data, message.dlc, message.flags)

    def xlCanTransmitEx(self, handle, mask, count, sent, events):
        message = events[0].tagData.canMsg
        self._send(message.canId, message.data, message.dlc, message.msgFlags)
        sent.value = 1


class Ixxat(Library):
    """VCI, both the classic library and that for CAN FD."""

    name = "ixxat:0"

    def install(self, patch):
        patch.setattr("can.ctypesutil.HRESULT", ctypes.c_long, raising=False)  # only Windows has it
        from can.interfaces.ixxat import canlib_vcinpl, canlib_vcinpl2, exceptions

        self._raises = exceptions
        patch.setattr(canlib_vcinpl, "_canlib", self)
        patch.setattr(canlib_vcinpl2, "_canlib", self)

    def __getattr__(self, name):
        if not name.startswith(("vci", "can")):
            raise AttributeError(name)
        return lambda *arguments: 0

    def canControlGetCaps(self, handle, caps):
        caps = caps._obj
        caps.dwFeatures = 0x0A | (0x6000 if self.has_fd else 0)
        caps.dwClockFreq = caps.dwTscClkFreq = 1_000_000
        caps.dwTscDivisor = 1

    def canControlInitialize(self, handle, mode, *more):
        if len(more) == 2:
            self.fd, self.bitrate = False, sja1000_rate(*more)
        else:
            self.fd, self.bitrate, self.data_bitrate = bool(more[0]), more[-2]._obj.dwBPS, more[-1]._obj.dwBPS

    def canControlStart(self, handle, on):
        self.start() if on else self.stop()

    def _status(self):
        return bool(self.queue) | (self.state >= WARNING) << 2 | (self.state == BUS_OFF) << 3

    def canControlGetStatus(self, handle, status):
        status._obj.dwStatus = self._status()

    def canChannelWaitRxEvent(self, handle, milliseconds):
        if self.inbox.empty():
            raise self._raises.VCITimeout("timed out")

    def canChannelPeekMessage(self, handle, message):
        self.canChannelReadMessage(handle, 0, message)

    def canChannelReadMessage(self, handle, milliseconds, message):
        if self.unplugged:
            raise self._raises.VCIError("function canChannelReadMessage failed (device disconnected)")
        if not (item := self.get(milliseconds / 1000)):
            raise self._raises.VCITimeout("timed out")
        (kind, frame, seconds), message = item, message._obj
        bits, message.dwTime = message.uMsgInfo.Bits, round(seconds * 1e6) % 2**32
        bits.type = {"frame": 0, "error": 2, "state": 3}[kind]
        frame = frame or Frame(0, bytes([3 if kind == "error" else self._status()]))
        message.dwMsgId, message.abData[: len(frame.data)] = frame.id, frame.data
        bits.dlc, bits.rtr, bits.ext, bits.edl, bits.fdr = (
            frame.dlc,
            frame.remote,
            frame.extended,
            frame.fd,
            frame.brs,
        )

    def canChannelSendMessage(self, handle, milliseconds, message):
        bits, end = message.uMsgInfo.Bits, time.monotonic() + milliseconds / 1000
        kinds = {"extended": bits.ext, "remote": bits.rtr, "fd": bits.edl, "brs": bits.fdr}
        if self.unplugged:
            raise self._raises.VCIError("function canChannelSendMessage failed (device disconnected)")
        while not self.transmit(made(message.dwMsgId, message.abData, FD_LENGTHS[bits.dlc], **kinds)):
            if time.monotonic() > end:
                raise self._raises.VCITimeout("timed out")
            time.sleep(0.0005)
