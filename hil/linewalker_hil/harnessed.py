"""A virtual site that suffers its scenario's link faults."""

from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

from linewalker.monitor.buses import Unit
from linewalker.monitor.gather import Gatherer
from linewalker.nodes.design import NodeDesign
from linewalker.nodes.polls import character_s
from linewalker.site.file import Site
from linewalker_hil.scenario import Fault, Scenario
from linewalker_hil.virtual import VirtualSite
from linewalker_hil.virtual_node import NodeBoard


class HarnessedSite(VirtualSite):
    def __init__(
        self,
        site: Site,
        scenario: Scenario,
        link: Path,
        seed: int = 0,
        board: NodeBoard | None = None,
        designs: list[NodeDesign] | None = None,
    ) -> None:
        # A crystal's error is the node's own, and needs no faulty wire.
        self.link_faults = [f for f in scenario.link_faults(site) if f.fault != "clock"]
        self._restarts = [fault for fault in self.link_faults if fault.fault == "restart"]
        self._unplugged = False
        self._dead: set[str | None] = set()
        faulty = bool(self.link_faults)
        super().__init__(site, scenario, link, seed, faulty=faulty, designs=designs, board=board)

    def disturb(self) -> None:
        """Put the link into the state that the scenario gives it at the plant's time."""
        if not self.link_faults:
            return
        assert self.wire
        wire, now_s = self.wire, self.clock() + self.simulation.period_s / 2
        for fault in [fault for fault in self._restarts if fault.start <= now_s]:
            self._restarts.remove(fault)
            self.restart(str(fault.node))

        def present(name: str) -> list[Fault]:
            begun = (f for f in self.link_faults if f.fault == name and f.start <= now_s)
            return [fault for fault in begun if fault.end is None or now_s < fault.end]

        def size(name: str) -> float:
            return max((fault.link_size for fault in present(name)), default=0.0)

        wire.corrupt, wire.latency_s, wire.jitter_s = size("corrupt"), size("late"), size("jitter")
        wire.byte_s = max(map(character_s, self.site.nodes)) if present("paced") else 0.0
        self._dead = {fault.node for fault in present("dead")}
        units: list[Unit] = [*self.site.nodes, *self.site.monitor.instruments]
        wire.dead = {unit.unit for unit in units if unit.name in self._dead}
        if bool(present("unplugged")) != self._unplugged:
            self._unplugged = not self._unplugged
            (wire.unplug if self._unplugged else wire.replug)()

    def reaches(self, name: str) -> bool:
        return not (self._unplugged or name in self._dead)

    def step(self, seconds: float, gatherer: Gatherer | None = None) -> None:
        """Noise and delay are for the host's polls, not for our wait until the nodes catch up."""
        with self.wire.sound() if self.wire else nullcontext():
            super().step(seconds, gatherer)

    def run(self, stopped: Callable[[], bool]) -> None:
        def disturb_unless_stopped() -> bool:
            self.disturb()
            return stopped()

        super().run(disturb_unless_stopped)
