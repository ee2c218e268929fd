"""The emulator against other people's programs."""

import os
import socket

import can
import pytest
from pymodbus.client import ModbusSerialClient
from pymodbus.server import ModbusSerialServer
from pymodbus.simulator import DataType, SimData, SimDevice

from analyzer.emulator import Emulator
from analyzer.links import open_host
from dissectors import Frame
from tests.bench import emulate, modbus_server, read_exactly, slcan

posix = pytest.mark.skipif(os.name != "posix", reason="needs ptys")


@posix
def test_python_cans_seeedstudio_driver_exchanges_frames():
    frames = [Frame.parse(text) for text in ("123#AA55AA55", "1FFFFFFF#0102030405060708", "000#", "321#R4")]
    with (
        Emulator("usbcan", {"format": "fixed"}, check_rates=True) as unit,
        slcan(unit, bitrate=250_000) as bus,
        can.Bus(unit.host, "seeedstudio", bitrate=250_000, timeout=5) as adapter,
    ):
        for frame in frames:
            adapter.send(frame.to_message())
            assert Frame.from_message(bus.recv(5)) == frame
            bus.send(frame.to_message())
            assert Frame.from_message(adapter.recv(5)) == frame


@posix
@pytest.mark.parametrize("fd", [False, True])
def test_pymodbus_talks_through_two_converters(fd):
    settings = {"mode": "modbus", "fd": fd}
    registers = SimDevice(7, [SimData(0, values=list(range(200)), datatype=DataType.REGISTERS)])
    with (
        Emulator("can316", settings) as near,
        Emulator("can316", settings, join=near.can) as far,
        modbus_server(lambda: ModbusSerialServer(registers, port=far.host, baudrate=115200)),
        ModbusSerialClient(near.host, baudrate=115200, timeout=5, retries=0) as client,
    ):
        assert client.read_holding_registers(3, count=125, device_id=7).registers == list(range(3, 128))
        assert not client.write_registers(10, [0xAA55] * 40, device_id=7).isError()
        assert client.read_holding_registers(49, count=2, device_id=7).registers == [0xAA55, 50]


def test_programs_on_the_slcan_port_hear_each_other_and_the_unit():
    with (
        Emulator("can316", {"fd": True}) as unit,
        slcan(unit) as one,
        slcan(unit) as two,
        open_host(unit.host) as host,
    ):
        one.send(Frame.parse("123##1" + "5A" * 12).to_message())
        assert read_exactly(host, 12) == b"Z" * 12
        assert two.recv(5).bitrate_switch
        host.write(bytes(58))
        assert [[bus.recv(5).dlc for _ in range(3)] for bus in (one, two)] == [[48, 8, 2]] * 2


def test_bad_slcan_lines_get_a_bell_and_do_no_harm():
    with Emulator("can316") as unit, open_host(unit.host) as host:
        address = unit.can.rpartition("/")[2].split(":")
        with socket.create_connection((address[0], int(address[1])), 5) as raw:
            raw.sendall(b"t8001FF\rt1239" + b"00" * 12 + b"\r\xff" + b"x" * 5000 + b"\rt123142\r")
            assert read_exactly(host, 1) == b"B"
            assert raw.recv(1) == b"\a"


@posix
def test_emulate_ends_quietly_when_terminated():
    with emulate("usbcan") as (ports, process):
        assert ports["can"].startswith("slcan:")
        process.terminate()
        assert process.wait(10) == 0
