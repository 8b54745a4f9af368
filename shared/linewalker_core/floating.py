"""The float engine: a plan's program in numpy or ulab, without rounding.

It is the fixed engine's reference and has the same methods.
"""

from linewalker_core.arrays import np
from linewalker_core.native import Any
from linewalker_core.sprt import FAULTY, MEMORY_SHIFT, MOVED, SQUARE_SHIFT


def _dense(step: dict[str, Any]) -> tuple[int, int, Any, Any]:
    """A linear step as the span of signals that it reads, a matrix and constants."""
    rows = step["rows"]
    used = [signal for row in rows for signal in row[2]] or [0]
    start, stop = min(used), max(used) + 1
    matrix = np.zeros((len(rows), stop - start))
    for i, (shift, _, signals, weights) in enumerate(rows):
        for j, weight in enumerate(weights):
            matrix[i, signals[j] - start] = weight / (1 << shift)
    return start, stop, matrix, np.array([row[1] / (1 << row[0]) for row in rows])


class FloatEngine:
    def __init__(self, program: dict[str, Any]) -> None:
        self._inputs = program["inputs"]
        self._moves = program["moves"]
        self._signals = np.array([float(rest) for rest in program["rest"]])
        self._steps = []
        for step in program["steps"]:
            limit = float(1 << program["bits"][step["first"]] - 1)
            if step["op"] == "linear":
                count, operation = len(step["rows"]), _dense(step)
            else:
                count, start = step["count"], step["source"]
                operation = (start, start + count, None, 1 / (1 << step["shift"]))
            self._steps.append((step["first"], step["first"] + count, limit, operation))
        tests = program["tests"]
        self._tested = [test[0] for test in tests]
        self._drift, self._lower, self._upper = (
            np.array([float(test[column]) for test in tests]) for column in (1, 2, 3)
        )
        self._sums = np.zeros(len(tests))
        self._energies = np.zeros(len(tests))
        self._flags = bytearray(len(tests))
        self._wait = self._listen = self._seen = 0

    def run(self, codes: Any, at: int, count: int) -> int:
        for done in range(count):
            for i in range(self._inputs):
                self._signals[i] = codes[at + done * self._inputs + i] - 32768.0
            self._observe()
            self._test()
            self._wait -= 1
            if self.due():
                return done + 1
        return count

    def _observe(self) -> None:
        signals = self._signals
        for first, last, limit, (start, stop, matrix, constant) in self._steps:
            x = signals[start:stop]
            value = x * abs(x) * constant if matrix is None else np.dot(matrix, x) + constant
            signals[first:last] = np.clip(value, -limit, limit - 1)
        for signal in self._moves:
            if abs(signals[signal]) >= 0.5:
                self._seen |= MOVED

    def _test(self) -> None:
        residuals = np.array([self._signals[signal] for signal in self._tested])
        squares = residuals * residuals / (1 << SQUARE_SHIFT)
        self._energies = (self._energies + squares) * (1 - 1 / (1 << MEMORY_SHIFT))
        sums = self._sums + squares - self._drift
        faulty = sums >= self._upper
        if np.any(faulty):
            self._seen |= FAULTY
            for j in range(len(self._flags)):
                if faulty[j]:
                    self._flags[j] = 1
                    sums[j] = 0.0
        # Not np.where, which crashes the WebAssembly build of ulab.
        self._sums = sums * (sums > -self._lower)

    def wait(self, samples: int, listen: int) -> None:
        self._wait = samples
        self._listen = listen

    def due(self) -> bool:
        return self._wait == 0 or self._seen & self._listen != 0

    def take_seen(self) -> int:
        seen, self._seen = self._seen, 0
        return seen

    def take_flag(self, test: int) -> int:
        flag, self._flags[test] = self._flags[test], 0
        return flag

    def energy(self, test: int) -> int:
        return int(self._energies[test])

    def reset(self, test: int) -> None:
        self._sums[test] = 0.0
        self._energies[test] = 0.0
        self._flags[test] = 0

    def signal(self, index: int) -> float:
        return float(self._signals[index])
