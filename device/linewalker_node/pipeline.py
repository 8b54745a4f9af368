"""What happens to each sample: checked, judged, counted, averaged, and kept if it matters."""

from array import array

from linewalker_core import registers
from linewalker_core.checks import Checks
from linewalker_core.detector import ALARM, VERDICT, Detector, make_engine
from linewalker_core.guard import Guard
from linewalker_core.native import Any
from linewalker_node import blocks
from linewalker_node.capture import Captures
from linewalker_node.demands import Demands
from linewalker_node.journal import Journal
from linewalker_node.ring import Ring


class Pipeline:
    """A plan with no program makes a sampler, which has no detector and no captures."""

    def __init__(self, plan: dict[str, Any], status: Any) -> None:
        self.detector = None
        if "program" in plan:
            self.detector = Detector(make_engine(plan["engine"], plan["program"]), plan["verdict"])
        self.checks = Checks(plan["checks"])
        self.guard = Guard(self.checks, self.detector)
        self.demands = Demands(plan, self.checks)
        self.ring = Ring(len(plan["channels"]))
        self.blocks = blocks.Blocks(self.checks.marks, plan["block"], status)
        self.events = Journal(
            registers.EVENT_SLOTS, registers.EVENT_WORDS, status, registers.LAST_EVENT
        )
        self.captures = Captures(self.ring, len(registers.CAPTURES) if self.detector else 0)
        self._status = status
        self._alarm_sample = array("H", (0, 0, 0))

    def drain(self, most: int) -> bool:
        """Work off up to `most` samples. True if more are waiting."""
        ring, status, detector = self.ring, self._status, self.detector
        backlog = ring.backlog()
        if backlog > status[registers.WORST_BACKLOG]:
            status[registers.WORST_BACKLOG] = backlog
        for _ in range(min(backlog, most)):
            self.tick()
        missed = ring.take_missed()
        if missed:
            registers.add(status, registers.MISSED_SAMPLES, 2, missed)
            registers.add(status, registers.SAMPLES, 3, missed)
        if detector:
            if missed:
                detector.suspend(registers.COVER_DEGRADED)
            status[registers.COVER] = detector.cover
        return backlog > most

    def tick(self) -> None:
        ring = self.ring
        at = ring.oldest() * ring.channels
        if self.demands.commanded:
            self.demands.follow(ring.codes, at)
        news = self.guard.step(ring.codes, at)
        if not blocks.add(self.blocks.state, ring.codes, at, self._status):
            self.blocks.close()
        if news:
            self._report(news)
        if self.captures.to_go:
            self.captures.advance()
        ring.release()

    def _report(self, news: int) -> None:
        record, alarm = self.guard.record, self._alarm_sample
        if news == ALARM:
            for i in range(3):
                alarm[i] = self._status[registers.SAMPLES + i]
            self.captures.start(alarm)
            return
        dated = news == VERDICT and not record[registers.EVENT_FINDING] & registers.FINDING_ENDED
        for i in range(3):
            now = self._status[registers.SAMPLES + i]
            record[registers.EVENT_SAMPLE + i] = alarm[i] if dated else now
        self.events.append(record)
