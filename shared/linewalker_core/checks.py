"""Checks on each channel's codes: out of range, open or stale, stuck, and spikes.

A jump, or a code beyond the NE 43 limits, starts an excursion. One that stays outside is a
failure. One that comes back to where it started and lies still there was a spike. Any other is
the process: a line that a leak has thrown out of range goes on ringing.
"""

from array import array

from linewalker_core import registers
from linewalker_core.codes import DEAD, FAILED_HIGH, FAILED_LOW
from linewalker_core.native import Any, const, micropython, ptr8, ptr16, ptr32
from linewalker_core.registers import CAUSE_DROPOUT, CAUSE_FROZEN, CAUSE_RANGE, CAUSE_SPIKE

# A frame's flags. A vital channel is one that leak detection rests on.
CHANGED = const(1)  # `take_finding` has something
DISTRUST = const(2)  # a vital channel has failed, or has just spiked
EXCURSION = const(4)  # a vital channel is on an excursion

# A channel's role, as bits.
VITAL = const(1)
POLLED = const(2)  # its value comes from an instrument, and code 0 says that it is too old
CAPTURED = const(4)  # a leak's wave passes like a spike, so only a capture can tell them apart

_MARK_JUMPED = const(0x80)  # in a channel's mark, beside its quality

# The state starts with these counts of samples.
_PERSIST = const(0)  # outside, that make a failure
_STILL = const(1)  # back in place, that make a spike
_STRAY = const(2)  # elsewhere in range, that a spike may have
_CLEAR = const(3)  # sound, that end a fault
_CHANNELS = const(4)
_ALL_FLAGS = const(5)  # of the last batch
FIRST_CHANNEL = const(6)

# Then come these words for each channel.
LAST = const(0)
_JUMP = const(1)
_BUSY = const(2)
_SAME = const(3)
_STUCK = const(4)
_ROLE = const(5)
_AWAY = const(6)
_BASE = const(7)
_OUTSIDE = const(8)
_BACK = const(9)
_STRAYS = const(10)
FAULT = const(11)
_TOLD = const(12)
_TO_CLEAR = const(13)
CHANNEL_WORDS = const(14)


@micropython.viper
def skim(s: ptr32, at: int, code: int, codes: ptr16, first: int, count: int, clean: ptr16) -> int:
    """If `check` would find nothing in these frames, take them, several times as fast. Else 0."""
    width = s[_CHANNELS]
    stop = first + count * width
    for i in range(width):
        k = FIRST_CHANNEL + CHANNEL_WORDS * i
        may_stick = s[k + _STUCK] != 0 and s[k + _SAME] + count >= s[k + _STUCK]
        if may_stick or (s[k + _AWAY] | s[k + FAULT] | s[k + _TOLD]) != 0:
            return 0
        last = s[k]
        jump = s[k + _JUMP]
        at = first + i
        while at < stop:
            code = codes[at]
            clean[at - first] = code
            last -= code
            if code <= FAILED_LOW or code >= FAILED_HIGH or last > jump or last + jump < 0:
                return 0
            last = code
            at += width
    for i in range(width):
        k = FIRST_CHANNEL + CHANNEL_WORDS * i
        at = stop - width + i
        code = codes[at]
        same = 0
        while s[k + _STUCK] != 0 and at - width >= first and codes[at - width] == code:
            same += 1
            at -= width
        if s[k + _STUCK] != 0 and at - width < first and s[k] == code:
            same += s[k + _SAME] + 1
        s[k] = code
        s[k + _SAME] = same
        s[k + _BUSY] = same
    return count


