"""A whole site, simulated: its plant, and every node and instrument on one serial port."""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Self

from linewalker.base.errors import RunError
from linewalker.base.samples import Block
from linewalker.kinds.table import design_nodes
from linewalker.monitor.buses import require_distinct
from linewalker.monitor.gather import Gatherer
from linewalker.nodes.design import NodeDesign
from linewalker.nodes.link import NodeLink
from linewalker.site.file import Site
from linewalker_core.registers import BLOCK_SLOTS, COMMAND_RESET_TRIP
from linewalker_hil.instrument import SimulatedInstrument
from linewalker_hil.rig import STALL_S, lock_step
from linewalker_hil.scenario import Scenario
from linewalker_hil.simulation import Simulation
from linewalker_hil.virtual_node import NodeBoard, VirtualNode, conversion_us
from linewalker_hil.wire import PortLink, Wire

_SLICE_S = 0.01
_MOST_ROWS = 1000
_TRIP_STEP_S = 0.05  # in lock-step, a valve starts to shut at most so long after a trip
_VALVE_S = 0.1
_HISTORY_STEP_S = 3.0  # a trigger is to be heard of while its span is still in the nodes


class VirtualSite:
    """The port appears at `link` once all is ready, with the first sample taken.

    The plant is sampled at the nodes' rates, whatever the scenario's period. `wire` carries the
    bus and its faults; a lone node is reached directly, unless `faulty`.
    """

    def __init__(
        self,
        site: Site,
        scenario: Scenario,
        link: Path,
        seed: int = 0,
        *,
        faulty: bool = False,
        designs: list[NodeDesign] | None = None,
        board: NodeBoard | None = None,
    ) -> None:
        self.site, self.port = site, str(link)
        self.designs = designs or design_nodes(site)
        meters = site.monitor.instruments
        require_distinct(site, [*(design.node for design in self.designs), *meters])
        periods_us = [conversion_us(design) for design in self.designs]
        self._period_us = math.gcd(*periods_us or [round(m.every * 1e6) for m in meters])
        if not self._period_us:
            raise site.refusal("channel", "there is nothing to measure")
        scenario = scenario.model_copy(update={"period": self._period_us / 1e6})
        self.simulation = Simulation(site, scenario, seed)
        self.runtime = "none"
        self.wire: Wire | None = None
        self._rows = 0
        self._nodes: dict[str, VirtualNode] = {}
        drifts = {f.node: f.link_size for f in scenario.link_faults(site) if f.fault == "clock"}
        # A trip can be reset only once its node has had a whole sample.
        armed = [design for design in self.designs if "trip" in design.plan]
        self._armed = [design.node.name for design in armed]
        rows = (math.ceil(design.plan["period_us"] / self._period_us) for design in armed)
        first = self.simulation.take(max(rows, default=1))
        with ExitStack() as stack:
            self._meters = [stack.enter_context(SimulatedInstrument(meter)) for meter in meters]
            ports = {m.unit: made.port for m, made in zip(meters, self._meters, strict=True)}
            for design in self.designs:
                name = design.node.name
                its_board = board if board and board.node == name else None
                node = VirtualNode(site, design, self._period_us, its_board, drifts.get(name, 0.0))
                self._nodes[name] = stack.enter_context(closing(node))
                ports[design.node.unit] = node.target.port
            self._hand_over(first)
            for design in self.designs:
                target = self._nodes[design.node.name].target
                with NodeLink(target.port, design.node, STALL_S / 3) as master:
                    none = design.converter.codes(first.values[:0, design.channels])
                    self.runtime = lock_step(target, master, none).runtime
                    if design.node.name in self._armed:
                        _reset_trip(master)
            if faulty or len(ports) > 1:
                self.wire = stack.enter_context(Wire(link, ports, seed))
            else:
                stack.callback(PortLink(link, *ports.values()).close)
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @contextmanager
    def _off_the_wire(self, node: VirtualNode) -> Iterator[None]:
        """A real board takes its samples on its one port, where the wire would steal replies."""
        wire = self.wire if node.board.port else None
        if wire:
            wire.attach(node.design.node.unit, os.devnull)
        yield
        if wire:
            wire.attach(node.design.node.unit, node.target.port)

    def restart(self, name: str) -> None:
        """Cut a node's power and restore it. The plant goes on."""
        assert self.wire, "a restart needs a faulty wire"
        node = self._nodes[name]
        with self._off_the_wire(node):
            node.start()
            with NodeLink(node.target.port, node.design.node, STALL_S / 3) as master:
                master.status()
        self.wire.attach(node.design.node.unit, node.target.port)

    def clock(self) -> float:
        """The plant's time: that of its latest sample."""
        return (self._rows - 1) * self._period_us / 1e6

    def _hand_over(self, block: Block) -> None:
        for node in self._nodes.values():
            with self._off_the_wire(node):
                node.send(block, self._rows)
        columns = {channel.name: i for i, channel in enumerate(self.site.channels)}
        for meter, made in zip(self.site.monitor.instruments, self._meters, strict=True):
            read = [columns[register.channel] for register in meter.read]
            made.readings = self.site.from_si(block.values[-1])[read].tolist()
        self._rows += len(block)

    def _follow_trips(self) -> None:
        """A trip output that has fallen shuts the plant's valves, if it has any, for good."""
        for name in self._armed:
            with self._off_the_wire(self._nodes[name]):
                if self._nodes[name].target.is_tripped():
                    self._armed = []
        if not self._armed and (shut := getattr(self.simulation.plant, "shut_valves", None)):
            shut(self.clock(), _VALVE_S)

    def run(self, stopped: Callable[[], bool]) -> None:
        """Take each sample when the clock on the wall reaches it, until `stopped()`."""
        start, period_s = time.monotonic() - self.clock(), self._period_us / 1e6
        while not stopped():
            due = int((time.monotonic() - start) / period_s) + 1 - self._rows
            if due > 0:
                self._hand_over(self.simulation.take(min(due, _MOST_ROWS)))
            if self._armed:
                self._follow_trips()
            if due <= _MOST_ROWS:
                time.sleep(_SLICE_S)

    @property
    def longest_step_s(self) -> float:
        """How far the plant can go between polls with nothing missed."""
        spans = [d.plan["period_us"] * d.plan["block"] / 1e6 for d in self.designs]
        readings = [meter.every for meter in self.site.monitor.instruments]
        histories = [_HISTORY_STEP_S for design in self.designs if "history" in design.plan]
        trips = [
            _TRIP_STEP_S if self.site.system.detects_on_node else min(spans) for _ in self._armed
        ]
        return min([span_s * (BLOCK_SLOTS - 2) for span_s in spans] + readings + histories + trips)

    def step(self, seconds: float, gatherer: Gatherer | None = None) -> None:
        """In lock-step: go on by so long, and wait until the nodes it can reach have caught up."""
        self._hand_over(self.simulation.take(max(round(seconds * 1e6 / self._period_us), 1)))
        deadline = time.monotonic() + STALL_S
        for design in self.designs if gatherer else ():
            assert gatherer
            link = NodeLink(gatherer.contacts[design.node.name].bus, design.node)
            if not (self.wire and design.node.unit in self.wire.dead):
                with suppress(RunError):
                    while link.status().samples < self._nodes[design.node.name].samples:
                        if time.monotonic() > deadline:
                            break
        if time.monotonic() > deadline:
            raise RunError("a node has stopped working on its samples")
        if self._armed:
            self._follow_trips()


def _reset_trip(link: NodeLink) -> None:
    """As an operator does before a run."""
    deadline = time.monotonic() + STALL_S
    while not link.status().samples and time.monotonic() < deadline:
        time.sleep(_SLICE_S)
    link.command(COMMAND_RESET_TRIP)
    link.trip()  # by whose answer the command has been obeyed
