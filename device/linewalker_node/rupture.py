"""A line's rupture: far more flows in than can flow out, while a pressure falls.

A pump or a valve raises some pressure, or puts less in, or takes more out. After any such move the
check waits for the line to settle.
"""

from array import array

from linewalker_core import registers
from linewalker_core.codes import VALID_HIGH
from linewalker_core.native import Any, const, micropython

_BITS = const(8)  # of a weight's fraction, and of a mean's
_WAITS = const(4)  # in which a pressure must have fallen

# The words of a channel. Its value is (code - zero) x weight, which a leak makes rise.
_CHANNEL = const(0)
_ZERO = const(1)
_WEIGHT = const(2)
_MARGIN = const(3)  # a move is more than this, and more than its mean shifted right by the next
_SHARE = const(4)
_MEAN = const(5)


class RuptureWatch:
    """`settings` is one of a plan's `rupture`. Times count looks, one in `every` blocks."""

    def __init__(self, settings: dict[str, Any]) -> None:
        self._meters = len(settings["meters"])
        self._rows = [row + [None] for row in settings["meters"] + settings["taps"]]
        self._every, self._wait, self._shift = settings["timing"]
        self._usual, self._most = settings["flows"]
        self._is_open, self.trips_at = settings["open"], settings["trips_at"]
        self._deaf, self._lasted, self._to_go = 2 << self._shift, 0, 1

    @micropython.native
    def look(self, words: Any, at: int) -> int:
        """Take a block's means. Returns the loss if they show a new rupture, and else 0."""
        self._to_go -= 1
        if self._to_go:
            return 0
        self._to_go = self._every
        excess = inflow = 0
        has_fallen = False
        for i in range(len(self._rows)):
            row = self._rows[i]
            code = words[at + 2 * row[_CHANNEL]]
            quality = words[at + 2 * row[_CHANNEL] + 1] & 0xFF
            # Beyond its range a reading is a bound, which is of use if the truth is worse still.
            if code >= VALID_HIGH:
                is_usable = row[_WEIGHT] > 0
            else:
                is_usable = quality == 0 or quality == registers.QUALITY_RANGE and row[_WEIGHT] < 0
            if not is_usable:
                if i < self._meters:
                    return 0
                continue
            value = (code - row[_ZERO]) * row[_WEIGHT]
            mean = value if row[_MEAN] is None else row[_MEAN]
            row[_MEAN] = mean + ((value - mean) >> self._shift)
            margin = (mean if mean > 0 else -mean) >> row[_SHARE]
            if margin < row[_MARGIN]:
                margin = row[_MARGIN]
            if mean - value > margin:
                self._deaf = 2 << self._shift
            if i < self._meters:
                excess += value >> _BITS
                inflow += mean >> _BITS if row[_WEIGHT] > 0 else 0
            elif value - mean > margin:
                has_fallen = True
        return self._judge(excess, inflow, has_fallen)

    @micropython.native
    def _judge(self, excess: int, inflow: int, has_fallen: bool) -> int:
        if not self._lasted and inflow > self._usual:
            self._usual = inflow
        # Where no meter tells what flows out, that may be the most that has ever flowed.
        outflow = self._usual if self._is_open else 0
        is_past = excess > outflow + (self._usual >> 2) or excess >= self._most
        self._lasted = self._lasted + 1 if is_past else 0
        if self._deaf:
            self._deaf, self._lasted = 2 << self._shift if is_past else self._deaf - 1, 0
        elif self._lasted > self._wait and (has_fallen or self._lasted > _WAITS * self._wait):
            self._deaf = 2 << self._shift
            if has_fallen:
                return excess - min(inflow, excess - 1) if self._is_open else excess
        return 0


class RuptureCheck:
    """Shows each block to the plan's watches. A rupture goes in the journal, and may trip."""

    def __init__(self, settings: list[dict[str, Any]], pipeline: Any, status: Any) -> None:
        self._watches = [RuptureWatch(own) for own in settings]
        self._pipeline, self._status = pipeline, status
        self._record = array("H", [0] * registers.EVENT_WORDS)

    @micropython.native
    def look(self) -> None:
        pipeline, record = self._pipeline, self._record
        at = pipeline.blocks.latest() + registers.BLOCK_MEANS
        for i in range(len(self._watches)):
            loss = self._watches[i].look(pipeline.blocks.words, at)
            if loss:
                finding = registers.CAUSE_RUPTURE << registers.FINDING_CAUSE_SHIFT
                record[registers.EVENT_FINDING] = finding | i
                registers.put32(record, registers.EVENT_SIZE, loss)
                pipeline.events.append(record, self._status, registers.SAMPLES)
                if 0 < self._watches[i].trips_at <= loss:
                    pipeline.trip.latch(registers.TRIP_RUPTURE)
