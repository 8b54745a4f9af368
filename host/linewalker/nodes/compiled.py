"""The fixed engine's kernel for long runs on the host: the same integers, from tables, in numba.

One compiled function serves every plan, so it is compiled once and cached.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from linewalker_core import memory as mem
from linewalker_core import sprt
from linewalker_core.checks import Checks, check

_DRAG, _DELAY, _ROUNDED, _CARRIED = range(4)
_HEAD = 9


def _table(program: dict[str, Any]) -> list[int]:
    """A head of _HEAD words, half of each signal's range, and then the work in its order."""
    tests, remainders, rings, _ = mem.layout(program)
    onset = program.get("onset") or {"tests": [], "jolts": [], "floor": 0, "gain": 0, "healthy": 0}
    table = [program["inputs"], len(program["bits"]), len(program["steps"]), tests, remainders]
    table += [len(program["tests"]), onset["floor"], onset["gain"], onset["healthy"]]
    table += [1 << bits - 1 for bits in program["bits"]]
    for step in program["steps"]:
        if step["op"] == "drag":
            table += [_DRAG, step["first"], step["count"], step["source"], step["shift"]]
            continue
        if step["op"] == "delay":
            first, sources = step["first"], step["sources"]
            table += [_DELAY, first, len(sources), rings[first], step["steps"], *sources]
            continue
        table += [_CARRIED if step["carry"] else _ROUNDED, step["first"], len(step["rows"])]
        for shift, constant, signals, weights in step["rows"]:
            table += [shift, constant, len(signals)]
            table += [word for term in zip(signals, weights, strict=True) for word in term]
    for j, test in enumerate(program["tests"]):
        table += [*test, int(j in onset["tests"])]
    for signals in (onset["jolts"], program["moves"]):
        table += [len(signals), *signals]
    return table


def compiled_kernel(program: dict[str, Any]) -> Callable[[Any, Any, int, int], int]:
    """Stands in for the unrolled function. `codes` must be a writable numpy array's buffer."""
    table = np.array(_table(program), np.int64)
    work = np.zeros((2, len(program["bits"])), np.int64)

    def kernel(memory: Any, codes: Any, at: int, count: int) -> int:
        # numba is quick to take arrays and slow to take other buffers.
        memory, codes = np.frombuffer(memory, np.int32), np.frombuffer(codes, np.uint16)
        return _run(table, work, memory, codes, at, count)

    return kernel


@numba.njit(cache=True)
def _run(table: Any, work: Any, m: Any, codes: Any, at: int, count: int) -> int:
    inputs, signals, steps, tests, remainders = table[0], table[1], table[2], table[3], table[4]
    x, fresh = work[0], work[1]
    for i in range(inputs, signals):
        x[i] = m[mem.SIGNALS + i] - table[_HEAD + i]
    m[mem.DUE] = done = 0
    while done < count and not m[mem.DUE]:
        for i in range(inputs):
            x[i] = codes[at + done * inputs + i] - table[_HEAD + i]
        p = _HEAD + signals
        for _ in range(steps):
            op, first, rows = table[p], table[p + 1], table[p + 2]
            p += 3
            for i in range(rows):
                if op == _DRAG:
                    fresh[i] = (x[table[p] + i] * abs(x[table[p] + i])) >> table[p + 1]
                    continue
                if op == _DELAY:
                    place, half = table[p] + 1 + m[table[p]] + i, table[_HEAD + first + i]
                    fresh[i], m[place] = m[place] - half, x[table[p + 2 + i]] + half
                    continue
                shift, total, end = table[p], table[p + 1], p + 3 + 2 * table[p + 2]
                p += 3
                while p < end:
                    # Unsigned, to spare numba's check for negative indices.
                    total += x[np.uint64(table[np.uint64(p)])] * table[np.uint64(p + 1)]
                    p += 2
                if op == _CARRIED:
                    total += m[remainders + first + i]
                    m[remainders + first + i] = total & ((1 << shift) - 1)
                else:
                    total += (1 << shift) >> 1
                fresh[i] = total >> shift
            if op == _DRAG:
                p += 2
            elif op == _DELAY:
                m[table[p]] = (m[table[p]] + rows) % (rows * table[p + 1])
                p += 2 + rows
            for i in range(rows):
                half = table[_HEAD + first + i]
                x[first + i] = min(max(fresh[i], -half), half - 1)
        pool = 0
        for test in range(tests, tests + mem.TEST_WORDS * table[5], mem.TEST_WORDS):
            square = (x[table[p]] * x[table[p]]) >> sprt.SQUARE_SHIFT
            total = m[test + mem.ENERGY] + square
            m[test + mem.ENERGY] = total - (total >> sprt.MEMORY_SHIFT)
            total, lower = m[test + mem.SUM] + square - table[p + 1], table[p + 2]
            if total >= lower + table[p + 3]:
                m[test + mem.FLAG] = 1
                m[mem.SEEN] |= m[test + mem.ARMED]
                total = lower
            m[test + mem.SUM] = total if total > 0 else lower
            pool += square * table[p + 4]
            p += 5
        jolt = 0
        for i in range(table[p]):
            jolt += x[table[p + 1 + i]] * x[table[p + 1 + i]]
        p += 1 + table[p]
        if table[6]:
            pool, jolt = min(pool, sprt.POOL_LIMIT), jolt >> sprt.SQUARE_SHIFT
            m[mem.RECENT] += pool - ((m[mem.RECENT] + pool) >> sprt.RECENT_SHIFT)
            m[mem.LAGGED] += pool - ((m[mem.LAGGED] + pool) >> sprt.LAGGED_SHIFT)
            total = m[mem.LEVEL] + (m[mem.LAGGED] >> sprt.LAGGED_SHIFT)
            m[mem.LEVEL] = total - (total >> sprt.LEVEL_SHIFT)
            m[mem.GUARD] += jolt - ((m[mem.GUARD] + jolt) >> sprt.GUARD_SHIFT)
            if jolt >= sprt.JOLT:
                m[mem.GUARD] = sprt.FULL_GUARD
            excess = max(m[mem.LEVEL] - table[8], 0) >> sprt.LEVEL_TO_RECENT
            if m[mem.RECENT] > table[6] + table[7] * excess + m[mem.GUARD]:
                m[mem.SEEN] |= sprt.ONSET
        for i in range(table[p]):
            if x[table[p + 1 + i]]:
                m[mem.SEEN] |= sprt.MOVED
        done += 1
        if m[mem.WAIT] == 1 or m[mem.SEEN] & m[mem.LISTEN]:
            m[mem.DUE] = (m[mem.SEEN] & m[mem.LISTEN]) + 1
        if m[mem.WAIT] != 1:
            m[mem.WAIT] -= 1
    for i in range(inputs, signals):
        m[mem.SIGNALS + i] = x[i] + table[_HEAD + i]
    return done


_check: Any = numba.njit(cache=True)(check)


def _checked(state: Any, k: int, code: int, codes: Any, at: int, count: int, *outputs: Any) -> int:
    """It keeps no view of a buffer, as a snapshot would part the two."""
    clean, marks, flags = map(np.frombuffer, outputs, (np.uint16, np.uint8, np.uint8))
    state, codes = np.frombuffer(state, np.int32), np.frombuffer(codes, np.uint16)
    return int(_check(state, k, code, codes, at, count, clean, marks, flags))


def compile_checks(checks: Checks) -> None:
    """From now on the checks run in numba, on a writable numpy array's buffer."""
    checks.kernel, checks.skims = _checked, False
