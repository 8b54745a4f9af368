"""What happens to each sample: counted, averaged, judged, and kept if it matters."""

from array import array

from linewalker_core import registers
from linewalker_core.detector import ALARM, Detector, make_engine
from linewalker_core.native import Any
from linewalker_node.blocks import Blocks
from linewalker_node.capture import Captures
from linewalker_node.journal import Journal
from linewalker_node.ring import Ring


class Pipeline:
    def __init__(self, plan: dict[str, Any], status: Any) -> None:
        channels = len(plan["channels"])
        self.detector = Detector(make_engine(plan["engine"], plan["program"]), plan["verdict"])
        self.ring = Ring(channels)
        self.blocks = Blocks(channels, plan["block"], status)
        self.events = Journal(
            registers.EVENT_SLOTS, registers.EVENT_WORDS, status, registers.LAST_EVENT
        )
        self.captures = Captures(self.ring)
        self._status = status
        self._alarm_sample = array("H", (0, 0, 0))

    def drain(self, most: int) -> bool:
        """Work off up to `most` samples. True if more are waiting."""
        ring, status = self.ring, self._status
        backlog = ring.backlog()
        if backlog > status[registers.WORST_BACKLOG]:
            status[registers.WORST_BACKLOG] = backlog
        for _ in range(min(backlog, most)):
            self.tick()
        missed = ring.take_missed()
        if missed:
            registers.add(status, registers.MISSED_SAMPLES, 2, missed)
            registers.add(status, registers.SAMPLES, 3, missed)
            self.detector.suspend(registers.COVER_DEGRADED)
        status[registers.COVER] = self.detector.cover
        return backlog > most

    def tick(self) -> None:
        ring, detector = self.ring, self.detector
        at = ring.oldest() * ring.channels
        registers.add(self._status, registers.SAMPLES, 3, 1)
        self.blocks.add(ring.codes, at)
        detector.run(ring.codes, at, 1)
        if detector.news:
            self._report()
        if self.captures.to_go:
            self.captures.advance()
        ring.release()

    def _report(self) -> None:
        record, alarm = self.detector.record, self._alarm_sample
        if self.detector.news == ALARM:
            for i in range(3):
                alarm[i] = self._status[registers.SAMPLES + i]
            self.captures.start(alarm)
            return
        ended = record[registers.EVENT_FINDING] & registers.FINDING_ENDED
        for i in range(3):
            now = self._status[registers.SAMPLES + i]
            record[registers.EVENT_SAMPLE + i] = now if ended else alarm[i]
        self.events.append(record)
