"""Names a fault by matching the residuals against a signature matrix.

Murata et al. compare flags with a table of ones and zeros, which holds only for three equal
branches. Here each hypothesis has, for each scheme, the unit vector of residual amplitudes that
the model predicts; the longest projection wins. The work comes in slices, one test or one
hypothesis a sample, so that no tick is long.
"""

from array import array

from linewalker_core import registers
from linewalker_core.native import Any, const, micropython, ptr16, ptr32

WEIGHT_SHIFT = const(10)
SIZE_SHIFT = const(8)
_LAST_FLAG = const(15)

# The state starts with these words. The first three are places within a scheme's evidence.
_FINDING = const(0)
_FLAGS = const(1)
_STRENGTH = const(2)
_TESTS = const(3)
_BEST = const(4)
_BEST_TOTAL = const(5)
_LOUDEST = const(6)
_LOUDEST_ENERGY = const(7)
_FIRST = const(8)

# Then come these for each test.
_FLOOR = const(0)
_TRUST = const(1)
_EVIDENCE = const(2)  # where its scheme's starts in the record
_BIT = const(3)
_CLOSES = const(4)  # 1 for a scheme's last test
_AMPLITUDE = const(5)
_WORDS = const(6)


@micropython.viper
def square_root(value: int) -> int:
    """The integer square root of a number below 2**30; 0 for a negative one."""
    root = 0
    bit = 1 << 28
    while bit:
        if value >= root + bit:
            value -= root + bit
            root += bit + bit
        root >>= 1
        bit >>= 2
    return root


@micropython.viper
def measure(s: ptr32, record: ptr16, test: int, energy: int, flag: int):  # type: ignore[no-untyped-def]
    """Take each test's energy and flag, in order."""
    k = _FIRST + _WORDS * test
    if test == 0 or energy > s[_LOUDEST_ENERGY]:
        s[_LOUDEST] = test
        s[_LOUDEST_ENERGY] = energy
    s[k + _AMPLITUDE] = int(square_root(energy - s[k + _FLOOR])) * s[k + _TRUST] >> WEIGHT_SHIFT
    at = s[k + _EVIDENCE]
    if s[k + _BIT] == 1:
        record[at + s[_FINDING]] = 0
        record[at + s[_FLAGS]] = 0
        record[at + s[_STRENGTH]] = 0
    if flag:
        record[at + s[_FLAGS]] = record[at + s[_FLAGS]] | s[k + _BIT]


@micropython.viper
def weigh(s: ptr32, weights: ptr16, record: ptr16, hypothesis: int):  # type: ignore[no-untyped-def]
    """Then weigh each hypothesis, in order. Its row of `weights` starts with its finding."""
    row = hypothesis * (s[_TESTS] + 1)
    k = _FIRST
    length = 0
    total = 0
    for test in range(s[_TESTS]):
        length += weights[row + test + 1] * s[k + _AMPLITUDE]
        if s[k + _CLOSES]:
            length >>= WEIGHT_SHIFT
            total += length
            at = s[k + _EVIDENCE]
            if length > record[at + s[_STRENGTH]]:
                record[at + s[_STRENGTH]] = length if length < 0xFFFF else 0xFFFF
                record[at + s[_FINDING]] = weights[row]
            length = 0
        k += _WORDS
    if hypothesis == 0 or total > s[_BEST_TOTAL]:
        s[_BEST] = hypothesis
        s[_BEST_TOTAL] = total


class Signatures:
    """The arrays that `measure` and `weigh` work on, from a plan's `verdict`."""

    def __init__(self, verdict: dict[str, Any]) -> None:
        tests = len(verdict["floors"])
        self.hypotheses = [tuple(hypothesis) for hypothesis in verdict["hypotheses"]]
        self.record = array("H", [0] * registers.EVENT_WORDS)
        self.weights = array("H", bytearray(2 * (tests + 1) * len(self.hypotheses)))
        for i, hypothesis in enumerate(self.hypotheses):
            self.weights[i * (tests + 1)] = hypothesis[0]
        places = [registers.EVIDENCE_FINDING, registers.EVIDENCE_FLAGS, registers.EVIDENCE_STRENGTH]
        state = places + [tests, 0, 0, 0, 0]
        for number, scheme in enumerate(verdict["schemes"]):
            at = registers.EVENT_EVIDENCE + registers.EVIDENCE_WORDS * number
            self.record[at + registers.EVIDENCE_SCHEME] = scheme["id"]
            for j in range(scheme["count"]):
                test, closes = scheme["first"] + j, int(j == scheme["count"] - 1)
                state += [verdict["floors"][test], verdict["trust"][test], at]
                state += [1 << min(j, _LAST_FLAG), closes, 0]
                for i, weights in scheme["signatures"]:
                    self.weights[i * (tests + 1) + 1 + test] = weights[j]
        self.state = array("i", state)

    def conclude(self, engine: Any) -> None:
        """Some samples later, put the verdict in `record`."""
        state = self.state
        finding, size_scale = self.hypotheses[state[_BEST]]
        # Of a sensor's faults, only noise has gone on adding energy since it was measured.
        if not size_scale and engine.energy(state[_LOUDEST]) > state[_LOUDEST_ENERGY] // 32 * 31:
            finding = registers.CAUSE_NOISE << registers.FINDING_CAUSE_SHIFT | finding & 0xFF
        self.record[registers.EVENT_FINDING] = finding
        size = state[_BEST_TOTAL] * size_scale >> SIZE_SHIFT
        self.record[registers.EVENT_SIZE] = size >> 16 & 0xFFFF
        self.record[registers.EVENT_SIZE + 1] = size & 0xFFFF