@micropython.viper
def check(
    s: ptr32, k: int, code: int, codes: ptr16, at: int, count: int,
    clean: ptr16, marks: ptr8, each: ptr8,
) -> int:  # fmt: skip
    """Check `count` frames from `codes[at:]`, or up to one that has CHANGED; return how many.

    `k` and `code` are arguments only because viper keeps the first three in registers. It is one
    function because a call costs more than a channel does.
    """
    end = FIRST_CHANNEL + CHANNEL_WORDS * (s[_CHANNELS] - 1)
    done = 0
    to = -1
    at += 1  # as `to` is one behind when a code is read
    flags = 0
    s[_ALL_FLAGS] = 0
    while done < count and (flags & CHANGED) == 0:
        flags = 0
        first = to + 1
        k = FIRST_CHANNEL - CHANNEL_WORDS
        while k < end:
            k += CHANNEL_WORDS
            code = codes[at + to]
            to += 1
            clean[to] = code
            last = s[k]
            s[k] = code
            step = code - last if code > last else last - code
            # One test of a sign bit, as each comparison costs viper ten cycles.
            unusual = (code - (FAILED_LOW + 1)) | ((FAILED_HIGH - 1) - code)
            unusual |= (s[k + _JUMP] - step) | (0 - s[k + _BUSY])
            if unusual >= 0 and (step != 0 or s[k + _STUCK] == 0):
                continue

            i = to - first
            inside = code > FAILED_LOW and code < FAILED_HIGH
            role = s[k + _ROLE]
            found = 0
            same = 0
            if inside and step == 0 and s[k + _STUCK] != 0:
                same = s[k + _SAME] + 1
                if same >= s[k + _STUCK]:
                    same = s[k + _STUCK]
                    found = CAUSE_FROZEN
                    marks[i] = registers.QUALITY_STUCK
            s[k + _SAME] = same

            away = s[k + _AWAY]
            from_inside = last > FAILED_LOW and last < FAILED_HIGH
            if away == 0 and (not inside or (from_inside and step > s[k + _JUMP])):
                away = 1
                if from_inside:
                    s[k + _BASE] = last
                s[k + _OUTSIDE] = 0
                s[k + _BACK] = 0
                s[k + _STRAYS] = 0
                marks[i] = marks[i] | _MARK_JUMPED
            if away:
                base = s[k + _BASE]
                step = code - base if code > base else base - code
                if not inside:
                    s[k + _BACK] = 0
                    cause = CAUSE_DROPOUT
                    if code > DEAD:
                        cause = CAUSE_RANGE
                        marks[i] = registers.QUALITY_RANGE
                    elif role & POLLED:
                        marks[i] = registers.QUALITY_STALE
                    else:
                        marks[i] = registers.QUALITY_MISSING
                    if s[k + _OUTSIDE] + 1 >= s[_PERSIST]:
                        found = cause
                        clean[to] = base
                    else:
                        s[k + _OUTSIDE] = s[k + _OUTSIDE] + 1
                elif step + step <= s[k + _JUMP]:
                    s[k + _BACK] = s[k + _BACK] + 1
                    if s[k + _BACK] >= s[_STILL]:
                        away = 0
                        if (role & CAPTURED) == 0 or (s[k + _OUTSIDE] != 0 and s[k + _STRAYS] == 0):
                            found = CAUSE_SPIKE
                        if marks[i] == _MARK_JUMPED:
                            marks[i] = registers.QUALITY_SPIKE
                else:
                    s[k + _BACK] = 0
                    s[k + _STRAYS] = s[k + _STRAYS] + 1
                    if s[k + _STRAYS] > s[_STRAY]:
                        away = 0
                if role & VITAL:
                    flags |= EXCURSION
                elif away != 0 and s[k + _BACK] == 0:
                    clean[to] = base
                s[k + _AWAY] = away

            fault = s[k + FAULT]
            if found != 0 and (fault == 0 or fault == CAUSE_SPIKE):
                fault = found
            if found != 0 or not inside:
                s[k + _TO_CLEAR] = s[_CLEAR]
            elif fault:
                s[k + _TO_CLEAR] = s[k + _TO_CLEAR] - 1
                if s[k + _TO_CLEAR] == 0:
                    fault = 0
            s[k + FAULT] = fault
            if (role & VITAL) != 0 and (found != 0 or (fault != 0 and fault != CAUSE_SPIKE)):
                flags |= DISTRUST
            if fault != s[k + _TOLD]:
                flags |= CHANGED
            s[k + _BUSY] = away | same | fault | s[k + _TOLD]
        each[done] = flags
        s[_ALL_FLAGS] |= flags
        done += 1
    return done


@micropython.viper
def take_finding(s: ptr32) -> int:
    k = FIRST_CHANNEL
    for i in range(s[_CHANNELS]):
        told = s[k + _TOLD]
        if told != s[k + FAULT]:
            if told:
                s[k + _TOLD] = 0
                return 0x8000 | told << 8 | i
            s[k + _TOLD] = s[k + FAULT]
            return s[k + FAULT] << 8 | i
        k += CHANNEL_WORDS
    return 0


class Checks:
    """`settings` is a plan's `checks`.

    After a batch, `clean` holds its frames with the last sound code in place of a failed
    channel's, and, unless `all_flags` is 0, `flags` has each frame's. `marks` holds each channel's
    quality, until its reader sets it back to 0.
    """

    def __init__(self, settings: dict[str, Any], batch: int) -> None:
        rows = settings["channels"]
        self.state = state = array("i", [0] * (FIRST_CHANNEL + CHANNEL_WORDS * len(rows)))
        for at, name in enumerate(("persist", "still", "stray", "clear")):
            state[at] = settings[name]
        state[_CHANNELS] = len(rows)
        for i, row in enumerate(rows):
            k = FIRST_CHANNEL + CHANNEL_WORDS * i
            state[k + _ROLE], state[k + _JUMP], state[k + _STUCK] = row
            state[k + _BASE] = 32768
        self.longest_excursion: int = settings["persist"] + settings["still"] + settings["stray"]
        self.clean = array("H", bytearray(2 * batch * len(rows)))
        self.marks, self.flags = bytearray(len(rows)), bytearray(batch)
        self.all_flags, self.skims = 0, True
        self.kernel: Any = check

    @micropython.native
    def run(self, codes: Any, at: int, count: int) -> int:
        state, clean = self.state, self.clean
        if self.skims and skim(state, 0, 0, codes, at, count, clean):
            self.all_flags = 0
            return count
        count = self.kernel(state, 0, 0, codes, at, count, clean, self.marks, self.flags)
        self.all_flags = state[_ALL_FLAGS]
        return count

    def take_finding(self) -> int:
        """The next start or end of a fault, as an event's finding; 0 if there is none."""
        return take_finding(self.state)

    def code(self, channel: int) -> int:
        return self.state[FIRST_CHANNEL + CHANNEL_WORDS * channel + LAST]
