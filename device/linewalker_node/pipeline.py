"""What happens to each sample: checked, judged, counted, averaged, and kept if it matters."""

from linewalker_core import registers
from linewalker_core.checks import Checks, check
from linewalker_core.detector import Detector, make_engine
from linewalker_core.guard import Guard
from linewalker_core.native import Any, const, micropython
from linewalker_node import blocks, capture, demands
from linewalker_node.journal import Journal
from linewalker_node.ring import Ring

# Looking a constant up in another module takes microseconds, so these repeat theirs.
_HEAD = const(0)
_TAIL = const(1)
_MISSED = const(2)
_TOLD = const(5)
_FRAMES = const(512)
_CHANGED = const(1)
_DISTRUST = const(2)
_ALARM = const(1)
_VERDICT = const(2)
_COVER = const(14)
_SAMPLES = const(15)
_WORST_BACKLOG = const(24)
_EVENT_FINDING = const(5)
_FINDING_ENDED = const(0x8000)
_CAPTURE_SAMPLE = const(1)


class Pipeline:
    """A plan with no program makes a sampler, which has no detector and no captures.

    `drain(most)` works off up to `most` samples, and returns whether more are waiting.
    """

    def __init__(self, plan: dict[str, Any], status: Any) -> None:
        self.detector: Any = None
        if "program" in plan:
            # A board has too little memory to compile a large kernel, so it gets one ready made.
            kernel = __import__(plan["kernel"]).run if "kernel" in plan else None
            engine = make_engine(plan["engine"], plan["program"], kernel)
            self.detector = Detector(engine, plan["verdict"])
            status[_COVER] = self.detector.cover
        self.checks = Checks(plan["checks"])
        self.demands = demands.Demands(plan, self.checks)
        self.ring = Ring(len(plan["channels"]))
        self.blocks = blocks.Blocks(len(plan["channels"]), plan["block"], status)
        self.events = Journal(
            registers.EVENT_SLOTS, registers.EVENT_WORDS, status, registers.LAST_EVENT
        )
        self.captures = capture.Captures(self.ring, len(registers.CAPTURES) if self.detector else 0)
        self._guard = Guard(self.checks, self.detector)
        self._status = status
        self.drain = self._work().send
        self.drain(None)

    @micropython.native
    def _work(self) -> Any:
        """`Guard.step` and the rest. A generator keeps its locals, and they are what is quick."""
        guard, detector, status = self._guard, self.detector, self._status
        follow, ramps = demands.follow, self.demands.state
        ring, codes, width = self.ring.state, self.ring.codes, self.ring.channels
        judge, state, clean, marks = check, self.checks.state, self.checks.clean, self.checks.marks
        kernel = detector.engine.kernel if detector else lambda m, codes, at, count: 1
        memory = detector.engine.memory if detector else (0,)
        add, close, sums, means = blocks.add, blocks.close, self.blocks.state, self.blocks.words
        copy, copying = capture.advance, self.captures.state
        alarm = unfinished = None  # the last alarm's capture
        backlog = withheld = 0
        while True:
            most = yield backlog > 0
            tail = ring[_TAIL]
            backlog = (ring[_HEAD] - tail) & (_FRAMES - 1)
            if backlog > status[_WORST_BACKLOG]:
                status[_WORST_BACKLOG] = backlog
            while backlog and most:
                at = tail * width
                if ramps:
                    follow(ramps, codes, at)
                flags = judge(state, 0, 0, codes, at, clean, marks)
                if flags & _DISTRUST:
                    self._distrust()
                kernel(memory, clean, 0, 1)
                if not add(sums, codes, at, status):
                    close(sums, means, 0, marks, status)
                news = 0
                if memory[0]:
                    news = detector.act()
                    status[_COVER] = detector.cover
                if news or flags & _CHANGED or withheld:
                    news = guard.sift(flags, news)
                    withheld = guard.withheld
                    if news == _ALARM:
                        alarm = unfinished = self.captures.start(status, at)
                    elif news:
                        self._record(news, alarm)
                if unfinished is not None and not copy(unfinished, codes, copying):
                    unfinished = None
                ring[_TAIL] = tail = (tail + 1) & (_FRAMES - 1)
                backlog -= 1
                most -= 1
            if ring[_MISSED] != ring[_TOLD]:
                self._count_missed()

    def _distrust(self) -> None:
        if self.detector:
            self._guard.distrust()
            self._status[_COVER] = self.detector.cover

    def _count_missed(self) -> None:
        missed = self.ring.take_missed()
        registers.add(self._status, registers.MISSED_SAMPLES, 2, missed)
        registers.add(self._status, _SAMPLES, 3, missed)
        self._distrust()

    def _record(self, news: int, alarm: Any) -> None:
        record = self._guard.record
        if news == _VERDICT and not record[_EVENT_FINDING] & _FINDING_ENDED:
            self.events.append(record, alarm, _CAPTURE_SAMPLE)
        else:
            self.events.append(record, self._status, _SAMPLES)
