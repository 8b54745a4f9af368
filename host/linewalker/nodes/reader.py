"""What a node's registers mean for this site: whether its plan fits, and its events."""

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block, Quality
from linewalker.nodes.converter import Codes
from linewalker.nodes.design import NodeDesign
from linewalker.nodes.link import NodeBlock, Status, plan_fault
from linewalker.nodes.readout import CHECKED_FAULTS, channel_finding, node_evidence
from linewalker.site.file import Site
from linewalker_core import plan as plans
from linewalker_core import registers as reg


class NodeReader:
    """A node that only samples and checks its channels. `events` holds those still of use.

    While `advice` is not empty, the monitor raises a low alarm with it, after the node's title.
    """

    advice: str = ""

    def __init__(self, site: Site, design: NodeDesign) -> None:
        self.design = design
        self.period_s: float = design.plan["period_us"] / 1e6
        self.span_s: float = self.period_s * design.plan["block"]
        self.log = EventLog()
        self._names = [site.channels[i].name for i in design.channels]
        self._sound_since_s: np.ndarray | None = None
        checks = design.plan["checks"]
        slowest = max(checks["persist"], *(row[2] for row in checks["channels"]))
        self._proof_s = 2 * (slowest + checks["clear"]) * self.period_s

    @property
    def events(self) -> list[Event]:
        return self.log.events

    def misfit(self, status: Status) -> str:
        plan = self.design.plan
        if status.plan_state != plans.OK:
            return plan_fault(status)
        running = (status.site_digest, status.channels, status.period_s, status.block_samples)
        if running != (plan["digest"], len(self._names), self.period_s, plan["block"]):
            return "runs a plan that was not made from this site file"
        return ""

    def take_notes(self, words: list[int]) -> None:
        """What the maker of the node's plan left in it: once a boot, before that boot's events."""

    def add(self, record: list[int], t_s: float, codes: Codes | None) -> Block | None:
        """Take an event's record, and return its capture as samples.

        With `codes` it may take seconds: the monitor calls it aside, and meanwhile only `misfit`,
        `preview` and `cover`.
        """
        cause, watch = divmod(record[reg.EVENT_FINDING], 1 << reg.FINDING_CAUSE_SHIFT)
        if cause == reg.CAUSE_RUPTURE and not self.log.open("leak"):
            own = self.design.plan["rupture"][watch]
            rate_kg_s = own["code_kg_s"] * reg.number(record, reg.EVENT_SIZE, 2)
            leak = Event("leak", t_s, where=own["where"], rate_kg_s=rate_kg_s, rupture=True)
            leak.evidence = {
                "why": own["why"],
                "found_by": "the node's rupture check",
                "end_unseen": True,
            }
            leak.note = "The rate is what the node's meters showed at first. It may be larger."
            self.log.add(leak)
        if (finding := channel_finding(record)) and finding.channel < len(self._names):
            name = self._names[finding.channel]
            event = next((e for e in self.events if e.channel == name and e.end_s is None), None)
            if event and finding.ended:
                self.log.end(event, t_s)
            elif not event and not finding.ended:
                self.log.add(
                    Event(
                        "sensor", t_s, channel=name, fault=finding.fault, evidence=node_evidence()
                    )
                )
        return None

    def take_means(self, means: Block) -> None:
        """Each block's, at the time of its last sample."""

    def preview(self, record: list[int], t_s: float) -> Event | None:
        """What a record says before its capture has been fitted."""
        return None

    def cover(self, status: Status) -> Cover | None:
        return None

    def end_forgotten(self, block: NodeBlock, t_s: float) -> None:
        """A node that restarts, or drops a record, never reports a fault's end; its blocks do."""
        if self._sound_since_s is None:
            self._sound_since_s = np.full(len(self._names), t_s)
        self._sound_since_s[block.quality != Quality.GOOD] = t_s
        for event in self.events:
            if (
                event.end_s is None
                and event.fault in CHECKED_FAULTS
                and event.channel in self._names
            ):
                since_s = max(self._sound_since_s[self._names.index(event.channel)], event.start_s)
                if t_s - since_s > self._proof_s:
                    self.log.end(event, t_s)

    def forget_leaks_before(self, boot_s: float) -> None:
        """Whether they were repaired while the node was off is unknown, so an onset is news."""
        self.events[:] = [e for e in self.events if e.kind != "leak" or e.start_s >= boot_s]

    def interrupt(self) -> None:
        """Blocks were missed, so nothing is known of that time."""
        self._sound_since_s = None
