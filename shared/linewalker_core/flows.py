"""A high-gain observer of each link's flow, and an SPRT of each junction's balance.

After Murata et al. (2023), with no operating point. A link's flow follows its pressure drop by
`links.flow_step`, in units that make its resistance 1. Each flow then counts as a share of what it
was when the run settled, so no size or flow need be known. The balance, in less out, is followed by
a level and a slope, which a drifting resistance moves; Wald's test for a shift runs on the rest.

The fixed engine's numbers are small integers, which allocate nothing. The float engine runs the
same lines without rounding.
"""

from array import array

from linewalker_core import registers
from linewalker_core.codes import FAILED_HIGH, FAILED_LOW
from linewalker_core.links import flow_step, quotient
from linewalker_core.native import Any, const, micropython, ptr16, ptr32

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

# The words of the sums, which are followed by each channel's.
_TO_GO = const(0)
_WIDTH = const(1)
_SUMS = const(2)

# The words of a balance.
_AGE = const(0)  # ticks since its flows were taken as whole
_LEVEL = const(1)
_SLOPE = const(2)
_RISE = const(3)  # the sums of the two tests
_FALL = const(4)
_HELD = const(5)  # ticks since a test fired
_SIZE = const(6)


@micropython.viper
def add(s: ptr32, k: int, total: int, codes: ptr16, at: int, count: int) -> int:
    """Returns how many more frames the tick takes. `k` and `total` are only to be in registers."""
    width = s[_WIDTH]
    stop = at + count * width
    for i in range(width):
        k = at + i
        total = s[_SUMS + i]
        while k < stop:
            total += codes[k]
            k += width
        s[_SUMS + i] = total
    s[_TO_GO] -= count
    return s[_TO_GO]


class FlowObservers:
    """`settings` is a plan's `flows`. After a tick that returns True, `record` holds an event."""

    def __init__(self, settings: dict[str, Any], width: int, engine: str = "fixed") -> None:
        self._every, self._links = settings["every"], settings["links"]
        self._balances, self._settle = settings["balances"], settings["settle"]
        self._limit, self._hold = settings["limit"], settings["hold"]
        zero = 0 if engine == "fixed" else 0.0
        self.sums = array("i", [self._every, width] + [0] * width)
        self.flows, self._whole = [zero + 1] * len(self._links), [zero + 1] * len(self._links)
        self._means = [zero] * width
        self._states = [[0, zero, zero, zero, zero, 0, zero] for _ in self._balances]
        self._zero, self._vital = zero, settings["channels"]
        self.record = array("H", [0] * registers.EVENT_WORDS)
        self.record[registers.EVENT_EVIDENCE + registers.EVIDENCE_SCHEME] = registers.SCHEME_FLOW
        self.cover = registers.COVER_SETTLING

    def to_go(self) -> int:
        return self.sums[_TO_GO]

    def take(self, codes: Any, at: int, count: int) -> bool:
        """At most `to_go` frames."""
        sums = self.sums
        if add(sums, 0, 0, codes, at, count):
            return False
        sums[_TO_GO] = self._every
        for i in range(len(self._means)):
            self._means[i] = quotient(self._zero + (sums[_SUMS + i] << MEAN_BITS), self._every)
            sums[_SUMS + i] = 0
        return self.tick(self._means)

    def restart(self) -> None:
        for state in self._states:
            state[_AGE] = 0

    @micropython.native
    def tick(self, means: Any) -> bool:
        for i in self._vital:
            if not FAILED_LOW << MEAN_BITS < means[i] < FAILED_HIGH << MEAN_BITS:
                self.restart()
                self.cover = registers.COVER_DEGRADED
                return False
        flows = self.flows
        for i in range(len(flows)):
            link = self._links[i]
            drop = means[link[0]] * link[1] - means[link[2]] * link[3] + link[4]
            flow = flow_step(flows[i], drop if drop > 0 else self._zero, 1, link[5])
            flows[i] = flow if flow < _MOST_FLOW else self._zero + _MOST_FLOW
        self.cover, found = registers.COVER_SETTLING, False
        for i in range(len(self._states)):
            found = self._balance(self._balances[i], self._states[i], found) or found
        return found

    @micropython.native
    def _balance(self, balance: Any, state: Any, is_busy: bool) -> bool:
        flows, whole, links, shares = self.flows, self._whole, balance[2], balance[3]
        residual = outflow = self._zero
        for k in range(len(links)):
            i = links[k]
            if not state[_AGE]:
                whole[i] = flows[i] + 1
            if whole[i] < self._links[i][6]:  # no flow
                state[_AGE] = 0
                return False
            part = quotient(min(quotient(flows[i] * ONE, whole[i]), 8 * ONE) * shares[k], ONE)
            residual += part
            outflow -= part if part < 0 else 0
        if state[_AGE] < self._settle:
            steady = abs(residual) < _STEADY and abs(outflow - ONE) < 4 * _STEADY
            state[_AGE] = state[_AGE] + 1 if steady or not state[_AGE] else 0
            state[_LEVEL], state[_HELD] = residual * _FINE, 0
            state[_SLOPE] = state[_RISE] = state[_FALL] = self._zero
            return False
        self.cover = registers.COVER_FULL
        state[_LEVEL] += state[_SLOPE]
        shift = residual - quotient(state[_LEVEL], _FINE)
        if outflow < ONE // 4:  # it has been shut
            state[_AGE] = 0
        elif state[_HELD]:
            return self._judge(balance, state, shift, is_busy)
        else:
            half = self._limit >> 1
            state[_RISE] = max(state[_RISE] + shift - half, self._zero)
            state[_FALL] = max(state[_FALL] - shift - half, self._zero)
            if state[_RISE] + state[_FALL] > _PROOF * self._limit:
                state[_HELD], state[_SIZE] = 1, shift
            elif not (state[_RISE] or state[_FALL]):
                state[_LEVEL] += quotient(shift * _FINE, _LEVEL_TICKS)
                state[_SLOPE] += quotient(shift * _FINE + _SLOPE_TICKS // 2, _SLOPE_TICKS)
        return False

    def _judge(self, balance: Any, state: Any, shift: Any, is_busy: bool) -> bool:
        if state[_HELD] < self._hold or is_busy:
            state[_HELD] += 1
            return False
        if abs(shift - state[_SIZE]) * _LEVELLED > abs(shift) + self._limit:
            state[_HELD], state[_SIZE] = 1, shift
            return False
        state[_AGE] = 0
        if abs(shift) < self._limit:
            return False
        cause = registers.CAUSE_LEAK if shift > 0 else registers.CAUSE_BLOCKAGE
        finding = cause << registers.FINDING_CAUSE_SHIFT | balance[0 if shift > 0 else 1]
        self.record[registers.EVENT_FINDING] = finding
        self.record[registers.EVENT_EVIDENCE + registers.EVIDENCE_FINDING] = finding
        registers.put32(self.record, registers.EVENT_SIZE, int(abs(shift)) * (1000000 // ONE))
        return True
