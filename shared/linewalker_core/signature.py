"""Names a fault by matching the residuals against a signature matrix.

Murata et al. compare flags with a table of ones and zeros, which holds only for three equal
branches. Here each hypothesis has, for each scheme, the unit vector of residual amplitudes that
the model predicts; the longest projection wins. The work comes in slices, one a sample, so that
no tick is long.
"""

from array import array

from linewalker_core import registers
from linewalker_core.native import Any, const

WEIGHT_SHIFT = const(10)
SIZE_SHIFT = const(8)
_LAST_FLAG = const(15)


def square_root(value: int) -> int:
    """The integer square root, to within one."""
    if value < 2:
        return max(value, 0)
    root = 256 if value >> 16 else 1
    if value >> 8 >= root * root:
        root <<= 4
    if value >> 4 >= root * root:
        root <<= 2
    root <<= 1
    root = (root + value // root) >> 1
    root = (root + value // root) >> 1
    return (root + value // root) >> 1


class Signatures:
    def __init__(self, verdict: dict[str, Any]) -> None:
        self._floors = array("i", verdict["floors"])
        self._trust = array("H", verdict["trust"])
        self._hypotheses = [tuple(hypothesis) for hypothesis in verdict["hypotheses"]]
        self._schemes = [(s["id"], s["first"], s["count"]) for s in verdict["schemes"]]
        self._cells = [
            (s, hypothesis, array("H", weights))
            for s, scheme in enumerate(verdict["schemes"])
            for hypothesis, weights in scheme["signatures"]
        ]
        self._scheme_of = bytes(
            s for s, scheme in enumerate(self._schemes) for _ in range(scheme[2])
        )
        self._amplitudes = [0] * len(self._floors)
        self._totals = [0] * len(self._hypotheses)
        self._best = 0
        self._best_total = self._loudest_energy = -1
        self._loudest = 0
        self._slices = (
            (len(self._totals), self._clear),
            (len(self._schemes), self._open_evidence),
            (len(self._floors), self._measure),
            (len(self._cells), self._project),
            (len(self._totals), self._compare),
        )
        self._stage = self._index = 0
        self.record = array("H", [0] * registers.EVENT_WORDS)

    def start(self) -> None:
        self._stage = self._index = 0
        self._best_total = self._loudest_energy = -1

    def work(self, engine: Any) -> bool:
        """Do one slice. True when `record` holds the verdict."""
        if self._stage == len(self._slices):
            self._conclude(engine)
            return True
        count, action = self._slices[self._stage]
        action(engine, self._index)
        self._index += 1
        if self._index == count:
            self._stage += 1
            self._index = 0
        return False

    def _clear(self, engine: Any, hypothesis: int) -> None:
        self._totals[hypothesis] = 0

    def _open_evidence(self, engine: Any, scheme: int) -> None:
        at = registers.EVENT_EVIDENCE + registers.EVIDENCE_WORDS * scheme
        self.record[at + registers.EVIDENCE_SCHEME] = self._schemes[scheme][0]
        self.record[at + registers.EVIDENCE_FLAGS] = 0
        self.record[at + registers.EVIDENCE_STRENGTH] = 0
        self.record[at + registers.EVIDENCE_FINDING] = 0

    def _measure(self, engine: Any, test: int) -> None:
        energy = engine.energy(test)
        if energy > self._loudest_energy:
            self._loudest = test
            self._loudest_energy = energy
        amplitude = square_root(energy - self._floors[test])
        self._amplitudes[test] = amplitude * self._trust[test] >> WEIGHT_SHIFT
        if engine.take_flag(test):
            scheme = self._scheme_of[test]
            bit = 1 << min(test - self._schemes[scheme][1], _LAST_FLAG)
            at = registers.EVENT_EVIDENCE + registers.EVIDENCE_WORDS * scheme
            self.record[at + registers.EVIDENCE_FLAGS] |= bit

    def _project(self, engine: Any, cell: int) -> None:
        scheme, hypothesis, weights = self._cells[cell]
        amplitudes = self._amplitudes
        test = self._schemes[scheme][1]
        length = 0
        for weight in weights:
            length += weight * amplitudes[test]
            test += 1
        length >>= WEIGHT_SHIFT
        self._totals[hypothesis] += length
        at = registers.EVENT_EVIDENCE + registers.EVIDENCE_WORDS * scheme
        if length > self.record[at + registers.EVIDENCE_STRENGTH]:
            self.record[at + registers.EVIDENCE_STRENGTH] = min(length, 0xFFFF)
            self.record[at + registers.EVIDENCE_FINDING] = self._hypotheses[hypothesis][0]

    def _compare(self, engine: Any, hypothesis: int) -> None:
        if self._totals[hypothesis] > self._best_total:
            self._best = hypothesis
            self._best_total = self._totals[hypothesis]

    def _conclude(self, engine: Any) -> None:
        finding, size_scale = self._hypotheses[self._best]
        # Of a sensor's faults, only noise has gone on adding energy since it was measured.
        lasting = engine.energy(self._loudest) > self._loudest_energy - (self._loudest_energy >> 5)
        if lasting and finding >> registers.FINDING_CAUSE_SHIFT != registers.CAUSE_LEAK:
            finding = registers.CAUSE_NOISE << registers.FINDING_CAUSE_SHIFT | finding & 0xFF
        self.record[registers.EVENT_FINDING] = finding
        registers.put32(
            self.record, registers.EVENT_SIZE, self._best_total * size_scale >> SIZE_SHIFT
        )
