"""Has the samples worked off in batches, times that, and notices when they stop coming."""

from linewalker_core import registers
from linewalker_core.native import Any, const, micropython
from linewalker_node.ring import FRAMES, HEAD, MISSED, TAIL
from linewalker_node.rtu import TICKS_MASK

_STALL_US = const(1000000)  # beyond three periods
_TRIP_STALL_US = const(50000)  # likewise
_WATCH_US = const(5500)  # between looks at a trip's limits
_LONGEST_US = const(400000000)  # well within the ticks' span


class Supervisor:
    """While it is `stalled` the readings are failed, and the watchdog is left to restart the board.

    `sampling` is the area of that name.
    """

    def __init__(self, board: Any, pipeline: Any, period_us: int, sampling: Any) -> None:
        self.stalled = self.behind = False
        self._board, self._pipeline, self._sampling = board, pipeline, sampling
        self._patience_us = min(3 * period_us + _STALL_US, _LONGEST_US)
        self._trip_patience_us = min(3 * period_us + _TRIP_STALL_US, _LONGEST_US)
        self.worked_us = self._advanced_us = self._watched_us = self._sampled_us = board.now_us()
        self.trip, self._tend = pipeline.trip, board.tend  # binding a method allocates
        self._busy_us = self._samples = self.watching_us = 0

    @micropython.native
    def work(self) -> int:
        """One batch. Returns its samples; `behind` then says whether another should follow."""
        board, pipeline = self._board, self._pipeline
        start_us, most, tend = board.now_us(), board.batch, self._tend
        tend()
        left = self.watch(start_us) if self.trip else board.collect(most)
        tend()
        done: int = pipeline.drain(most)
        tend()
        ring = pipeline.ring.state
        left += ring[HEAD] - ring[TAIL] & FRAMES - 1
        self.behind = 2 * left >= most or ring[MISSED] > 0
        self.worked_us = start_us
        if done or not board.supervised:
            self._advanced_us, self.stalled = start_us, False
        elif (start_us - self._advanced_us) & TICKS_MASK > self._patience_us:
            self.stalled = True
        if not self.stalled:
            board.feed_watchdog()
        if done:
            self._samples += done
            self._busy_us += ((board.now_us() - start_us) & TICKS_MASK) + self.watching_us
            if self._busy_us > _LONGEST_US or self._samples > _LONGEST_US:
                self.refresh()
        self.watching_us = 0
        return done

    @micropython.native
    def watch_if_due(self) -> None:
        """Between batches, which are too far apart for a trip."""
        now_us = self._board.now_us()
        if (now_us - self._watched_us) & TICKS_MASK >= _WATCH_US:
            self.watch(now_us)
            self.watching_us += (self._board.now_us() - now_us) & TICKS_MASK

    @micropython.native
    def watch(self, now_us: int) -> int:
        """Show the trip the samples that have come. Returns how many are still to be collected."""
        board, trip = self._board, self.trip
        left: int = board.collect(board.batch)
        self._watched_us = now_us
        if trip.watch() and not board.has_failed():
            self._sampled_us, trip.is_sampling = now_us, True
        elif board.supervised and (now_us - self._sampled_us) & TICKS_MASK > self._trip_patience_us:
            trip.is_sampling = False
            trip.latch(registers.TRIP_STALLED)
        return left

    def refresh(self) -> None:
        sampling = self._sampling
        registers.add(sampling, registers.SAMPLING_TIMED, 2, self._samples)
        registers.add(sampling, registers.SAMPLING_BUSY_US, 2, self._busy_us)
        self._busy_us = self._samples = 0
        self._board.describe(sampling)
