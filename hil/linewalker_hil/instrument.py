"""A simulated Modbus RTU instrument, as strict as they come: it answers only exact reads."""

import os
import select
import struct
import threading
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress

from linewalker.site.sources import NUMBER_TYPES, Instrument, Register
from linewalker.sources.modbus.bus import HOLDING, INPUT
from linewalker.sources.modbus.frames import is_intact, sealed
from linewalker_hil.terminal import open_pty

_REQUEST_BYTES = 8
_ILLEGAL_ADDRESS, _DEVICE_FAILURE = 2, 4


class SimulatedInstrument(AbstractContextManager["SimulatedInstrument"]):
    """`port` is the path of its serial port; set `readings`, in its channels' own units."""

    def __init__(self, instrument: Instrument) -> None:
        self.readings: Sequence[float] = [float("nan")] * len(instrument.read)
        self._instrument = instrument
        self._near, self._far = open_pty()
        self.port = os.ttyname(self._far)
        self._stopped = False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def __exit__(self, *_: object) -> None:
        self._stopped = True
        self._thread.join()
        os.close(self._near)
        os.close(self._far)

    def _run(self) -> None:
        heard = b""
        while not self._stopped:
            if select.select([self._near], [], [], 0.1)[0]:
                for byte in os.read(self._near, 4096):
                    heard = (heard + bytes([byte]))[-_REQUEST_BYTES:]
                    intact = len(heard) == _REQUEST_BYTES and is_intact(heard)
                    if intact and heard[0] == self._instrument.unit:
                        reply = heard[:1] + self._answer(*struct.unpack(">BHH", heard[1:6]))
                        with suppress(BlockingIOError):
                            os.write(self._near, sealed(reply))

    def _answer(self, function: int, address: int, count: int) -> bytes:
        for register, reading in zip(self._instrument.read, self.readings, strict=True):
            own = INPUT if register.table == "input" else HOLDING
            size = struct.calcsize(">" + NUMBER_TYPES[register.type])
            if (function, address, 2 * count) == (own, register.address, size):
                try:
                    return bytes([function, size]) + _encode(register, reading)
                except (ValueError, OverflowError, struct.error):
                    return bytes([function | 0x80, _DEVICE_FAILURE])
        return bytes([function | 0x80, _ILLEGAL_ADDRESS])


def _encode(register: Register, reading: float) -> bytes:
    number = (reading - register.offset) / register.scale
    number = number if register.type.startswith("float") else round(number)
    data = struct.pack(">" + NUMBER_TYPES[register.type], number)
    words = [data[at : at + 2] for at in range(0, len(data), 2)]
    words = words[::-1] if register.order in ("CDAB", "DCBA") else words
    return b"".join(word[::-1] if register.order in ("BADC", "DCBA") else word for word in words)
