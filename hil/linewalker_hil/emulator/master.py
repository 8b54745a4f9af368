"""A Modbus master inside the emulation, which asks again the moment that it has an answer."""

import struct
from collections.abc import Callable, Sequence
from typing import Any

from linewalker.sources.modbus.frames import sealed
from linewalker_hil.emulator.lines import Rs485

_TIMEOUT_NS = 100e6


class EagerMaster:
    """It goes round `reads`, each an address and a count, and keeps every reply's words."""

    def __init__(self, mcu: Any, line: Rs485, unit: int, reads: Sequence[tuple[int, int]]) -> None:
        self.answered = self.unanswered = 0
        self.words: dict[int, list[tuple[int, ...]]] = {address: [] for address, _ in reads}
        self._line, self._unit, self._reads = line, unit, reads
        self._timeout = mcu.clock.create_alarm(self._give_up)
        self._clock, self._end_ns = mcu.clock, 0.0

    def start_when(self, is_ready: Callable[[], object], seconds: float) -> None:
        """It asks for so long, and waits for its last reply."""
        if not is_ready():
            self._clock.create_alarm(lambda: self.start_when(is_ready, seconds)).schedule(5e6)
            return
        self._line.listener, self._end_ns = self._hear, self._clock.nanos + 1e9 * seconds
        self._ask()

    def _ask(self) -> None:
        if self._clock.nanos >= self._end_ns:
            self._timeout.cancel()
            return
        self._read = self._reads[(self.answered + self.unanswered) % len(self._reads)]
        self._reply = b""
        self._line.write(sealed(struct.pack(">BBHH", self._unit, 4, *self._read)))
        self._timeout.schedule(_TIMEOUT_NS + 300 * self._line.character_ns())

    def _give_up(self) -> None:
        self.unanswered += 1
        self._ask()

    def _hear(self, data: bytes) -> None:
        self._reply += data
        address, count = self._read
        if len(self._reply) == 5 + 2 * count and self._reply == sealed(self._reply[:-2]):
            self.words[address].append(struct.unpack_from(f">{count}H", self._reply, 3))
            self.answered += 1
            self._ask()
