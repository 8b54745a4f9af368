"""No reply may be taken for another request's."""

import asyncio
import random
import socket
import struct
import threading
from collections import deque
from contextlib import closing, contextmanager, suppress

import numpy as np
import pytest
import serial
from pymodbus import ModbusException
from pymodbus.client import ModbusSerialClient
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from linewalker.base.errors import RunError
from linewalker.monitor.gather import Gatherer
from linewalker.monitor.pollers import SourcePoller
from linewalker.nodes.link import NodeLink
from linewalker.site.sources import Instrument, Register
from linewalker.sources.modbus.bus import INPUT, Bus, NoReply, ReadShape
from linewalker.sources.modbus.instrument import ModbusSource, decode
from linewalker.sources.modbus.ports import SerialPort
from linewalker_core import registers
from linewalker_hil.instrument import SimulatedInstrument
from linewalker_hil.wire import Wire
from peers import linewalker, linewalker_json
from stations import network, until, virtual_site


def polled(gatherer, now):
    for visit in (visit for scheduler in gatherer.schedulers for visit in scheduler.visit_all()):
        gatherer.take(visit)
    return gatherer.aligner.take(now)


METER = Instrument(
    name="meter", unit=9, read=[{"channel": "a", "address": 0}, {"channel": "b", "address": 10}]
)
TIMEOUT_S = 0.1


@pytest.fixture
def meter(tmp_path):
    with SimulatedInstrument(METER) as made, Wire(tmp_path / "port", {9: made.port}, 3) as wire:
        made.readings = [1.0, 2.0]
        yield made, wire


def values(poller):
    return [None if r.problem else r.value for r in poller.visit(float).readings]


def read_float(bus, address):
    words = bus.read_exactly(9, address, ReadShape(INPUT, 2))
    return struct.unpack(">f", struct.pack(">2H", *words))[0]


def test_the_wire_s_late_reply_does_fool_pymodbus(meter):
    _, wire = meter
    with ModbusSerialClient(wire.port, baudrate=115200, timeout=1, retries=0) as client:
        wire.delay_reply()
        with pytest.raises(ModbusException):
            client.read_input_registers(0, count=2, device_id=9)
        wire.release()
        wire.latency_s = 0.5
        words = client.read_input_registers(10, count=2, device_id=9).registers
    assert client.convert_from_registers(words, client.DATATYPE.FLOAT32) == 1.0


@pytest.mark.parametrize("requests_between", range(4))
def test_an_instrument_s_late_reply_is_never_believed_whenever_it_comes(meter, requests_between):
    _, wire = meter
    with closing(SerialPort(wire.port, 115200)) as port:
        bus, exchange = Bus(port, TIMEOUT_S), port.exchange
        wire.delay_reply()
        with pytest.raises(NoReply):
            read_float(bus, 0)

        def releasing(*arguments, **keys):
            if bus.requests == 2 + requests_between:
                until(lambda: wire.release())
            return exchange(*arguments, **keys)

        port.exchange, wire.latency_s, got = releasing, 0.01, []
        while len(got) < 3:
            with suppress(RunError):
                got.append(read_float(bus, 10))
    assert got == [2.0] * 3


def test_an_instrument_that_answers_one_request_behind_gives_no_wrong_value(meter):
    _, wire = meter
    with closing(SerialPort(wire.port, 115200)) as port:
        bus, wire.latency_s = Bus(port, TIMEOUT_S), 1.5 * TIMEOUT_S
        for address, truth in [(0, 1.0), (10, 2.0)] * 4:
            with suppress(RunError):
                assert read_float(bus, address) == truth
        wire.latency_s = 0
        poller = SourcePoller("meter", ModbusSource(METER, bus))
        until(lambda: values(poller) == [1.0, 2.0])


class LaggingInstrument:
    """A port with no clock. Replies come in order, but at random are lost, or miss their turn."""

    name = "lagging"

    def __init__(self, seed):
        self._random, self._queue, self.asked = random.Random(seed), deque(), 0

    def exchange(self, unit, request, reply_size, timeout_s, *, fresh):
        function, address, count = struct.unpack(">BHH", request)
        self.asked += 1
        reply = struct.pack(">BBHH", function, 4, address, self.asked)
        if self._random.random() > 0.1:
            exact = (function, count) == (INPUT, 2)
            self._queue.append(reply if exact else bytes([function | 0x80, 2]))
        while self._queue and self._random.random() < 0.7:
            yield unit, self._queue.popleft()


def test_no_pattern_of_lag_and_loss_gives_another_request_s_reply():
    read = 0
    for seed in range(200):
        bus = Bus(port := LaggingInstrument(seed), 0.0)
        for address in (0, 10) * 25:
            before = port.asked
            with suppress(RunError):
                echo, asked = bus.read_exactly(9, address, ReadShape(INPUT, 2))
                assert echo == address and asked > before
                read += 1
    assert read > 500


