"""What happens to each sample: checked, judged, counted, averaged, and kept if it matters."""

from array import array

from linewalker_core import registers
from linewalker_core.checks import Checks, check, take_finding
from linewalker_core.detector import Detector, make_engine
from linewalker_core.native import Any, const, micropython, pointer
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
_DOUBT = const(4)
_ALARM = const(1)
_VERDICT = const(2)
_COVER_DEGRADED = const(5)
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
        self.checks = Checks(plan["checks"])
        self.demands = demands.Demands(plan, self.checks)
        self.ring = Ring(len(plan["channels"]))
        self.blocks = blocks.Blocks(len(plan["channels"]), plan["block"], status)
        self.events = Journal(
            registers.EVENT_SLOTS, registers.EVENT_WORDS, status, registers.LAST_EVENT
        )
        self.captures = capture.Captures(self.ring, len(registers.CAPTURES) if self.detector else 0)
        self._status = status
        self._is_fixed = plan["engine"] == "fixed"
        self.drain = self._work().send
        self.drain(None)

    @micropython.native
    def _work(self) -> Any:
        """What `Guard.step` does, and the rest, with nothing but locals, as only they are quick."""
        detector, status, ring = self.detector, self._status, self.ring.state
        kernel, memory = lambda m, codes, at, count: 1, (0,)
        if detector:
            kernel, memory = detector.engine.kernel, detector.engine.memory
            act, suspend, verdict = detector.act, detector.suspend, detector.record
        judge, follow, add, close = check, demands.follow, blocks.add, blocks.close
        start, copy, append = capture.start, capture.advance, self.events.append
        width, ramps, slots = self.ring.channels, self.demands.state, self.captures.slots
        codes, words, state = pointer(self.ring.codes), pointer(status), pointer(self.checks.state)
        clean, marks = pointer(self.checks.clean), pointer(self.checks.marks)
        sums, means = pointer(self.blocks.state), pointer(self.blocks.words)
        copying = pointer(self.captures.state)
        # The float engine is no viper function, and needs the objects themselves.
        m, frame = (pointer(memory), clean) if self._is_fixed else (memory, self.checks.clean)
        take, fault = take_finding, array("H", [0] * registers.EVENT_WORDS)
        unfinished = None
        slot, longest_doubt = 1, self.checks.longest_doubt
        backlog = withheld = skipped = 0  # a capture skips the ticks that the detector makes long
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
                if flags and flags & _DISTRUST:
                    suspend(_COVER_DEGRADED)
                    withheld = 0
                kernel(m, frame, 0, 1)
                if not add(sums, codes, at, words):
                    close(sums, means, 0, marks, words)
                news = 0
                if memory[0]:
                    news = act()
                    skipped += 1
                    if news == _VERDICT and flags & _DOUBT:
                        withheld, news = longest_doubt + 1, 0
                elif unfinished is not None:
                    if not copy(unfinished, codes, copying, skipped):
                        unfinished = None
                    skipped = 0
                if withheld and not news:
                    withheld -= 1
                    news = 0 if withheld else _VERDICT
                if not news:
                    if flags and flags & _CHANGED:
                        fault[_EVENT_FINDING] = take(state)
                        append(fault, words, _SAMPLES)
                elif news == _ALARM:
                    if unfinished is None:
                        slot = 1 - slot
                    unfinished, skipped = slots[slot], 0
                    start(copying, unfinished, words, at)
                elif verdict[_EVENT_FINDING] & _FINDING_ENDED:
                    append(verdict, words, _SAMPLES)
                else:
                    append(verdict, slots[slot], _CAPTURE_SAMPLE)
                ring[_TAIL] = tail = (tail + 1) & (_FRAMES - 1)
                backlog -= 1
                most -= 1
            if ring[_MISSED] != ring[_TOLD]:
                withheld = 0
                self._count_missed()

    def refresh(self) -> None:
        """Bring the status up to date, for a master that is about to read it."""
        if self.detector:
            self._status[registers.COVER] = self.detector.cover

    def _count_missed(self) -> None:
        missed = self.ring.take_missed()
        registers.add(self._status, registers.MISSED_SAMPLES, 2, missed)
        registers.add(self._status, _SAMPLES, 3, missed)
        if self.detector:
            self.detector.suspend(_COVER_DEGRADED)
