"""A detector behind the channel checks, so that a lying sensor is never a leak."""

from array import array

from linewalker_core import registers
from linewalker_core.checks import CHANGED, DISTRUST, EXCURSION, Checks
from linewalker_core.detector import NOTHING, Detector
from linewalker_core.engine import make_engine
from linewalker_core.memory import DUE
from linewalker_core.native import Any, const, micropython, ptr8

CHANNEL = const(8)  # news, beside the detector's: `record` holds a channel fault's start or end


@micropython.viper
def _equally_trusted(flags: ptr8, first: int, most: int) -> int:
    count = 1
    while count < most and ((flags[first + count] ^ flags[first]) & DISTRUST) == 0:
        count += 1
    return count


class Guard:
    """The step that a node and the host's replay share. How frames are batched changes nothing.

    `batch` is the most frames that are checked at once. A plan with no program has no `detector`.
    """

    def __init__(self, plan: dict[str, Any], batch: int, kernel: Any = None) -> None:
        self.detector: Any = None
        if "program" in plan:
            engine = make_engine(plan["engine"], plan["program"], kernel)
            if "trigger" in plan:
                from linewalker_core.trigger import Trigger

                self.detector = Trigger(engine, plan["trigger"])
            else:
                self.detector = Detector(engine, plan["verdict"])
        self.checks = Checks(plan["checks"], batch)
        self.record = self._own = array("H", [0] * registers.EVENT_WORDS)
        self.news = NOTHING
        self._width = len(plan["checks"]["channels"])
        self._next = self._checked = 0

    @micropython.native
    def step(self, codes: Any, at: int, count: int, most: int) -> int:
        """Take up to `most` of the `count` frames at `codes[at:]`, and return how many.

        `news` is of the last one taken: NOTHING, ALARM, VERDICT or CHANNEL. The checks run ahead,
        so the rest of the `count` must be offered next.
        """
        checks, detector, first = self.checks, self.detector, self._next
        if first == self._checked:
            first, self._checked = 0, checks.run(codes, at, count)
        done, news = self._checked - first, NOTHING
        flags, all_flags = checks.flags, checks.all_flags
        if done > most:
            done = most
        if detector is not None:  # an object's truth takes MicroPython 15 µs to look up
            if all_flags & DISTRUST:
                done = _equally_trusted(flags, first, done)
                if flags[first] & DISTRUST:
                    if detector.cover != registers.COVER_DEGRADED:
                        done = 1  # so that the change of cover has its frame
                    detector.suspend(registers.COVER_DEGRADED, done - 1)
            engine = detector.engine
            memory = engine.memory
            done = engine.kernel(memory, checks.clean, first * self._width, done)
            if memory[DUE]:
                # The evidence may hold the first samples of a failure that is not yet confirmed.
                unsure = all_flags and flags[first + done - 1] & EXCURSION
                news = detector.act(checks.longest_excursion if unsure else 0)
                self.record = detector.record or self._own
        self._next = first = first + done
        if all_flags and flags[first - 1] & CHANGED and not news:
            news, self.record = CHANNEL, self._own
            self._own[registers.EVENT_FINDING] = checks.take_finding()
        self.news = news
        return done

    def conclude(self) -> bool:
        """The samples have ended. True if `record` holds a verdict that was still to come."""
        self.record = self.detector.record
        return bool(self.detector.conclude())