def test_an_instrument_is_read_through_corrupt_frames(meter):
    made, wire = meter
    wire.corrupt = 0.1
    with closing(SerialPort(wire.port, 115200)) as port:
        poller, read = SourcePoller("meter", ModbusSource(METER, Bus(port, TIMEOUT_S))), 0
        for i in range(15):
            made.readings = [float(i), -1.0 - i]
            readings = values(poller)
            assert all(x in (None, true) for x, true in zip(readings, made.readings, strict=False))
            read += readings == made.readings
    assert wire.corrupted > 5 and read > 7


def test_a_node_s_late_reply_of_the_same_length_is_not_taken(tmp_path):
    with virtual_site(network(), tmp_path) as plant:
        plant.step(2.0)
        node, wire = plant.site.nodes[0], plant.wire
        with NodeLink(plant.port, node, 0.5) as link:
            until(lambda: link.status().samples == 21)
            first, second = link.read(registers.BLOCKS + 7, 7), link.read(registers.BLOCKS + 14, 7)
            wire.delay_reply()
            assert link.read(registers.BLOCKS + 7, 7) == first != second
            for _ in range(20):
                assert link.read(registers.BLOCKS + 14, 7) == second
            assert wire.release()
            wire.latency_s = 0.05
            assert link.read(registers.BLOCKS + 14, 7) == second


@pytest.mark.parametrize(
    ("order", "words"),
    [("ABCD", "42F1 20C5"), ("CDAB", "20C5 42F1"), ("BADC", "F142 C520"), ("DCBA", "C520 F142")],
)
def test_byte_orders(order, words):
    register = Register(channel="a", address=0, order=order)
    assert decode(register, [int(word, 16) for word in words.split()]).value == pytest.approx(
        120.564
    )


@contextmanager
def gateway(devices):
    async def start():
        server = ModbusTcpServer(devices, address=("127.0.0.1", 0))
        await server.serve_forever(background=True)
        return server

    with closing(asyncio.new_event_loop()) as loop:
        server = loop.run_until_complete(start())
        thread = threading.Thread(target=loop.run_forever)
        thread.start()
        try:
            yield f"127.0.0.1:{server.transport.sockets[0].getsockname()[1]}"
        finally:
            asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result()
            loop.call_soon_threadsafe(loop.stop)
            thread.join()


def test_a_serial_bus_and_pymodbus_s_server_as_a_gateway_fill_the_same_rows(tmp_path):
    devices = [SimDevice(5, [SimData(40, values=-250, datatype=DataType.INT16)])]
    register = {"channel": "y3", "address": 40, "table": "holding", "type": "int16", "scale": 0.01}
    table = network().model_dump(by_alias=True, exclude_unset=True, include={"channels"})
    table["channel"][2].pop("node")
    table["node"] = [{"name": f"n{unit}", "unit": unit, "block": "0.1 s"} for unit in (1, 2)]
    with gateway(devices) as address:
        table["monitor"] = {
            "bus": [{"name": "far", "gateway": address}],
            "instrument": [
                {"name": "probe", "unit": 5, "bus": "far", "every": "0.5 s", "read": [register]}
            ],
        }
        site = network(**table)
        with virtual_site(site, tmp_path) as plant:
            with closing(Gatherer(site, plant.port, plant.clock)) as gatherer:
                blocks = [polled(gatherer, plant.clock())]
                for _ in range(4):
                    plant.step(0.5, gatherer)
                    blocks.append(polled(gatherer, plant.clock()))
            assert len(gatherer.schedulers) == 2
    values = np.vstack([block.trusted() for block in blocks])
    assert len(values) == 21 and np.isfinite(values).all()
    assert values[:, 2] == pytest.approx(-2.5e-3)


def test_a_node_is_read_through_a_socket_url(tmp_path):
    def relay():
        with server.accept()[0] as client, serial.Serial(plant.port, timeout=10) as port:
            port.write(client.recv(8))
            head = port.read(3)
            client.sendall(head + port.read(head[2] + 2))
            client.recv(1)

    with (
        virtual_site(network(), tmp_path) as plant,
        socket.create_server(("127.0.0.1", 0)) as server,
    ):
        threading.Thread(target=relay, daemon=True).start()
        url = f"socket://127.0.0.1:{server.getsockname()[1]}"
        with NodeLink(url, plant.site.nodes[1], 10) as link:
            assert link.status().site_digest == plant.site.digest()


def test_scan_tells_nodes_from_other_devices(tmp_path):
    table = network().model_dump(by_alias=True, exclude_unset=True, include={"channels"})
    table["channel"][2].pop("node")
    table["node"] = [{"name": "n1", "unit": 1}, {"name": "n2", "unit": 6}]
    read = [{"channel": "y3", "address": 0}]
    table["monitor"] = {"instrument": [{"name": "probe", "unit": 4, "read": read}]}
    with virtual_site(network(**table), tmp_path) as plant:
        found = linewalker_json("scan", "--port", plant.port, "--units", "1-8")["units"]
    assert [(unit["unit"], unit["node"]) for unit in found] == [(1, True), (4, False), (6, True)]
    done = linewalker("scan", "--port", plant.port)
    assert done.returncode == 2 and "No such file" in done.stderr
