"""What differs between python-can's back ends, from the source of python-can 4.6.1 and of their libraries.

docs/real-units.md has the same facts for users. To add a back end, give it a row here and a stand-in for its
library in the contract tests.
"""

import errno

from analyzer.links.bus.backend import Backend, DriverFacts, VirtualBackend
from analyzer.links.bus.libraries import IxxatBackend, KvaserBackend, PcanBackend, VectorBackend
from analyzer.links.bus.model import State
from analyzer.links.bus.serial_line import CanproofBackend, SeeedBackend, SlcanBackend
from analyzer.links.bus.socketcan import SocketCanBackend
from analyzer.links.bus.usb import CanalystBackend, GsUsbBackend


def _kbits(*rates: float) -> frozenset[int]:
    return frozenset(round(rate * 1000) for rate in rates)


_LIBUSB_TIMEOUT = -7

UNKNOWN = DriverFacts(Backend)
DRIVERS = {
    "virtual": DriverFacts(VirtualBackend, passive={}, obeys_bitrate=True, fd=True),
    "socketcan": DriverFacts(
        SocketCanBackend,
        options={"receive_own_messages": True},  # the kernel returns a frame once it is acknowledged
        obeys_bitrate=True,  # or its class refuses the rate
        fd=True,
        send_timeout=0.0,
        queue_full=(errno.ENOBUFS, errno.EAGAIN),
        stuck_at=State.ERROR_PASSIVE,
        stamps=True,
        socketcan_errors=True,
    ),
    "pcan": DriverFacts(
        PcanBackend,
        passive={"state": "PASSIVE"},
        obeys_bitrate=True,
        default_bitrate=500_000,
        bitrates=_kbits(5, 10, 20, 50, 100, 125, 250, 500, 800, 1000),  # any other would be 500 in silence
        clock=8_000_000,
        fd=True,
        fd_clocks=(80_000_000, 60_000_000, 40_000_000, 20_000_000),
        pads_remote=True,  # or python-can raises when it is open for CAN FD
        stuck_at=State.ERROR_PASSIVE,
        stamps=True,
    ),
    "kvaser": DriverFacts(
        KvaserBackend,
        passive={"driver_mode": False},
        obeys_bitrate=True,
        default_bitrate=500_000,
        bitrates=_kbits(10, 50, 100, 125, 250, 500, 1000),  # any other would get segments of zero
        clock=8_000_000,
        fd=True,
        fd_clocks=(80_000_000,),
        # A classic timing object would go to the 82C200's registers, which count a clock of half the speed.
        timing_keywords={"tseg1": "tseg1", "tseg2": "tseg2", "sjw": "sjw", "nof_samples": "no_samp"},
        send_timeout=None,  # with one, it waits for the acknowledgement
        queue_full=(-13,),  # canERR_TXBUFOFL
        stuck_at=State.ERROR_PASSIVE,
        stamps=True,
    ),
    "vector": DriverFacts(
        VectorBackend,
        options={"poll_interval": 0.001},
        passive={"listen_only": True},
        obeys_bitrate=True,
        fd=True,
        fd_clocks=(80_000_000,),
        queue_full=(11,),  # XL_ERR_QUEUE_IS_FULL
        stuck_at=State.ERROR_PASSIVE,
        stamps=True,
    ),
    "ixxat": DriverFacts(
        IxxatBackend,
        options={"rx_fifo_size": 1024},  # 16 by default
        obeys_bitrate=True,
        default_bitrate=500_000,
        bitrates=_kbits(10, 20, 50, 100, 125, 250, 500, 666.667, 800, 1000),
        fd=True,
        fd_clocks=(80_000_000,),
        timing_keywords={
            **{f"nom_{part}": f"{part}_abr" for part in ("tseg1", "tseg2", "sjw")},
            **{f"data_{part}": f"{part}_dbr" for part in ("tseg1", "tseg2", "sjw")},
        },
        send_timeout=0.02,
        stuck_at=State.ERROR_WARNING,  # it does not tell error-passive from this
        stamps=True,
    ),
    "gs_usb": DriverFacts(
        GsUsbBackend,
        passive={},
        obeys_bitrate=True,
        default_bitrate=500_000,
        fd=False,
        queue_full=(_LIBUSB_TIMEOUT,),
        blind_queue=8,  # older candleLight firmware drops what it has no room for
        stuck_at=State.ERROR_PASSIVE,  # its echo comes before the acknowledgement, so it proves nothing
        stamps=True,
        socketcan_errors=True,
    ),
    "canalystii": DriverFacts(
        CanalystBackend,
        obeys_bitrate=True,
        default_bitrate=500_000,  # it does not open without one
        bitrates=_kbits(5, 10, 20, 40, 50, 80, 100, 125, 200, 250, 400, 500, 800, 1000),
        clock=8_000_000,
        fd=False,
        send_timeout=None,  # with one, it waits for an empty queue
        queue_full=(_LIBUSB_TIMEOUT,),
        blind_queue=64,
        stuck_at=State.ERROR_PASSIVE,
        stamps=True,
    ),
    "slcan": DriverFacts(
        SlcanBackend,
        passive={"listen_only": True},
        obeys_bitrate=True,
        bitrates=_kbits(10, 20, 50, 83.3, 100, 125, 250, 500, 750, 1000),  # a CANable ignores a raw timing
        fd=True,
        blind_queue=8,
    ),
    "seeedstudio": DriverFacts(
        SeeedBackend,
        passive={"operation_mode": "silent"},
        obeys_bitrate=True,
        default_bitrate=500_000,
        bitrates=_kbits(5, 10, 20, 50, 100, 125, 200, 250, 400, 500, 800, 1000),
        fd=False,
        ready_after=0.12,
        pads_remote=True,  # the adapter's format has them, and python-can leaves them out
        blind_queue=1,
        may_send_once=True,  # sources disagree on what the adapter's byte for this means
    ),
    "canproof": DriverFacts(
        CanproofBackend,
        passive={"operation_mode": "silent"},
        obeys_bitrate=True,
        may_send_once=True,
    ),
}
