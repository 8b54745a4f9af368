"""A plan's program as straight-line Thumb code, with the unrolled viper function's integers.

Signals are stored with an offset. Here that is folded into each row's constant, and sums may wrap
on their way: the proof bounds the true sum, so its low 32 bits are exact.
"""

from collections.abc import Iterable
from itertools import takewhile
from typing import Any

from linewalker.nodes.thumb.assembler import LR, SP, If, Label, Op, words_as_halfwords
from linewalker.nodes.thumb.operands import CODES, REACH, STREAM, WINDOWS, Operands
from linewalker_core import memory as mem
from linewalker_core import sprt
from linewalker_core.unroll import row_order, row_range

_MEMORY, _POOL = 8, 9  # registers
_SUMS = (9, 10, 11, 12, LR)  # of rows that are worked out together
_LEFT, _COUNT, _CONSTANTS = range(3)  # words on the stack
_FEW_TERMS = 4  # a row of no more is quicker alone
_Sum = tuple[int, dict[int, int]]  # a constant, and the weight of each signal


def kernel_code(program: dict[str, Any]) -> list[int]:
    """`run(memory, codes, at, count)`, as halfwords that start on a whole word."""
    kernel = _Kernel(program)
    constants = words_as_halfwords(kernel.constants)
    # A call over the constants leaves their address in LR.
    over = [0xF000 | len(constants) >> 11, 0xF800 | len(constants) & 0x7FF]
    return over + constants + kernel.halfwords()


