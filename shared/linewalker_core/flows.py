"""A high-gain observer of each link's flow, and an SPRT of each junction's balance.

After Murata et al. (2023), with no operating point. A link's flow follows its pressure drop by
`links.flow_step`, in units that make its resistance 1. Each flow then counts as a share of what it
was when the run settled, so no size or flow need be known. The balance, in less out, is followed by
a level and a slope, which a drifting resistance moves; Wald's test for a shift runs on the rest.

Both engines run `observe`: the fixed one as viper on 32-bit words, and the float one as it stands.
"""

from array import array
from binascii import crc32

from linewalker_core import registers
from linewalker_core.codes import FAILED_HIGH, FAILED_LOW
from linewalker_core.links import flow_step, quotient
from linewalker_core.native import Any, as_viper, const, micropython, ptr16, ptr32

ONE = const(4096)  # a whole flow
MEAN_BITS = const(4)  # of a tick's mean, below a code
GAIN = const(256)  # the largest that a channel has
_MOST_FLOW = const(23170)  # whose square is 2**29
_FINE = const(64)  # times ONE, in the level and the slope
_LEVEL_TICKS = const(32)
_SLOPE_TICKS = const(2048)
_STEADY = const(100)  # of ONE, within which the balance keeps while a run settles
_PROOF = const(2)  # ticks of a shift of the whole limit, beyond its half, that accept "faulty"
_LEVELLED = const(12)  # a fault grows by less than one part in so many in a hold; a valve does not
_TEST_LEVELS = const(12)
_TEST_FRAMES = const(40)

# The state starts with these words.
_TO_GO = const(0)
_EVERY = const(1)
_SUMMED = const(2)  # frames in the sums, when the tick is over
_WIDTH = const(3)
_SETTLE = const(4)
_HOLD = const(5)
_LIMIT = const(6)
_ZERO = const(7)  # what is added to a signed word, as viper's buffers hold no negative numbers
_COVER = const(8)
_FINDING = const(9)
_FOUND_SIZE = const(10)
_LINKS = const(11)  # where they start
_BALANCES = const(12)
_END = const(13)
_CHANNELS = const(14)

# The words of a channel, after its place in a frame.
_SUM = const(1)
_MEAN = const(2)
_CHANNEL_WORDS = const(3)

# The words of a link, after the place of the mean and the gain at each of its ends.
_CONSTANT = const(4)  # signed
_INERTIA = const(5)
_LEAST = const(6)
_FLOW = const(7)
_WHOLE = const(8)
_LINK_WORDS = const(9)

# The words of a balance, after the findings of a leak and of a blockage.
_NEXT = const(2)  # where the next starts
_AGE = const(3)  # ticks since its flows were taken as whole
_HELD = const(4)  # ticks since a test fired
_RISE = const(5)  # the sums of the two tests
_FALL = const(6)
_LEVEL = const(7)  # this and the next two are signed
_SLOPE = const(8)
_SIZE = const(9)
_TERMS = const(10)  # each a link's place, and its signed share


