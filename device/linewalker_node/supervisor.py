"""Has the samples worked off in batches, times that, and notices when they stop coming."""

from linewalker_core import registers
from linewalker_core.native import Any, const, micropython
from linewalker_node.ring import FRAMES, HEAD, MISSED, TAIL
from linewalker_node.rtu import TICKS_MASK

_STALL_US = const(1000000)  # beyond three periods
LONGEST_US = const(400000000)  # well within the ticks' span


class Supervisor:
    """While it is `stalled` the readings are failed, and the watchdog is left to restart the board.

    `sampling` is the area of that name.
    """

    watch: Any  # which a `TripSupervisor` has

    def __init__(self, board: Any, pipeline: Any, period_us: int, sampling: Any) -> None:
        self.stalled = self.behind = False
        self._board, self._pipeline, self._sampling = board, pipeline, sampling
        self._patience_us = min(3 * period_us + _STALL_US, LONGEST_US)
        self.worked_us = self._advanced_us = board.now_us()
        self.trip, self._tend = pipeline.trip, board.tend  # binding a method allocates
        self._busy_us = self._samples = self.watching_us = 0

    @micropython.native
    def work(self) -> int:
        """One batch. Returns its samples; `behind` then says whether another should follow."""
        board, pipeline = self._board, self._pipeline
        start_us, most, tend = board.now_us(), board.batch, self._tend
        tend()
        left = self.watch(start_us) if self.trip is not None else board.collect(most)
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
            if self._busy_us > LONGEST_US or self._samples > LONGEST_US:
                self.refresh()
        self.watching_us = 0
        return done

    def refresh(self) -> None:
        sampling = self._sampling
        registers.add(sampling, registers.SAMPLING_TIMED, 2, self._samples)
        registers.add(sampling, registers.SAMPLING_BUSY_US, 2, self._busy_us)
        self._busy_us = self._samples = 0
        self._board.describe(sampling)
