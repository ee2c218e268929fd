"""The CAN315's sockets and both gateways against plain sockets, pymodbus and mbpoll."""

import os
import re
import socket
import subprocess
import time

import pytest
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from analyzer.emulator import Emulator
from analyzer.links.network import address_of
from dissectors import Frame
from tests.bench import check, emulate, modbus_server, on, slcan
from tests.support import require_tool

DEVICES = [
    pytest.param("can316", marks=pytest.mark.skipif(os.name != "posix", reason="needs ptys")),
    "can315",
]
TABLE = """direction,frame ID,data length,send rules,periodic time,data size,offset,register address
send,301,4,1,20,DWORD,0,10
receive,401,,,,WORD,1,20
"""


def test_a_plain_socket_client_sees_the_58_byte_split():
    with Emulator("can315", {"fd": True}) as unit, slcan(unit) as bus:
        assert address_of(unit.host)[0] == "127.0.0.1"
        with socket.create_connection(address_of(unit.host)) as client:
            client.sendall(bytes(range(58)))
            pieces = [bytes(bus.recv(5).data) for _ in range(3)]
    assert ([len(piece) for piece in pieces], b"".join(pieces)) == ([48, 8, 2], bytes(range(58)))


@pytest.mark.parametrize("mode", ["tcp-server", "tcp-client", "udp-server", "udp-client"])
def test_check_against_each_socket_mode_in_another_process(tmp_path, mode):
    with emulate("can315", "--set", f"socket_a={mode}") as (ports, _):
        only = ["--only=*lengths-to-*", "--only=socket"]
        done, report = check(tmp_path, "can315", *on(ports), *only)
    assert done.returncode == 0, done.stdout + done.stderr
    assert report["counts"]["pass"] >= 3


def test_timers_follow_an_injected_clock():
    now = [0.0]
    with (
        Emulator(
            "can315",
            {"heartbeat": "can", "heartbeat_data": "01", "heartbeat_time": 3000},
            clock=lambda: now[0],
        ) as unit,
        slcan(unit) as bus,
    ):
        assert bus.recv(0.1) is None
        now[0] = 3001
        assert Frame.from_message(bus.recv(5)) == Frame(1, b"\x01")


def wait_for(bus, text):
    end = time.monotonic() + 10
    while time.monotonic() < end:
        if (message := bus.recv(1)) and Frame.from_message(message) == Frame.parse(text):
            return True
    return False


@pytest.mark.parametrize("device", DEVICES)
def test_pymodbus_reads_and_writes_the_slave(device):
    with (
        Emulator(device, {"gateway": "slave", "gateway_address": 9, "gateway_table": TABLE}) as unit,
        slcan(unit) as bus,
    ):
        host, port = address_of(unit.host) if unit.at else (None, None)
        with (
            ModbusTcpClient(host, port=port)
            if unit.at
            else ModbusSerialClient(unit.host, baudrate=115200) as client
        ):
            bus.send(Frame.parse("401#00BEEF").to_message())
            assert not client.write_registers(10, [0x1122, 0x3344], device_id=9).isError()
            assert wait_for(bus, "301#11223344")
            assert client.read_holding_registers(20, device_id=9).registers == [0xBEEF]
            assert client.read_holding_registers(2400, device_id=9).exception_code == 2


@pytest.mark.parametrize("device", DEVICES)
def test_mbpoll_reads_and_writes_the_slave(device):
    with Emulator(device, {"gateway": "slave"}) as unit:
        host, port = address_of(unit.host) if unit.at else (unit.host, None)
        line = ["-m", "tcp", "-p", str(port)] if port else ["-m", "rtu", "-b", "115200", "-P", "none"]
        mbpoll = [require_tool("mbpoll"), *line, "-0", "-1", "-o", "5"]
        subprocess.run([*mbpoll, "-r", "2397", host, "11", "22"], check=True, capture_output=True)
        subprocess.run([*mbpoll, "-r", "2399", host, "33"], check=True, capture_output=True)
        output = subprocess.check_output([*mbpoll, "-r", "2397", "-c", "3", host], text=True)
    assert re.findall(r"\[(\d+)\]:\s+(\d+)", output) == [("2397", "11"), ("2398", "22"), ("2399", "33")]


@pytest.mark.parametrize("device", DEVICES)
def test_the_master_polls_and_writes_a_pymodbus_server(device):
    table = TABLE + "send,302,2,1,20,WORD,0,20\n"
    settings = {"gateway": "master", "gateway_table": table} | (
        {"socket_a": "tcp-client"} if device == "can315" else {}
    )
    registers = SimDevice(1, [SimData(0, values=list(range(100)), datatype=DataType.REGISTERS)])
    with Emulator(device, settings) as unit, slcan(unit) as bus:

        def server():
            if unit.at:
                return ModbusTcpServer(registers, address=address_of(unit.host))
            return ModbusSerialServer(registers, port=unit.host, baudrate=115200)

        with modbus_server(server):
            assert wait_for(bus, "301#000A000B")
            bus.send(Frame.parse("401#00BEEF").to_message())
            assert wait_for(bus, "302#BEEF")
