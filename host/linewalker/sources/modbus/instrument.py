"""Another maker's Modbus instrument, as a source."""

import struct

from linewalker.site.sources import NUMBER_TYPES, Instrument, Register
from linewalker.sources.modbus.bus import (
    HOLDING,
    INPUT,
    Bus,
    NoReply,
    ReadShape,
    Refused,
    WrongSize,
)
from linewalker.sources.source import Reading, no_reading, reading

TRIES = 4
_ENRON = range(5000, 8000)  # the addresses at which its registers have 32 bits


class ModbusSource:
    def __init__(self, instrument: Instrument, bus: Bus) -> None:
        self.link = bus
        self.title = f"instrument {instrument.name}"
        self.addresses = [f"{r.table} register {r.address}" for r in instrument.read]
        self._instrument = instrument
        self._unanswered: set[int] = set()  # points, at the last visit
        self._first = 0
        self._tried_wide: set[int] = set()
        bus.set_pause(instrument.unit, instrument.pause)

    def read(self, tries: int = TRIES) -> list[Reading]:
        """Some instruments meet a wrong address with silence, which must not cost the others."""
        registers, losses = self._instrument.read, 0
        readings: dict[int, Reading] = {}
        for i in (*range(self._first, len(registers)), *range(self._first)):
            try:
                words = self.words(registers[i], 1 if i in self._unanswered else tries)
                readings[i] = decode(registers[i], words)
            except Refused as refusal:
                readings[i] = no_reading(f"is refused with {refusal.exception}")
            except NoReply:
                if not readings:
                    self._first = (i + 1) % len(registers)
                    raise
                losses += i not in self._unanswered
                self._unanswered.add(i)
                if losses > 1:  # it has probably gone, and the bus has others to serve
                    raise
                readings[i] = no_reading("gets no answer")
                continue
            self._unanswered.discard(i)
            tries = TRIES
        return [readings[i] for i in range(len(registers))]

    def words(self, register: Register, tries: int = TRIES) -> list[int]:
        function = INPUT if register.table == "input" else HOLDING
        shape = ReadShape(function, struct.calcsize(">" + NUMBER_TYPES[register.type]) // 2)
        address, wide = register.address, self.link.wide_addresses(self._instrument.unit)
        if shape.words == 1:
            wide.discard(address)
        elif self._instrument.enron:
            wide.add(address)
        try:
            return self._read(address, shape, tries)
        except Refused as refusal:
            doubled = isinstance(refusal, WrongSize) and refusal.size == 4 * shape.words
            # Twice the registers that are meant may also run past the end of the device's table.
            untried = address in _ENRON and address not in self._tried_wide
            if shape.words == 1 or address in wide or not (doubled or untried):
                raise
            wide.add(address)
            self._tried_wide.add(address)
            try:
                return self._read(address, shape, tries)
            except Refused:
                wide.discard(address)
                raise refusal from None

    def _read(self, address: int, shape: ReadShape, tries: int) -> list[int]:
        try:
            return self.link.read_exactly(self._instrument.unit, address, shape)
        except (NoReply, Refused) as failure:
            if tries <= 1 or isinstance(failure, WrongSize):
                raise
        return self._read(address, shape, tries - 1)


def decode(register: Register, words: list[int]) -> Reading:
    """In `order`, A is the most significant byte."""
    if register.order in ("CDAB", "DCBA"):
        words = words[::-1]
    endian = "<" if register.order in ("BADC", "DCBA") else ">"
    data = struct.pack(f"{endian}{len(words)}H", *words)
    # Manuals give such a code as bits, whatever the type.
    if (bits := int.from_bytes(data, "big")) in (c for c in register.no_value if type(c) is int):
        return no_reading(f"gives 0x{bits:X}, its code for no value")
    return reading(register, struct.unpack(">" + NUMBER_TYPES[register.type], data)[0])
