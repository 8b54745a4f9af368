"""What happens to each sample: checked, tested, counted, averaged, and kept if it matters."""

from array import array

from linewalker_core import registers
from linewalker_core.detector import ALARM, VERDICT
from linewalker_core.guard import Guard
from linewalker_core.native import Any, const, micropython
from linewalker_node import blocks, demands
from linewalker_node.journal import Journal
from linewalker_node.ring import FRAMES, HEAD, MISSED, TAIL, Ring

BATCH = const(64)  # frames; a call costs as much as a frame does, so many go in one


class Pipeline:
    """A plan with no program makes a sampler, which has no detector.

    `tend()` is called between the stages of a batch.
    """

    def __init__(self, plan: dict[str, Any], status: Any, tend: Any = lambda: None) -> None:
        self._tend = tend
        # A board has too little memory to compile a large kernel, so it gets one ready made.
        kernel = __import__(plan["kernel"]).run if "kernel" in plan else None
        self.guard = guard = Guard(plan, BATCH, kernel)
        self.detector, self.checks = guard.detector, guard.checks
        self.demands = demands.Demands(plan, self.checks)
        width = len(plan["channels"])
        self.ring = Ring(width, plan.get("oversample", 1))
        self.blocks = blocks.Blocks(width, plan["block"], status)
        self.events = Journal(
            registers.EVENT_SLOTS, registers.EVENT_WORDS, status, registers.LAST_EVENT
        )
        self.history: Any = None
        if "history" in plan:
            from linewalker_node.history import History

            self.history = History(width, plan["history"])
        self.captures: Any = None
        if "verdict" in plan:
            from linewalker_node.capture import Captures

            self.captures = Captures(self.ring)
        self.flows: Any = None
        if "flows" in plan:
            from linewalker_core.flows import FlowObservers

            self.flows = FlowObservers(plan["flows"], width, plan["flows"]["engine"])
        self._status = status
        self._alarm = array("H", (0, 0, 0))  # its sample

    @micropython.native
    def drain(self, most: int) -> int:
        """Work off up to `most` samples, and return how many."""
        ring, sums, status = self.ring.state, self.blocks.state, self._status
        backlog = (ring[HEAD] - ring[TAIL]) & (FRAMES - 1)
        if backlog > status[registers.WORST_BACKLOG]:
            status[registers.WORST_BACKLOG] = backlog
        done = most = min(most, backlog)
        while most:
            count = min(most, BATCH, FRAMES - ring[TAIL], sums[blocks.TO_GO])
            if self.flows:
                count = min(count, self.flows.to_go())
            self._take(count)
            most -= count
        if ring[MISSED] and done == backlog:
            self._tend()
            self._count_missed()
        return done

    @micropython.native
    def _take(self, count: int) -> None:
        """Frames that lie in a row in the ring, and belong to one block."""
        # Three at a time: MicroPython allocates a longer tuple.
        ring, guard, captures = self.ring, self.guard, self.captures
        codes, width, tail = ring.codes, ring.channels, ring.state[TAIL]
        sums, status, tend = self.blocks.state, self._status, self._tend
        if self.demands.commanded:
            demands.follow(self.demands.state, codes, tail * width, count, width)
        if self.history:
            self.history.add(codes, tail * width, count)
        while count:
            tend()
            done = guard.step(codes, tail * width, count, count)
            tend()
            if not blocks.add(codes, 0, 0, sums, tail * width, done, status):
                tend()
                blocks.close(sums, self.blocks.words, self.checks.marks, status)
            if captures and captures.copying:
                tend()
                captures.advance(done)
            tail += done
            count -= done
            if guard.news:
                tend()
                self._record(guard.news, guard.record, tail - 1)
        if self.flows:
            tend()
            first = ring.state[TAIL]
            if self.flows.take(codes, first * width, tail - first):
                self.events.append(self.flows.record, status, registers.SAMPLES)
        ring.state[TAIL] = tail & (FRAMES - 1)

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
