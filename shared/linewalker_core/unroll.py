"""Turns a plan's program into the source of one straight-line viper function.

Constants in the code and no zero terms make it several times as fast as a loop over matrices.
The same text runs on CPython. Every word of the memory `m` is at least 0 and below 2**30: a
signal of b bits is stored with 2**(b-1) added, as a converter's code is.
"""

from linewalker_core.native import Any, const
from linewalker_core.sprt import FAULTY, MEMORY_SHIFT, MOVED, SQUARE_SHIFT

# The first words of the memory.
WAIT = const(0)
LISTEN = const(1)
SEEN = const(2)
SIGNALS = const(3)

# The words of one test.
SUM = const(0)
ENERGY = const(1)
FLAG = const(2)
TEST_WORDS = const(3)


def layout(program: dict[str, Any]) -> tuple[int, int, int]:
    """Where the tests and the rows' remainders start, and the memory's length."""
    tests = SIGNALS + len(program["bits"])
    remainders = tests + TEST_WORDS * len(program["tests"])
    return tests, remainders, remainders + len(program["bits"])


def source(program: dict[str, Any]) -> str:
    """`run(m, codes, at, count)`: take up to `count` frames from `codes[at:]`; return how many.

    It stops early when `m[WAIT]` samples have passed, or on something in `m[LISTEN]`.
    """
    tests, remainders, _ = layout(program)
    body: list[str] = []
    for step in program["steps"]:
        if step["op"] == "linear":
            body += _linear(program, step, remainders)
        else:
            body += _drag(program, step)
    for j, test in enumerate(program["tests"]):
        body += _test(program, test, tests + TEST_WORDS * j)
    for signal in program["moves"]:
        body += [f"if {_load(program, signal)}:", f"    m[{SEEN}] = m[{SEEN}] | {MOVED}"]
    body += [
        f"at += {program['inputs']}",
        "done += 1",
        f"a = m[{WAIT}] - 1",
        f"m[{WAIT}] = a",
        f"if a == 0 or (m[{SEEN}] & m[{LISTEN}]) != 0:",
        "    break",
    ]
    head = [
        "@micropython.viper",
        "def run(m: ptr32, codes: ptr16, at: int, count: int) -> int:",
        "    done = 0",
        "    while done < count:",
    ]
    return "\n".join(head + ["        " + line for line in body] + ["    return done", ""])


def _load(program: dict[str, Any], signal: int) -> str:
    word = f"codes[at + {signal}]" if signal < program["inputs"] else f"m[{SIGNALS + signal}]"
    return f"{word} - {1 << program['bits'][signal] - 1}"


def _store(program: dict[str, Any], signal: int, value: str) -> list[str]:
    bits = program["bits"][signal]
    return [
        f"a = ({value}) + {1 << bits - 1}",
        f"if a >> {bits}:",
        f"    a = 0 if a < 0 else {(1 << bits) - 1}",
        f"m[{SIGNALS + signal}] = a",
    ]


def _linear(program: dict[str, Any], step: dict[str, Any], remainders: int) -> list[str]:
    # All operands are read first, so the rows of one step update together.
    operands = sorted({signal for row in step["rows"] for signal in row[2]})
    lines = [f"x{i} = {_load(program, signal)}" for i, signal in enumerate(operands)]
    for i, (shift, constant, signals, weights) in enumerate(step["rows"]):
        out = step["first"] + i
        total = str(constant)
        for j, weight in enumerate(weights):
            total += f" {'-' if weight < 0 else '+'} x{operands.index(signals[j])} * {abs(weight)}"
        if step["carry"]:
            # Keeping what the shift drops lets a slow state move by less than a count a sample.
            lines.append(f"a = {total} + m[{remainders + out}]")
            lines.append(f"m[{remainders + out}] = a & {(1 << shift) - 1}")
        else:
            lines.append(f"a = {total} + {(1 << shift) >> 1}")
        lines += _store(program, out, f"a >> {shift}")
    return lines


def _drag(program: dict[str, Any], step: dict[str, Any]) -> list[str]:
    lines = []
    for i in range(step["count"]):
        lines.append(f"a = {_load(program, step['source'] + i)}")
        lines.append("a = a * a if a > 0 else 0 - a * a")
        lines += _store(program, step["first"] + i, f"a >> {step['shift']}")
    return lines


def _test(program: dict[str, Any], test: list[int], at: int) -> list[str]:
    # The sum is stored above its lower bound, to keep it from going negative.
    signal, drift, lower, upper = test
    return [
        f"a = {_load(program, signal)}",
        f"x0 = (a * a) >> {SQUARE_SHIFT}",
        f"a = m[{at + ENERGY}] + x0",
        f"m[{at + ENERGY}] = a - (a >> {MEMORY_SHIFT})",
        f"a = m[{at + SUM}] + x0 - {drift}",
        "if a <= 0:",
        f"    a = {lower}",
        f"elif a >= {lower + upper}:",
        f"    a = {lower}",
        f"    m[{at + FLAG}] = 1",
        f"    m[{SEEN}] = m[{SEEN}] | {FAULTY}",
        f"m[{at + SUM}] = a",
    ]
