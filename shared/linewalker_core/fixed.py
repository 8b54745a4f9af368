"""The fixed engine: a plan's program in 32-bit integers, allocating nothing."""

from array import array

from linewalker_core.memory import (
    ARMED,
    ENERGY,
    FLAG,
    LEVEL,
    LISTEN,
    RECENT,
    SEEN,
    SIGNALS,
    SUM,
    TEST_WORDS,
    WAIT,
    layout,
)
from linewalker_core.native import Any, micropython, ptr16, ptr32
from linewalker_core.sprt import FAULTY


def compile_kernel(program: dict[str, Any]) -> Any:
    # Imported late: a board gets its kernel ready made, and has no heap to spare.
    from linewalker_core import unroll

    scope = {"micropython": micropython, "ptr16": ptr16, "ptr32": ptr32}
    exec(unroll.source(program), scope)
    return scope["run"]


class FixedEngine:
    """`kernel` is the program's unrolled function, where it has been compiled ahead."""

    def __init__(self, program: dict[str, Any], kernel: Any = None) -> None:
        self.kernel = kernel or compile_kernel(program)
        self._tests, _, words = layout(program)
        self._bits = bytes(program["bits"])
        self._lower = [test[2] for test in program["tests"]]
        self._states = program.get("restart") or [()] * len(program["tests"])
        self.memory = array("i", [0] * words)
        for i, rest in enumerate(program["rest"]):
            self.memory[SIGNALS + i] = rest + (1 << self._bits[i] - 1)
        for j in range(len(self._lower)):
            self.reset(j, FAULTY)

    def run(self, codes: Any, at: int, count: int) -> int:
        """Take up to `count` frames from `codes[at:]`, fewer if it falls due; return how many."""
        return self.kernel(self.memory, codes, at, count)

    def wait(self, samples: int, listen: int) -> None:
        """Fall due after `samples`, or on seeing anything in the mask `listen`."""
        self.memory[WAIT] = samples
        self.memory[LISTEN] = listen

    def take_seen(self) -> int:
        seen = self.memory[SEEN]
        self.memory[SEEN] = 0
        return seen

    def take_flag(self, test: int) -> int:
        """1 if the test has accepted "faulty" since this was last asked."""
        at = self._tests + TEST_WORDS * test + FLAG
        flag = self.memory[at]
        self.memory[at] = 0
        return flag

    def energy(self, test: int) -> int:
        return self.memory[self._tests + TEST_WORDS * test + ENERGY]

    def is_loud(self, test: int, quiet: int) -> bool:
        """Whether the test has fired, which takes its flag, or its energy is above `quiet`."""
        memory, at = self.memory, self._tests + TEST_WORDS * test
        flag = memory[at + FLAG]
        memory[at + FLAG] = 0
        return flag != 0 or memory[at + ENERGY] > quiet

    def reset(self, test: int, seen: int) -> None:
        """Forget the samples so far, and `arm` the test."""
        at = self._tests + TEST_WORDS * test
        self.memory[at + ARMED] = seen
        self.memory[at + SUM] = self._lower[test]
        self.memory[at + ENERGY] = 0
        self.memory[at + FLAG] = 0

    def restart(self, test: int) -> None:
        """Put the filter that feeds this test, if it has one, to rest."""
        for signal in self._states[test]:
            self.memory[SIGNALS + signal] = 1 << self._bits[signal] - 1

    def arm(self, test: int, seen: int) -> None:
        """What is seen when this test fires: FAULTY, or nothing."""
        self.memory[self._tests + TEST_WORDS * test + ARMED] = seen

    def level(self) -> int:
        """What the onset test compares with."""
        return self.memory[LEVEL]

    def limit_level(self, times_recent: int) -> None:
        memory = self.memory
        memory[LEVEL] = min(memory[LEVEL], memory[RECENT] * times_recent)

    def signal(self, index: int) -> float:
        return self.memory[SIGNALS + index] - (1 << self._bits[index] - 1)
