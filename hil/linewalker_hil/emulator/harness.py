"""Wires an emulated Pico as a site says: transducers, converter and RS-485 link."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from linewalker.nodes.converter import Codes
from linewalker.nodes.wiring import Wired
from linewalker_core.codes import BOTTOM, TOP
from linewalker_hil.emulator.converters import MODELS
from linewalker_hil.emulator.lines import Rs485
from linewalker_hil.emulator.pico import Pico


class Harness:
    """Each conversion takes the next frame played; when there is none, the next of `background`.

    `gate` is a pin that is high while frames are waiting; with it, PIO converts only then.
    """

    def __init__(self, pico: Pico, wired: Wired, gate: int | None = None) -> None:
        self._wired = wired
        self._inputs = 8 * (max((i.number for i in wired.inputs), default=0) // 8 + 1)
        self.waiting: deque[Sequence[float]] = deque()
        self.background = self.volts(np.zeros((1, len(wired.design.channels)), np.uint16))
        self.conversions = 0
        self._gate = None if gate is None else pico.mcu.gpio[gate]
        self.meddle: Callable[[Sequence[float]], Sequence[float]] = lambda frame: frame
        self.trip_pin: Any = pico.mcu.gpio[wired.pins["trip"]] if "trip" in wired.pins else None
        self._pico, self.clock = pico, pico.mcu.clock
        pico.call(self._attach)
        self.port = pico.open_port(self.link)

    def _attach(self) -> None:
        wiring, mcu = self._wired.plan["wiring"], self._pico.mcu
        self.link = Rs485(mcu, wiring["uart"])
        self.converter: Any = None
        if self._wired.inputs:
            self.converter = MODELS[wiring["adc"]](mcu, self._wired, self._next)
            if self._gate:
                self.converter.has_frame = lambda: bool(self.waiting)

    def is_tripped(self) -> bool:
        return bool(self.trip_pin.value != 1)

    def volts(self, codes: Codes) -> list[list[float]]:
        """What transducers would put on the converter's inputs, for each frame."""
        volts = np.zeros((len(codes), self._inputs))
        for wired in self._wired.inputs:
            low, high = wired.volts
            share = (codes[:, wired.channel] - BOTTOM) / (TOP - BOTTOM)
            volts[:, wired.number] = low + share * (high - low)
        return volts.tolist()

    def play(self, codes: Codes) -> None:
        self.waiting.extend(self.volts(codes))
        if gate := self._gate:
            self._pico.call(lambda: gate.set_input_value(bool(self.waiting)))

    def _next(self) -> Sequence[float]:
        self.conversions += 1
        if not self.waiting:
            return self.meddle(self.background[self.conversions % len(self.background)])
        frame = self.waiting.popleft()
        if self._gate and not self.waiting:
            self._gate.set_input_value(False)
        return self.meddle(frame)
