"""An emulated RP2040 as a target: samples enter at its converter, and Modbus is on its UART."""

import time
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from linewalker.base.errors import RunError
from linewalker.nodes.converter import Codes
from linewalker.nodes.design import NodeDesign
from linewalker.nodes.flash import bundle_for
from linewalker.nodes.repl import Repl
from linewalker.nodes.wiring import LOOP, wire
from linewalker.site.file import Site
from linewalker_hil.emulator.harness import Harness
from linewalker_hil.emulator.pico import Pico
from linewalker_hil.emulator.preload import FOLDER, preload

_GATE = 24  # a Pico has no header pin for it, so no site uses it
_START_S = 600
_START = f"""
import machine, micropython
from linewalker_node.boards.rp2 import Board
from linewalker_node.node import serve
class Gated(Board):
    def start_clock(self, source, period_us):
        self.supervised = False
        if hasattr(source, "sample"):
            gate, sample = machine.Pin({_GATE}, machine.Pin.IN), source.sample
            source.sample = lambda timer: gate() and sample(timer)
        return super().start_clock(source, period_us)
micropython.kbd_intr(-1)
print(end="!")
serve(Gated(), "{FOLDER}")
"""


def _all_analogue(site: Site) -> Site:
    """Demands and Modbus transducers become loops, so that every value has its exact sample."""
    loop = {"modbus": None, "signal": LOOP}
    channels = [
        c.model_copy(update=loop) if c.modbus or c.is_commanded else c for c in site.channels
    ]
    return site.model_copy(update={"channels": channels})


class EmulatedBoard:
    """Its timer runs freely, but takes no sample while none is waiting; so runs are repeatable."""

    def __init__(self, image: Path, site: Site, design: NodeDesign) -> None:
        wired = wire(_all_analogue(site), design, "rp2040")
        plan = wired.plan
        self._period_s = plan["period_us"] / plan["oversample"] / 1e6
        with ExitStack() as stack:
            self.pico = pico = stack.enter_context(Pico(image))
            self.harness = Harness(pico, wired, _GATE)
            self.port = self.harness.port
            with Repl(pico.usb_port) as repl:
                preload(pico, repl, bundle_for(repl.identify(), plan))
                repl.start(_START)
                said = repl.read_until(b"!", _START_S)
            if not said.endswith(b"!"):
                raise RunError(f"the firmware does not start: {said.decode(errors='replace')}")
            while not pico.mcu.uart[wired.plan["wiring"]["uart"][0]].enabled:
                pico.run_for(0.01)
                if pico.now_s > _START_S:
                    raise RunError("the firmware does not open its UART")
            pico.run_for(0.05)
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def send(self, codes: Codes) -> None:
        """Returns once the converter has taken them."""
        self.harness.play(codes)
        end_s = self.pico.now_s + 2 * self._period_s * len(self.harness.waiting) + 1
        self.pico.hurried = True
        try:
            while self.harness.waiting:
                self.check()
                if self.pico.now_s > end_s:
                    raise RunError("the emulated node has stopped taking samples")
                time.sleep(0.01)
        finally:
            self.pico.hurried = False

    def is_tripped(self) -> bool:
        return self.harness.is_tripped()

    def check(self) -> None:
        self.pico.check()