class _Kernel(Operands):
    def __init__(self, program: dict[str, Any]) -> None:
        super().__init__(program)
        self._program = program
        tests, self._remainders, self._rings, _ = mem.layout(program)
        sample, over = Label(), Label()
        self._enter(over)
        self.place(sample)
        self.load(STREAM, SP, _CONSTANTS)
        for window in WINDOWS:
            self.move(window, _MEMORY)
        for step in program["steps"]:
            {"linear": self._linear, "drag": self._drag, "delay": self._delay}[step["op"]](step)
        onset = program.get("onset")
        self.set_byte(0, 0)
        self.move(_POOL, 0)
        for j, test in enumerate(program["tests"]):
            self._test(test, tests + mem.TEST_WORDS * j, bool(onset and j in onset["tests"]))
        if onset:
            self._onset(onset)
        if program["moves"]:
            self._moves(program["moves"])
        self._next(sample, over)
        self.place(over)
        self.pop(1, 2, 3)
        self.subtract(0, 2, 1)
        self.restore_high()

    def _enter(self, over: Label) -> None:
        self.save_high()
        self.move(_MEMORY, 0)
        self.add(2, 2, 2)
        self.add(CODES, 1, 2)
        self.move(2, 3)
        self.move(5, LR)
        self.add_small(5, -1)  # the bit that says Thumb
        self.push(2, 3, 5)
        self.set_byte(1, 0)
        self.store(1, 0, mem.DUE)
        self.compare_byte(3, 0)
        self.branch(over, If.LE)

    def _next(self, sample: Label, over: Label) -> None:
        due = Label()
        self.add_small(CODES, 2 * self._inputs)
        self.load(2, SP, _LEFT)
        self.add_small(2, -1)
        self.store(2, SP, _LEFT)
        self.move(3, _MEMORY)
        self.load(0, 3, mem.SEEN)
        self.load(1, 3, mem.LISTEN)
        self.op(Op.AND, 0, 1)
        self.load(1, 3, mem.WAIT)
        self.add_small(1, -1)
        self.branch(due, If.EQ)
        self.store(1, 3, mem.WAIT)
        self.compare_byte(0, 0)
        self.branch(due, If.NE)
        self.compare_byte(2, 0)
        self.branch(sample, If.NE)
        self.branch(over)
        self.place(due)
        self.add_small(0, 1)
        self.store(0, 3, mem.DUE)

    def _clamp(self, signal: int) -> None:
        bits, fits = self._program["bits"][signal], Label()
        self.shift_right(1, 0, bits, signed=False)
        self.branch(fits, If.EQ)
        self.shift_right(0, 0, 31)
        self.op(Op.NOT, 0, 0)
        self.shift_right(0, 0, 32 - bits, signed=False)
        self.place(fits)

    def _linear(self, step: dict[str, Any]) -> None:
        rows, order, waiting = step["rows"], row_order(step), []
        while order:
            long = takewhile(lambda one: len(rows[one[0]][2]) > _FEW_TERMS, order[: len(_SUMS)])
            together = list(long) or order[:1]
            order = order[len(together) :]
            sums = [self._terms(step["first"] + i, rows[i], step["carry"]) for i, _ in together]
            if len(sums) > 1:
                self._sum_together(sums)
            for (i, must_wait), (constant, terms), held in zip(together, sums, _SUMS, strict=False):
                if len(sums) > 1:
                    self.move(0, held)
                else:
                    self._sum(constant, terms)
                self._finish(step["first"] + i, rows[i], step["carry"])
                if must_wait:
                    self.push(0)
                    waiting.append(step["first"] + i)
                else:
                    self._write(step["first"] + i)
        for signal in reversed(waiting):
            self.pop(0)
            self._write(signal)

    def _is_folded(self, out: int, row: list[Any]) -> bool:
        """Whether the sum has room for the result's offset."""
        high = row_range(row, self._program["bits"])[1]
        return (high + self._halves[out] + 1) << row[0] <= 1 << 31

    def _terms(self, out: int, row: list[Any], carry: bool) -> _Sum:
        shift, constant, signals, weights = row
        constant += 0 if carry else (1 << shift) >> 1
        constant -= sum(w * self._halves[j] for j, w in zip(signals, weights, strict=True))
        constant += self._halves[out] << shift if self._is_folded(out, row) else 0
        return constant, dict(zip(signals, weights, strict=True))

    def _in_reach(self, signals: Iterable[int]) -> list[int]:
        """In order, from the end that the window is near."""
        signals, near = sorted(signals), self._windows[WINDOWS[0]] - mem.SIGNALS + REACH // 2
        backwards = signals and abs(signals[-1] - near) < abs(signals[0] - near)
        return signals[::-1] if backwards else signals

    def _sum(self, constant: int, terms: dict[int, int]) -> None:
        """Into r0."""
        signals = self._in_reach(terms)
        if not constant and signals and terms[signals[0]] > 0:
            self._product(0, signals[0], terms[signals.pop(0)])
        else:
            self._constant(0, constant)
        for signal in signals:
            self._product(1, signal, abs(terms[signal]))
            (self.add if terms[signal] > 0 else self.subtract)(0, 0, 1)

    def _product(self, register: int, signal: int, weight: int) -> None:
        self._read(register, signal)
        if weight != 1:
            self._constant(2, weight)
            self.op(Op.MUL, register, 2)

    def _sum_together(self, sums: list[_Sum]) -> None:
        """Into `_SUMS`. A signal is loaded once for all rows, and weights three at a time."""
        products: dict[tuple[int, int], list[int]] = {}
        for held, (constant, _) in zip(_SUMS, sums, strict=False):
            self._constant(0, constant)
            self.move(held, 0)
        for signal in self._in_reach({signal for _, terms in sums for signal in terms}):
            for held, (_, terms) in zip(_SUMS, sums, strict=False):
                if signal in terms:
                    products.setdefault((signal, terms[signal]), []).append(held)
        pairs, loaded = list(products), None
        for k, (signal, weight) in enumerate(pairs):
            if k % 3 == 0:
                self._constant(1, *(weight for _, weight in pairs[k : k + 3]))
            if signal != loaded:
                self._read(0, loaded := signal)
            self.op(Op.MUL, 1 + k % 3, 0)
            for held in products[signal, weight]:
                self.add_high(held, 1 + k % 3)

    def _finish(self, out: int, row: list[Any], carry: bool) -> None:
        """From the sum in r0 to the signal as it is stored."""
        shift, half = row[0], self._halves[out]
        if carry and shift:
            place = self._reach(self._remainders + out)
            self.load(1, *place)
            self.add(0, 0, 1)
            self.shift_left(1, 0, 32 - shift)
            self.shift_right(1, 1, 32 - shift, signed=False)
            self.store(1, *place)
        if shift:
            self.shift_right(0, 0, shift)
        if not self._is_folded(out, row):
            self._add(0, half)
        low, high = row_range(row, self._program["bits"])
        if low < -half or high >= half:
            self._clamp(out)

    def _drag(self, step: dict[str, Any]) -> None:
        for i in range(step["count"]):
            self._value(step["source"] + i)
            self.shift_right(1, 0, 31)
            self.move(2, 0)
            self.op(Op.XOR, 2, 1)
            self.subtract(2, 2, 1)
            self.op(Op.MUL, 0, 2)
            self.shift_right(0, 0, step["shift"])
            self._add(0, self._halves[step["first"] + i])
            self._clamp(step["first"] + i)
            self._write(step["first"] + i)

    def _delay(self, step: dict[str, Any]) -> None:
        first, sources, within = step["first"], step["sources"], Label()
        self._constant(1, 4 * self._rings[first], len(sources) * step["steps"])
        self.add_high(1, _MEMORY)
        self.load(3, 1, 0)
        self.move(0, 3)
        self.add_small(0, len(sources))
        self.compare(0, 2)
        self.branch(within, If.LT)
        self.set_byte(0, 0)
        self.place(within)
        self.store(0, 1, 0)
        self.shift_left(3, 3, 2)
        self.add(3, 3, 1)
        for i, source in enumerate(sources):
            self.add_small(3, 4)
            self._read(2, source)
            self._add(2, self._halves[first + i] - self._halves[source])
            self.load(0, 3, 0)
            self.store(2, 3, 0)
            self._write(first + i)

    def _leak(self, gain: int, base: int, place: int, shift: int) -> None:
        """Add register `gain` to a leaky sum, which is left in r1."""
        self.load(1, base, place)
        self.add(1, 1, gain)
        self.shift_right(2, 1, shift)
        self.subtract(1, 1, 2)
        self.store(1, base, place)

    def _see(self) -> None:
        """What r0 holds; spoils r1 and r3."""
        self.move(3, _MEMORY)
        self.load(1, 3, mem.SEEN)
        self.op(Op.OR, 1, 0)
        self.store(1, 3, mem.SEEN)

    def _test(self, test: list[int], word: int, pooled: bool) -> None:
        signal, drift, lower, upper = test
        again, keep = Label(), Label()
        self._value(signal)
        self.op(Op.MUL, 0, 0)
        self.shift_right(0, 0, sprt.SQUARE_SHIFT)
        if pooled:
            self.add_high(_POOL, 0)
        base, at = self._reach(word, mem.TEST_WORDS)
        self._leak(0, base, at + mem.ENERGY, sprt.MEMORY_SHIFT)
        self.load(1, base, at + mem.SUM)
        self.add(0, 0, 1)
        self._constant(1, drift, lower, lower + upper)
        self.subtract(0, 0, 1)
        self.branch(again, If.LE)
        self.compare(0, 3)
        self.branch(keep, If.LT)
        self.set_byte(0, 1)
        self.store(0, base, at + mem.FLAG)
        self.load(0, base, at + mem.ARMED)
        self._see()
        self.place(again)
        self.move(0, 2)
        self.place(keep)
        self.store(0, base, at + mem.SUM)

    def _onset(self, onset: dict[str, Any]) -> None:
        small, calm, smooth, none = Label(), Label(), Label(), Label()
        self.move(0, _POOL)
        self._constant(1, sprt.POOL_LIMIT)
        self.compare(0, 1)
        self.branch(small, If.LE)
        self.move(0, 1)
        self.place(small)
        self.move(3, _MEMORY)
        self._leak(0, 3, mem.RECENT, sprt.RECENT_SHIFT)
        self.push(1)
        self._leak(0, 3, mem.LAGGED, sprt.LAGGED_SHIFT)
        self.shift_right(0, 1, sprt.LAGGED_SHIFT)
        self._leak(0, 3, mem.LEVEL, sprt.LEVEL_SHIFT)
        self.pop(0)
        self._constant(2, onset["healthy"], onset["gain"])
        self.subtract(1, 1, 2)
        self.branch(calm, If.LE)
        self.shift_right(1, 1, sprt.LEVEL_TO_RECENT)
        self.op(Op.MUL, 1, 3)
        self.subtract(0, 0, 1)
        self.place(calm)
        if onset["jolts"]:
            self.push(0)
            self.set_byte(2, 0)
            for signal in onset["jolts"]:
                self._value(signal)
                self.op(Op.MUL, 0, 0)
                self.add(2, 2, 0)
            self.shift_right(0, 2, sprt.SQUARE_SHIFT)
            self.move(3, _MEMORY)
            self._leak(0, 3, mem.GUARD, sprt.GUARD_SHIFT)
            self._constant(2, sprt.JOLT)
            self.compare(0, 2)
            self.branch(smooth, If.LT)
            self.set(1, sprt.FULL_GUARD)
            self.store(1, 3, mem.GUARD)
            self.place(smooth)
            self.pop(0)
            self.subtract(0, 0, 1)
        self._constant(1, onset["floor"])
        self.compare(0, 1)
        self.branch(none, If.LE)
        self.set_byte(0, sprt.ONSET)
        self._see()
        self.place(none)

    def _moves(self, signals: list[int]) -> None:
        still = Label()
        self.set_byte(2, 0)
        for signal in signals:
            self._value(signal)
            self.op(Op.OR, 2, 0)
        self.branch(still, If.EQ)
        self.set_byte(0, sprt.MOVED)
        self._see()
        self.place(still)
