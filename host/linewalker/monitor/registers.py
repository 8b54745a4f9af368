"""The station's results as read-only Modbus TCP registers. docs/interfaces.md has the map."""

import asyncio
import math
import struct
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.pdu import ExceptionResponse, ModbusPDU
from pymodbus.pdu.register_message import ReadHoldingRegistersRequest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from linewalker.base.errors import InputError
from linewalker.monitor import view
from linewalker.monitor.station import Station
from linewalker.sources.modbus.bus import HOLDING, INPUT

MAP_VERSION = 1
SUMMARY_WORDS = 32
STATUSES_AT = 1000
VALUES_AT = 2000


def summary(station: Station, state: dict[str, Any]) -> list[int]:
    opened = [event for event in state["events"] if event["end_s"] is None]
    leaks = [event for event in opened if event["kind"] == "leak"]
    leak = leaks[-1] if leaks else {}
    pipes, alarms = station.site.system.pipe_names, view.own_alarms(state)
    words = [
        MAP_VERSION,
        int(station.turned),
        state["cover"]["blind"],
        len(leaks),
        sum(event["kind"] == "contamination" for event in opened),
        sum(event["kind"] == "sensor" for event in opened),
        sum(alarm["active"] for alarm in alarms),
        sum(alarm["state"] in ("unacknowledged", "returned") for alarm in alarms),
        sum(unit["state"] != "good" for unit in state["units"]),
        bool(state["store_failure"]),
        sum(unit["dropped_events"] for unit in state["units"]),
        pipes.index(leak["where"]) + 1 if leak.get("where") in pipes else 0,
    ]
    for key in ("rate_kg_s", "position_m", "position_sd_m"):
        words += _float32(leak.get(key))
    words += [
        sum(event["kind"] == "blockage" for event in opened),
        sum(bool(event["rupture"]) for event in leaks),
        sum(trip["tripped"] for trip in state["trips"]),
        0,
        *_float32(leak.get("rate_share")),
    ]
    return [int(word) & 0xFFFF for word in words] + [0] * (SUMMARY_WORDS - len(words))


def _float32(number: float | None) -> tuple[int, ...]:
    fits = number is not None and abs(number) < 3e38
    return struct.unpack(">HH", struct.pack(">f", number if fits else math.nan))


class _Refusal(ReadHoldingRegistersRequest):
    """It takes the place of a request of another function."""

    async def datastore_update(self, context: Any, device_id: int) -> ModbusPDU:
        return ExceptionResponse(self.function_code, ExcCodes.ILLEGAL_FUNCTION)


def _only_reads(sending: bool, pdu: ModbusPDU) -> ModbusPDU:
    """pymodbus answers some functions itself, without asking the device, and makes data up."""
    if sending or pdu.function_code in (HOLDING, INPUT):
        return pdu
    refusal = _Refusal(dev_id=pdu.dev_id, transaction_id=pdu.transaction_id)
    refusal.function_code = pdu.function_code
    return refusal


def _device(unit: int, station: Station) -> SimDevice:
    async def refresh(
        function: int, start: int, address: int, count: int, words: list[int], written: Any
    ) -> ExcCodes | None:
        with station.lock:
            state = view.state(station)
        for at, area in (
            (0, summary(station, state)),
            (STATUSES_AT, [view.STATUSES.index(c["status"]) for c in state["channels"]]),
            (VALUES_AT, [word for c in state["channels"] for word in _float32(c["value"])]),
        ):
            words[at : at + len(area)] = area
        return None

    channels = len(station.site.channels)
    areas = ((0, SUMMARY_WORDS), (STATUSES_AT, channels), (VALUES_AT, 2 * channels))
    data = [
        SimData(at, count=count, datatype=DataType.REGISTERS, readonly=True) for at, count in areas
    ]
    return SimDevice(unit, data, action=refresh)


@contextmanager
def serving_registers(stations: Mapping[int, Station], address: tuple[str, int]) -> Iterator[int]:
    """Gives the port that it listens on. `stations` are by unit; unit 0 answers for any."""

    async def start() -> Any:
        devices = [_device(unit, station) for unit, station in stations.items()]
        server = ModbusTcpServer(devices, address=address, trace_pdu=_only_reads)
        await server.serve_forever(background=True)
        return server

    loop = asyncio.new_event_loop()
    try:
        server = loop.run_until_complete(start())
    except RuntimeError:
        loop.close()
        cause = f"cannot listen on {address[0]}:{address[1]}; is the port taken?"
        raise InputError(None, "--modbus", cause) from None
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        yield server.transport.sockets[0].getsockname()[1]
    finally:
        asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
