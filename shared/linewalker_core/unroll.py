"""Turns a plan's program into the source of one straight-line viper function.

Constants in the code and no zero terms make it several times as fast as a loop over matrices.
The same text runs on CPython.
"""

from linewalker_core import sprt
from linewalker_core.memory import (
    ARMED,
    DUE,
    ENERGY,
    FLAG,
    GUARD,
    LAGGED,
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
from linewalker_core.native import Any
from linewalker_core.sprt import MEMORY_SHIFT, MOVED, SQUARE_SHIFT


def source(program: dict[str, Any]) -> str:
    """`run(m, codes, at, count)`: take up to `count` frames from `codes[at:]`; return how many.

    It stops early and sets `m[DUE]` to 1 once `m[WAIT]` samples have passed, or to more on
    something in `m[LISTEN]`.
    """
    head = [
        "@micropython.viper",
        "def run(m: ptr32, codes: ptr16, at: int, count: int) -> int:",
        f"    m[{DUE}] = 0",
        "    done = 0",
        "    while done < count:",
    ]
    tail = [
        f"at += {program['inputs']}",
        "done += 1",
        f"a = m[{WAIT}] - 1",
        "if a:",
        f"    m[{WAIT}] = a",
        f"heard = m[{SEEN}] & m[{LISTEN}]",
        "if heard != 0 or a == 0:",
        f"    m[{DUE}] = heard + 1",
        "    break",
    ]
    body = ["        " + line for line in _SampleCode(program).lines + tail]
    return "\n".join(head + body + ["    return done", ""])


def row_range(row: list[Any], bits: list[int]) -> tuple[int, int]:
    """The least and the most that a row can give, with any rounding, before it is clamped."""
    shift, low, signals, weights = row
    high = low + (1 << shift) - 1
    for j, weight in enumerate(weights):
        half = 1 << bits[signals[j]] - 1
        low += min(-half * weight, (half - 1) * weight)
        high += max(-half * weight, (half - 1) * weight)
    return low >> shift, high >> shift


def row_order(step: dict[str, Any]) -> list[tuple[int, bool]]:
    """The rows of a step update together, so each should come after all that read its signal.

    Where rows read each other that cannot be, and True says that the result must wait to be stored.
    """
    first, rows = step["first"], step["rows"]
    reads = [[s - first for s in row[2] if 0 <= s - first < len(rows)] for row in rows]
    readers = [0] * len(rows)
    for i, others in enumerate(reads):
        for other in others:
            readers[other] += other != i
    left, order = list(range(len(rows) - 1, -1, -1)), []
    while left:
        i = min(left, key=lambda i: readers[i])
        left.remove(i)
        order.append((i, readers[i] > 0))
        for other in reads[i]:
            readers[other] -= other != i
    return order


def _operands(step: dict[str, Any]) -> list[int]:
    if step["op"] == "drag":
        return list(range(step["source"], step["source"] + step["count"]))
    if step["op"] == "delay":
        return list(step["sources"])
    return sorted({signal for row in step["rows"] for signal in row[2]})


class _SampleCode:
    """The lines for one sample. A signal stays in a local until its last use."""

    def __init__(self, program: dict[str, Any]) -> None:
        self.lines: list[str] = []
        self._program = program
        self._bits = program["bits"]
        self._locals: dict[int, str] = {}
        self._free: list[str] = []
        self._named = 0
        tests, self._remainders, self._rings, _ = layout(program)
        steps, onset = program["steps"], program.get("onset")
        self._last_use = {s: i for i, step in enumerate(steps) for s in _operands(step)}
        tested = [test[0] for test in program["tests"]] + program["moves"]
        for signal in tested + (onset["jolts"] if onset else []):
            self._last_use[signal] = len(steps)
        for i, step in enumerate(steps):
            self._step(i, step)
        self.lines.append("pool = 0")
        for j, test in enumerate(program["tests"]):
            self._test(test, tests + TEST_WORDS * j)
            if onset and j in onset["tests"]:
                self.lines.append("pool += square")
        if onset:
            self._onset(onset)
        if program["moves"]:
            moves = " | ".join([self._read(signal) for signal in program["moves"]])
            self.lines += [f"if {moves}:", f"    m[{SEEN}] = m[{SEEN}] | {MOVED}"]

    def _new_local(self) -> str:
        # Thumb code can address only 255 locals.
        if self._free:
            return self._free.pop()
        self._named += 1
        return f"x{self._named}"

    def _read(self, signal: int) -> str:
        if signal not in self._locals:
            name = self._locals[signal] = self._new_local()
            coded = signal < self._program["inputs"]
            word = f"codes[at + {signal}]" if coded else f"m[{SIGNALS + signal}]"
            self.lines.append(f"{name} = {word} - {1 << self._bits[signal] - 1}")
        return self._locals[signal]

    def _step(self, number: int, step: dict[str, Any]) -> None:
        # All operands are read first, so the rows of one step update together.
        operands = _operands(step)
        names = [self._read(signal) for signal in operands]
        results = {}
        for i in range(len(step.get("rows", operands))):
            out = step["first"] + i
            if step["op"] == "delay":
                self._delay(step, i, names[i])
            elif step["op"] == "drag":
                x = names[i]
                self.lines.append(f"a = {x} * {x} if {x} > 0 else 0 - {x} * {x}")
                self._store(out, f"(a >> {step['shift']})", True)
            else:
                self._row(out, step["rows"][i], step["carry"])
            if self._last_use.get(out, -1) > number:
                results[out] = self._new_local()
                self.lines.append(f"{results[out]} = a - {1 << self._bits[out] - 1}")
        for signal in sorted(self._locals):
            if signal in results or self._last_use[signal] <= number:
                self._free.append(self._locals.pop(signal))
        self._locals.update(results)

    def _delay(self, step: dict[str, Any], i: int, name: str) -> None:
        ring, count, out = self._rings[step["first"]], len(step["sources"]), step["first"] + i
        self.lines += [
            f"place = m[{ring}] + {ring + 1 + i}",
            "a = m[place]",
            f"m[place] = {name} + {1 << self._bits[out] - 1}",
            f"m[{SIGNALS + out}] = a",
        ]
        if i == count - 1:
            last = ring + count * step["steps"]
            self.lines.append(f"m[{ring}] = place - {ring} if place < {last} else 0")

    def _row(self, out: int, row: list[Any], carry: bool) -> None:
        shift, constant, signals, weights = row
        if not carry:
            constant += (1 << shift) >> 1
        total, reach = "", abs(constant) + (1 << shift)
        for j, weight in enumerate(weights):
            product = self._locals[signals[j]] + (f" * {abs(weight)}" if abs(weight) > 1 else "")
            total = (
                f"{total or 0} - {product}" if weight < 0 else f"{total and total + ' + '}{product}"
            )
            reach += abs(weight) << self._bits[signals[j]] - 1
        if constant or not total:
            total = f"{total or 0} + {constant}"
        if carry and shift:
            # Keeping what the shift drops lets a slow state move by less than a count a sample.
            self.lines.append(f"a = m[{self._remainders + out}] + ({total})")
            self.lines.append(f"m[{self._remainders + out}] = a & {(1 << shift) - 1}")
            total = "a"
        value = f"(({total}) >> {shift})" if shift else f"({total})"
        self._store(out, value, reach >> shift >= 1 << self._bits[out] - 1)

    def _store(self, signal: int, value: str, clamp: bool) -> None:
        bits = self._bits[signal]
        self.lines.append(f"a = {value} + {1 << bits - 1}")
        if clamp:
            self.lines += [f"if a >> {bits}:", f"    a = 0 if a < 0 else {(1 << bits) - 1}"]
        self.lines.append(f"m[{SIGNALS + signal}] = a")

    def _test(self, test: list[int], at: int) -> None:
        # The sum is stored above its lower bound, to keep it from going negative.
        signal, drift, lower, upper = test
        x = self._read(signal)
        self.lines += [
            f"square = ({x} * {x}) >> {SQUARE_SHIFT}",
            f"a = m[{at + ENERGY}] + square",
            f"m[{at + ENERGY}] = a - (a >> {MEMORY_SHIFT})",
            f"a = m[{at + SUM}] + square - {drift}",
            "if a <= 0:",
            f"    a = {lower}",
            f"elif a >= {lower + upper}:",
            f"    a = {lower}",
            f"    m[{at + FLAG}] = 1",
            f"    m[{SEEN}] = m[{SEEN}] | m[{at + ARMED}]",
            f"m[{at + SUM}] = a",
        ]

    def _leak(self, word: int, gain: str, shift: int, name: str) -> None:
        self.lines += [
            f"a = m[{word}] + {gain}",
            f"{name} = a - (a >> {shift})",
            f"m[{word}] = {name}",
        ]

    def _onset(self, onset: dict[str, Any]) -> None:
        self.lines += [f"if pool > {sprt.POOL_LIMIT}:", f"    pool = {sprt.POOL_LIMIT}"]
        self._leak(RECENT, "pool", sprt.RECENT_SHIFT, "recent")
        self._leak(LAGGED, "pool", sprt.LAGGED_SHIFT, "a")
        self._leak(LEVEL, f"(a >> {sprt.LAGGED_SHIFT})", sprt.LEVEL_SHIFT, "a")
        self.lines += [
            f"a -= {onset['healthy']}",
            "if a > 0:",
            f"    recent -= (a >> {sprt.LEVEL_TO_RECENT}) * {onset['gain']}",
        ]
        if onset["jolts"]:
            names = [self._read(signal) for signal in onset["jolts"]]
            squares = " + ".join([f"{x} * {x}" for x in names])
            self.lines.append(f"square = ({squares}) >> {SQUARE_SHIFT}")
            self._leak(GUARD, "square", sprt.GUARD_SHIFT, "a")
            self.lines += [
                f"if square >= {sprt.JOLT}:",
                f"    a = {sprt.FULL_GUARD}",
                f"    m[{GUARD}] = a",
                "recent -= a",
            ]
        self.lines += [
            f"if recent > {onset['floor']}:",
            f"    m[{SEEN}] = m[{SEEN}] | {sprt.ONSET}",
        ]
