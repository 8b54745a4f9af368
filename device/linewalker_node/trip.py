"""The trip: an output that is high only while all is well, and stays low until it is reset."""

from array import array

from linewalker_core import registers
from linewalker_core.native import Any, const, micropython, ptr16, ptr32
from linewalker_node.journal import Journal
from linewalker_node.ring import FRAMES, HEAD, TAIL, Ring
from linewalker_node.rtu import TICKS_MASK
from linewalker_node.supervisor import LONGEST_US, Supervisor

_STALL_US = const(50000)  # beyond three periods
_WATCH_US = const(5500)  # between looks at the limits

_NEXT = const(0)  # the ring's first frame that has not been looked at
_WIDTH = const(1)
_SIGN = const(2)  # the channel that tells whether the plant runs, and its level
_LEVEL = const(3)
_STARTING = const(4)  # samples
_AGE = const(5)
_PHASE = const(6)
_IS_PAST = const(7)  # whether the last frame was past a limit
_FIRED = const(8)  # where the limit that fired first starts; then its code and its frame
_CODE = const(9)
_FRAME = const(10)
_END = const(11)
_FIRST = const(12)

# The words of a limit, after its channel.
_LOW = const(1)
_HIGH = const(2)
_PERSISTENCE = const(3)
_PHASES = const(4)
_FALLING = const(5)  # a channel that must have fallen too: by how much, and its mean's shift
_FALL = const(6)
_SHIFT = const(7)
_MEAN = const(8)
_OUTSIDE = const(9)  # samples in a row
_WORDS = const(10)
_MEAN_BITS = const(13)


@micropython.viper
def compare(s: ptr32, k: int, codes: ptr16, head: int) -> int:
    """Hold the ring's new frames against the limits, and return how many there were."""
    frame = s[_NEXT]
    count = (head - frame) & (FRAMES - 1)
    s[_FIRED] = 0
    while frame != head:
        at = frame * s[_WIDTH]
        phase = registers.PHASE_RUNNING
        if codes[at + s[_SIGN]] <= s[_LEVEL]:
            phase = registers.PHASE_IDLE
            s[_AGE] = 0
        elif s[_AGE] < s[_STARTING]:
            phase = registers.PHASE_STARTING
            s[_AGE] += 1
        s[_PHASE] = phase
        s[_IS_PAST] = 0
        k = _FIRST - _WORDS
        while k + _WORDS < s[_END]:
            k += _WORDS
            outside = s[k + _OUTSIDE] + 1
            s[k + _OUTSIDE] = 0
            if s[k + _FALL]:
                code = codes[at + s[k + _FALLING]] << _MEAN_BITS
                mean = s[k + _MEAN] if s[k + _MEAN] else code
                s[k + _MEAN] = mean + ((code - mean) >> s[k + _SHIFT])
                if mean - code < s[k + _FALL] << _MEAN_BITS:
                    continue
            code = codes[at + s[k]]
            if (code >= s[k + _LOW] and code <= s[k + _HIGH]) or (s[k + _PHASES] & phase) == 0:
                continue
            s[_IS_PAST] = 1
            if outside >= s[k + _PERSISTENCE]:
                outside = s[k + _PERSISTENCE]
                if s[_FIRED] == 0:
                    s[_FIRED] = k
                    s[_CODE] = code
                    s[_FRAME] = frame
            s[k + _OUTSIDE] = outside
        frame = (frame + 1) & (FRAMES - 1)
    s[_NEXT] = frame
    return count


class Trip:
    """`settings` is a plan's `trip`, and `words` the area of that name. A board sets `output`.

    It starts tripped, or a node that restarted would open the valve that it had shut.
    """

    def __init__(self, settings: dict[str, Any], ring: Ring, status: Any, events: Journal) -> None:
        limits = settings["limits"]
        state = [0, ring.channels] + settings["running"] + [0] * 6 + [_FIRST + _WORDS * len(limits)]
        for limit in limits:
            state += limit + [0, 0]
        self._state = array("i", state)
        self._ring, self._status, self._events = ring, status, events
        self._host_timeout, self._unheard = settings["host_timeout"], 0
        self._record = array("H", [0] * registers.EVENT_WORDS)
        self.words = array("H", [0] * registers.TRIP_WORDS)
        self.output: Any = bool
        self.is_sampling = False
        self.latch(registers.TRIP_START)

    @micropython.native
    def watch(self) -> int:
        """Look at the samples that have come, before any is worked off. Returns how many."""
        s, ring = self._state, self._ring
        count: int = compare(s, 0, ring.codes, ring.state[HEAD])
        if s[_FIRED]:
            ahead = (s[_FRAME] - ring.state[TAIL] & FRAMES - 1) + 1
            self.latch(registers.TRIP_LIMIT, (s[_FIRED] - _FIRST) // _WORDS, s[_CODE], ahead)
        if self._unheard < self._host_timeout:
            self._unheard += count
            if self._unheard >= self._host_timeout:
                self.latch(registers.TRIP_NO_HOST)
        return count

    def latch(self, cause: int, limit: int = 0, code: int = 0, ahead: int = 0) -> None:
        """The first cause stays. Its sample is `ahead` of the last that has been worked off."""
        words = self.words
        if not words[registers.TRIP_CAUSE]:
            self.output(0)
            words[registers.TRIP_CAUSE] = cause
            words[registers.TRIP_NUMBER], words[registers.TRIP_CODE] = limit, code
            for i in range(3):
                words[registers.TRIP_SAMPLE + i] = self._status[registers.SAMPLES + i]
            registers.add(words, registers.TRIP_SAMPLE, 3, ahead)
            self._journal(0, words, registers.TRIP_SAMPLE)

    def reset(self) -> bool:
        """Refused while anything is amiss, so that the output never rises for a moment."""
        if self._state[_IS_PAST] or not self.is_sampling:
            return False
        self._unheard = 0
        if self.words[registers.TRIP_CAUSE]:
            self._journal(registers.FINDING_ENDED, self._status, registers.SAMPLES)
            self.words[registers.TRIP_CAUSE] = 0
            self.output(1)
        return True

    def refresh(self) -> None:
        """A master is reading the area, which shows that it is there."""
        self._unheard, self.words[registers.TRIP_PHASE] = 0, self._state[_PHASE]

    def _journal(self, ended: int, sample: Any, at: int) -> None:
        record, words = self._record, self.words
        finding = registers.CAUSE_TRIP << registers.FINDING_CAUSE_SHIFT | ended
        record[registers.EVENT_FINDING] = finding | words[registers.TRIP_CAUSE]
        record[registers.EVENT_SIZE] = words[registers.TRIP_NUMBER]
        record[registers.EVENT_SIZE + 1] = words[registers.TRIP_CODE]
        self._events.append(record, sample, at)


class TripSupervisor(Supervisor):
    """Also shows the samples to the trip as they come, and trips when they stop."""

    def __init__(self, board: Any, pipeline: Any, period_us: int, sampling: Any) -> None:
        super().__init__(board, pipeline, period_us, sampling)
        self._trip_patience_us = min(3 * period_us + _STALL_US, LONGEST_US)
        self._watched_us = self._sampled_us = self.worked_us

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
