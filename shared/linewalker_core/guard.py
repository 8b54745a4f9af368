"""A detector behind the channel checks, so that a lying sensor is never a leak."""

from array import array

from linewalker_core import registers
from linewalker_core.checks import CHANGED, DISTRUST, DOUBT, Checks, check
from linewalker_core.detector import NOTHING, VERDICT
from linewalker_core.native import Any, const

CHANNEL = const(8)  # news, beside the detector's: `record` holds a channel fault's start or end


class Guard:
    """For the host. A node's pipeline has the same steps written out."""

    def __init__(self, checks: Checks, detector: Any) -> None:
        self.checks = checks
        self.detector = detector
        self.record = self._own = array("H", [0] * registers.EVENT_WORDS)
        self._withheld = 0

    def step(self, codes: Any, at: int) -> int:
        """Take one frame, and return the news: NOTHING, ALARM, VERDICT or CHANNEL."""
        checks, detector = self.checks, self.detector
        flags = check(checks.state, 0, 0, codes, at, checks.clean, checks.marks)
        if flags & DISTRUST:
            self._withheld = 0
            detector.suspend(registers.COVER_DEGRADED)
        detector.run(checks.clean, 0, 1)
        news: int = detector.news
        return self._sift(flags, news) if flags or news or self._withheld else news

    def _sift(self, flags: int, news: int) -> int:
        """What there is to tell, given a frame's flags and the detector's news of it."""
        if news == VERDICT and flags & DOUBT:
            # The evidence may hold the first samples of a failure that is not yet confirmed.
            self._withheld = self.checks.longest_doubt
            news = NOTHING
        elif self._withheld and not news:
            self._withheld -= 1
            news = NOTHING if self._withheld else VERDICT
        if news:
            self.record = self.detector.record
        elif flags & CHANGED:
            self.record = self._own
            self._own[registers.EVENT_FINDING] = self.checks.take_finding()
            return CHANNEL
        return news

    def conclude(self) -> bool:
        """The samples have ended. True if `record` holds a verdict that was still to come."""
        self.record = self.detector.record
        return bool(self._withheld) or self.detector.conclude()