def observe(s: ptr32, k: int, total: int, codes: ptr16, at: int, count: int) -> int:
    """Take `count` frames from `codes[at:]`, or up to a finding, and return how many.

    `k` and `total` are arguments only to be in registers. A call costs as much as a tick does, so
    this is one function.
    """
    done = 0
    zero = s[_ZERO]
    s[_FINDING] = 0
    while s[_FINDING] == 0 and (done < count or s[_TO_GO] == 0):
        frames = min(count - done, s[_TO_GO])
        done += frames
        s[_TO_GO] -= frames
        width = s[_WIDTH]
        stop = at + frames * width
        i = _CHANNELS
        while i < s[_LINKS]:
            k = at + s[i]
            total = s[i + _SUM]
            while k < stop:
                total += codes[k]
                k += width
            s[i + _SUM] = total
            i += _CHANNEL_WORDS
        at = stop
        if s[_TO_GO]:
            continue

        s[_COVER] = registers.COVER_SETTLING
        i = _CHANNELS
        while i < s[_LINKS]:
            mean = quotient(s[i + _SUM] * (1 << MEAN_BITS), s[_SUMMED])
            if mean <= FAILED_LOW << MEAN_BITS or mean >= FAILED_HIGH << MEAN_BITS:
                s[_COVER] = registers.COVER_DEGRADED
            s[i + _MEAN] = mean
            s[i + _SUM] *= 0  # which keeps a float a float
            i += _CHANNEL_WORDS
        s[_TO_GO] = s[_EVERY]
        s[_SUMMED] = s[_EVERY]
        while i < s[_BALANCES] and s[_COVER] != registers.COVER_DEGRADED:
            drop = s[s[i]] * s[i + 1] - s[s[i + 2]] * s[i + 3] + (s[i + _CONSTANT] - zero)
            drop = max(drop, 0)
            flow = s[i + _FLOW]
            inertia = s[i + _INERTIA]
            flow = flow_step(flow, drop, 1, inertia)
            s[i + _FLOW] = min(flow, _MOST_FLOW)
            i += _LINK_WORDS

        following = s[_BALANCES]
        while following < s[_END]:
            i = following
            following = s[i + _NEXT]
            age = s[i + _AGE]
            s[i + _AGE] = 0  # unless it is put back, the balance settles afresh
            flowing = 0 if s[_COVER] == registers.COVER_DEGRADED else 1
            residual = 0
            outflow = 0
            k = i + _TERMS
            while k < following and flowing != 0:
                link = s[k]
                if age == 0:
                    s[link + _WHOLE] = s[link + _FLOW] + 1
                if s[link + _WHOLE] < s[link + _LEAST]:
                    flowing = 0
                part = quotient(s[link + _FLOW] * ONE, s[link + _WHOLE])
                part = quotient(min(part, 8 * ONE) * (s[k + 1] - zero), ONE)
                residual += part
                outflow -= min(part, 0)
                k += 2
            if flowing == 0:
                continue
            if age < s[_SETTLE]:
                if age == 0 or (abs(residual) < _STEADY and abs(outflow - ONE) < 4 * _STEADY):
                    s[i + _AGE] = age + 1
                s[i + _LEVEL] = residual * _FINE + zero
                s[i + _SLOPE] = zero
                s[i + _HELD] = 0
                s[i + _RISE] = 0
                s[i + _FALL] = 0
                continue
            s[_COVER] = registers.COVER_FULL
            s[i + _LEVEL] += s[i + _SLOPE] - zero
            shift = residual - quotient(s[i + _LEVEL] - zero, _FINE)
            if outflow < ONE // 4:  # it has been shut
                continue
            s[i + _AGE] = age
            limit = s[_LIMIT]
            if s[i + _HELD] == 0:
                rise = s[i + _RISE] + shift - (limit >> 1)
                fall = s[i + _FALL] - shift - (limit >> 1)
                s[i + _RISE] = max(rise, 0)
                s[i + _FALL] = max(fall, 0)
                if s[i + _RISE] + s[i + _FALL] > _PROOF * limit:
                    s[i + _HELD] = 1
                    s[i + _SIZE] = shift + zero
                elif rise <= 0 and fall <= 0:
                    s[i + _LEVEL] += quotient(shift * _FINE, _LEVEL_TICKS)
                    s[i + _SLOPE] += quotient(shift * _FINE + _SLOPE_TICKS // 2, _SLOPE_TICKS)
            elif s[i + _HELD] < s[_HOLD] or s[_FINDING] != 0:
                s[i + _HELD] += 1
            else:
                growth = shift - (s[i + _SIZE] - zero)
                s[i + _HELD] = 1
                s[i + _SIZE] = shift + zero
                if abs(growth) * _LEVELLED <= abs(shift) + limit:
                    s[i + _AGE] = 0
                    if abs(shift) >= limit:
                        s[_FINDING] = s[i] if shift > 0 else s[i + 1]
                        s[_FOUND_SIZE] = abs(shift)
    return done


observe_fixed = as_viper(observe)


class FlowObservers:
    """`settings` is a plan's `flows`. While `found`, `record` holds an event."""

    def __init__(self, settings: dict[str, Any], width: int, engine: str = "fixed") -> None:
        self._is_fixed = engine == "fixed"
        one, zero = (1, 1 << 29) if self._is_fixed else (1.0, 0)
        every, columns = settings["every"], settings["channels"]
        s: Any = [every, every, every, width, settings["settle"], settings["hold"]]
        s += [settings["limit"], zero, registers.COVER_SETTLING, 0, 0, 0, 0, 0]
        means = {}
        for column in columns:
            means[column] = len(s) + _MEAN
            s += [column, 0 * one, 0]
        s[_LINKS] = len(s)
        for up, up_gain, down, down_gain, constant, inertia, least in settings["links"]:
            # An end whose pressure is stated has no gain, so any word will do.
            s += [means.get(up, 0), up_gain, means.get(down, 0), down_gain, constant + zero]
            s += [inertia, least, one, one]
        s[_BALANCES], self._balances = len(s), []
        for leaking, blocked, links, shares in settings["balances"]:
            self._balances.append(len(s))
            leak = registers.CAUSE_LEAK << registers.FINDING_CAUSE_SHIFT | leaking
            blockage = registers.CAUSE_BLOCKAGE << registers.FINDING_CAUSE_SHIFT | blocked
            s += [leak, blockage, len(s) + _TERMS + 2 * len(links), 0, 0, 0, 0, zero, zero, zero]
            for k, link in enumerate(links):
                s += [s[_LINKS] + _LINK_WORDS * link, shares[k] + zero]
        s[_END] = len(s)
        self.state = array("i", s) if self._is_fixed else s
        self.found = False
        self.record = array("H", [0] * registers.EVENT_WORDS)
        self.record[registers.EVENT_EVIDENCE + registers.EVIDENCE_SCHEME] = registers.SCHEME_FLOW

    @property
    def cover(self) -> int:
        return int(self.state[_COVER])

    @micropython.native
    def take(self, codes: Any, at: int, count: int) -> int:
        """As `observe`. How frames are batched changes nothing."""
        s = self.state
        done: int = (observe_fixed if self._is_fixed else observe)(s, 0, 0, codes, at, count)
        self.found = s[_FINDING] != 0
        if self.found:
            record = self.record
            record[registers.EVENT_FINDING] = s[_FINDING]
            record[registers.EVENT_EVIDENCE + registers.EVIDENCE_FINDING] = s[_FINDING]
            registers.put32(record, registers.EVENT_SIZE, int(s[_FOUND_SIZE]) * (1000000 // ONE))
        return done

    def tick(self, means: Any) -> bool:
        """A whole tick, from each channel's mean code with `MEAN_BITS` more. Returns `found`."""
        s = self.state
        for i in range(_CHANNELS, s[_LINKS], _CHANNEL_WORDS):
            s[i + _SUM] = means[s[i]]
        s[_TO_GO], s[_SUMMED] = 0, 1 << MEAN_BITS
        self.take(self.record, 0, 0)
        return self.found

    def restart(self) -> None:
        for i in self._balances:
            self.state[i + _AGE] = 0


def flows_answer(settings: dict[str, Any], width: int) -> int:
    """A known answer: a checksum of the state, hurried through levels that hold and then jump."""
    hurried = dict(settings)
    hurried["every"] = hurried["settle"] = hurried["hold"] = 2
    observers = FlowObservers(hurried, width)
    frames, checksum, seed = array("H", [0] * width * _TEST_FRAMES), 0, 1
    for _ in range(_TEST_LEVELS):
        for i in range(width):
            seed = seed * 75 % 65537
            for at in range(i, len(frames), width):
                frames[at] = 52000 - 36000 * i // width + (seed >> 5)
        observers.take(frames, 0, _TEST_FRAMES)
        checksum = crc32(observers.state, checksum)
    return checksum
