"""What the boards with a real chip share. Samples are paced by deadline, unless a timer can."""

import time

import machine

from linewalker_core import registers
from linewalker_core.batches import BATCH, LONGEST_BATCH_US, PACED_BATCH, TRIP_BATCH
from linewalker_core.memory import DUE
from linewalker_core.native import Any, const, micropython
from linewalker_node.boards.converters import KINDS, NoConverter
from linewalker_node.boards.ports import UartPort
from linewalker_node.boards.usb import UsbPort
from linewalker_node.rtu import TICKS_MASK, ticks_after
from linewalker_node.sampler import Sampler

WATCHDOG_MS = const(8000)
_TRIP_WATCHDOG_MS = const(1000)  # as a main loop that hangs leaves a trip's output high
_USB_BAUD = const(115200)


class ChipBoard:
    sampler: Any
    _transducers: Any
    _engine: Any
    _source: Any
    _kernel: Any
    _trip_pin: Any = None
    usb_byte_us = 0  # the least time that a byte may take on the REPL's port

    def __init__(self) -> None:
        self.now_us = time.ticks_us  # type: ignore[attr-defined]
        self.set_watchdog(WATCHDOG_MS)
        self._uarts: list[UartPort] = []  # whose buses the main loop may have to release
        self.stop()

    def set_watchdog(self, timeout_ms: int) -> None:
        self.feed_watchdog = machine.WDT(timeout=timeout_ms).feed

    def open_links(self, plan: dict[str, Any] | None) -> list[tuple[Any, int]]:
        links: list[tuple[Any, int]] = [(UsbPort(self.usb_byte_us), _USB_BAUD)]
        if plan and "wiring" in plan:
            links.append(
                (self.open_uart(plan["link"], plan["wiring"]["uart"]), plan["link"]["baud"])
            )
        return links

    def open_uart(self, link: dict[str, Any], pins: Any) -> UartPort:
        self._uarts.append(self.new_uart(link, pins))
        return self._uarts[-1]

    def new_uart(self, link: dict[str, Any], pins: Any) -> UartPort:
        return UartPort(link, pins)

    def open_converter(self, wiring: dict[str, Any], period_us: int) -> tuple[Any, Any]:
        """A converter, and the source of its conversions."""
        from linewalker_node.software_source import SoftwareSource

        inputs = [row[1] for row in wiring["inputs"]]
        converter = KINDS[wiring["adc"]](wiring, inputs) if inputs else NoConverter()
        return converter, SoftwareSource(converter, period_us, self.now_us)

    def start(self, plan: dict[str, Any], node: Any) -> None:
        wiring, ring = plan["wiring"], node.pipeline.ring
        self._engine = node.pipeline.detector and node.pipeline.detector.engine
        self._in_steps, self._width = self._kernel_in_steps, ring.channels
        self._oversample, self._sample_us = ring.oversample, plan["period_us"]
        self._period_us = plan["period_us"] // ring.oversample
        converter, self._source = self.open_converter(wiring, self._period_us)
        self.sampler = Sampler(wiring, converter, self._source, ring, node.status)
        self.collect: Any = self.sampler.collect
        if bus := wiring.get("bus"):
            from linewalker_node.transducers import Transducers

            port = self.open_uart(bus, bus["uart"])
            self._transducers = Transducers(port, bus, self.sampler.frame, node.health.ages_ms)
        if "trip" in wiring:
            self._trip_pin = machine.Pin(wiring["trip"], machine.Pin.OUT, value=0)
            node.pipeline.trip.output = self._trip_pin
        self._waiting = True

    def stop(self) -> None:
        if self._trip_pin:
            self._trip_pin(0)
            self._trip_pin = None
            self.set_watchdog(WATCHDOG_MS)
        self.sampler = self._transducers = self._engine = self._source = self._kernel = None
        self._waiting = self._paced = self.supervised = False
        self._due_us, self.collect = 0, lambda most: 0
        while self._uarts:
            self._uarts.pop().close()
        self.batch, self.batch_us, self._clock = BATCH, 0, registers.CLOCK_NONE

    def start_clock(self, source: Any, period_us: int) -> int:
        """Have conversions taken without the main loop, if this chip can. Returns a CLOCK_."""
        return registers.CLOCK_MAIN_LOOP

    def _begin(self) -> None:
        self._waiting, self.supervised = False, True
        self._clock = self.start_clock(self._source, self._period_us)
        self._paced = self._clock == registers.CLOCK_MAIN_LOOP
        if self._trip_pin:
            self.batch = TRIP_BATCH
            self.set_watchdog(_TRIP_WATCHDOG_MS)
        if self._paced:
            self.batch = PACED_BATCH
            if self._engine:
                self._kernel, self._engine.kernel = self._engine.kernel, self._in_steps
        # A little short of a full batch, as the main loop is never quite on time.
        full_us = min(self._sample_us, LONGEST_BATCH_US) * (self.batch - 1 - self.batch // 20)
        slots_us = self._source.length * min(self._period_us, LONGEST_BATCH_US)
        self.batch_us = min(full_us, slots_us // 3, LONGEST_BATCH_US)
        self._due_us = self.now_us()

    def has_failed(self) -> int:
        return self.sampler.dead if self.sampler else 0

    def waiting(self) -> int:
        return self._source.waiting() // self._oversample if self.sampler else 0

    def describe(self, words: Any) -> None:
        words[registers.SAMPLING_CLOCK] = self._clock
        if self.sampler:
            words[registers.SAMPLING_JITTER_US] = min(self._source.jitter_us(), 0xFFFF)
            words[registers.SAMPLING_CONVERSION_US] = min(self._source.conversion_us(), 0xFFFF)

    @micropython.native
    def idle(self, sleep_ms: int) -> bool:
        transducers = self._transducers
        if transducers is not None and transducers.poll(self.now_us()):
            sleep_ms = 0
        # Sampling waits until each transducer has been asked once, or all would start as stale.
        if self._waiting and (not transducers or transducers.ready):
            self._begin()
        self.tend()
        if sleep_ms and not self._paced:
            machine.idle()  # for a millisecond at most
        return True

    @micropython.native
    def tend(self) -> None:
        if self._paced:
            late_us = (self.now_us() - self._due_us) & TICKS_MASK
            if late_us <= TICKS_MASK >> 1:
                missed = late_us // self._period_us
                if missed:
                    self._source.skip(missed)
                self._source.sample(None)
                self._due_us = ticks_after(self._due_us, (missed + 1) * self._period_us)
        for uart in self._uarts:
            if uart.urgent:
                uart.release()

    @micropython.native
    def _kernel_in_steps(self, memory: Any, codes: Any, at: int, count: int) -> int:
        done = 0
        self.tend()
        while done < count:
            done += self._kernel(memory, codes, at + done * self._width, 1)
            self.tend()
            if memory[DUE]:
                break
        return done

    def release_watchdog(self) -> None:
        raise NotImplementedError
