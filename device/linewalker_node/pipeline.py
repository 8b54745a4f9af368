"""What happens to each sample: checked, tested, counted, averaged, and kept if it matters."""

from array import array

from linewalker_core import registers
from linewalker_core.batches import BATCH
from linewalker_core.detector import ALARM, VERDICT
from linewalker_core.guard import Guard
from linewalker_core.native import Any, micropython
from linewalker_node import blocks
from linewalker_node.journal import Journal
from linewalker_node.ring import FRAMES, HEAD, MISSED, TAIL, Ring


class Pipeline:
    """A plan with no program makes a sampler, which has no detector.

    `tend()` is called between the stages of a batch.
    """

    def __init__(self, plan: dict[str, Any], status: Any, tend: Any = bool) -> None:
        self._tend = tend
        # A board has too little memory to compile a large kernel, so it gets one ready made.
        kernel = __import__(plan["kernel"]).run if "kernel" in plan else None
        self.guard = guard = Guard(plan, BATCH, kernel)
        self.detector, self.checks = guard.detector, guard.checks
        self.demands: Any = None
        if plan["demands"]:
            from linewalker_node.demands import Demands

            self.demands = Demands(plan, self.checks)
        width = len(plan["channels"])
        self.ring = Ring(width, plan.get("oversample", 1))
        self.blocks = blocks.Blocks(width, plan["block"], status)
        self.events = Journal(
            registers.EVENT_SLOTS, registers.EVENT_WORDS, status, registers.LAST_EVENT
        )
        self.history: Any = None
        if "history" in plan:
            from linewalker_node.history import HistoryRing

            self.history = HistoryRing(width, plan["history"])
        self.captures: Any = None
        if "verdict" in plan:
            from linewalker_node.capture import Captures

            self.captures = Captures(self.ring)
        self.flows: Any = None
        if "flows" in plan:
            from linewalker_core.flows import FlowObservers

            self.flows = FlowObservers(plan["flows"], width, plan["flows"]["engine"])
        self.trip: Any = None
        if "trip" in plan:
            from linewalker_node.trip import Trip

            self.trip = Trip(plan["trip"], self.ring, status, self.events)
        self.ruptures: Any = None
        if "rupture" in plan:
            from linewalker_node.rupture import RuptureCheck

            self.ruptures = RuptureCheck(plan["rupture"], self, status)
        self._status = status
        self._alarm = array("H", (0, 0, 0))  # its sample

    @micropython.native
    def drain(self, most: int) -> int:
        """Work off up to `most` samples, and return how many."""
        # Three at a time: MicroPython allocates a longer tuple.
        ring, guard, captures = self.ring.state, self.guard, self.captures
        codes, width, flows = self.ring.codes, self.ring.channels, self.flows
        sums, status, tend = self.blocks.state, self._status, self._tend
        tail = ring[TAIL]
        backlog = (ring[HEAD] - tail) & (FRAMES - 1)
        if backlog > status[registers.WORST_BACKLOG]:
            status[registers.WORST_BACKLOG] = backlog
        left = taken = most if most < backlog else backlog
        while left:
            # Frames that lie in a row in the ring. Comparisons, as min() takes 20 µs.
            at, count = tail * width, left if left < BATCH else BATCH
            if count > FRAMES - tail:
                count = FRAMES - tail
            if flows is not None:
                tend()
                count = flows.take(codes, at, count)
            if self.demands is not None:
                self.demands.follow(codes, at, count, width)
            if self.history is not None:
                self.history.add(codes, at, count)
            left -= count
            while count:
                tend()
                done = sums[blocks.TO_GO]  # the checks mark one block at a time
                if done > count:
                    done = count
                done = guard.step(codes, at, done, done)
                tend()
                if not blocks.add(codes, 0, 0, sums, at, done, status):
                    tend()
                    blocks.close(sums, self.blocks.words, self.checks.marks, status)
                    if self.ruptures is not None:
                        tend()
                        self.ruptures.look()
                if captures is not None and captures.copying:
                    tend()
                    captures.advance(done)
                at, tail, count = at + done * width, tail + done, count - done
                if guard.news:
                    tend()
                    self._record(guard.news, guard.record, tail - 1)
            if flows is not None and flows.found:
                self.events.append(flows.record, status, registers.SAMPLES)
            ring[TAIL] = tail = tail & (FRAMES - 1)
        if ring[MISSED] and taken == backlog:
            tend()
            self._count_missed()
        return taken

    def _record(self, news: int, record: Any, frame: int) -> None:
        if news == ALARM:
            for i in range(3):
                self._alarm[i] = self._status[registers.SAMPLES + i]
            if self.captures:
                self.captures.start(frame, self._alarm)
        elif news == VERDICT and not record[registers.EVENT_FINDING] & registers.FINDING_ENDED:
            self.events.append(record, self._alarm, 0)
        else:
            self.events.append(record, self._status, registers.SAMPLES)

    def refresh(self, uncollected: int = 0) -> None:
        """Bring the status up to date, for a master that is about to read it."""
        status = self._status
        waiting = uncollected + self.ring.backlog() + self.ring.missed()
        status[registers.WAITING] = min(waiting, 0xFFFF)
        if self.detector:
            status[registers.COVER] = self.detector.cover
        elif self.flows:
            status[registers.COVER] = self.flows.cover
        if self.history:
            head = self.history.words
            head[registers.HISTORY_WAITING] = status[registers.WAITING]
            for i in range(3):
                head[registers.HISTORY_SAMPLES + i] = status[registers.SAMPLES + i]
                head[registers.HISTORY_TRIGGER + i] = self._alarm[i]

    def _count_missed(self) -> None:
        missed = self.ring.take_missed()
        registers.add(self._status, registers.MISSED_SAMPLES, 2, missed)
        registers.add(self._status, registers.SAMPLES, 3, missed)
        if self.history:
            self.history.skip(missed)
        if self.flows:
            self.flows.restart()
        if self.detector:
            self.detector.suspend(registers.COVER_DEGRADED)
