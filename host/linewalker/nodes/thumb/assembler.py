"""The ARMv6-M instructions that we emit, encoded as its Architecture Reference Manual has them."""

import struct
from enum import IntEnum

SP, LR = 13, 14


class If(IntEnum):
    """Conditions, of signed numbers. Each one's opposite differs in the lowest bit."""

    EQ, NE, GE, LT, GT, LE = 0, 1, 10, 11, 12, 13


class Op(IntEnum):
    """`d = d op m` on low registers, setting the flags."""

    AND, XOR, LSL, ASR, ADC, OR, MUL, NOT = 0, 1, 2, 4, 5, 12, 13, 15


class Label:
    at = -1  # in halfwords


class Assembler:
    """Registers are numbers; only `move`, `add_high` and `compare` take those above 7."""

    def __init__(self) -> None:
        # A halfword, a label, or a branch as (condition, label).
        self._items: list[int | Label | tuple[If | None, Label]] = []

    def emit(self, halfword: int) -> None:
        self._items.append(halfword)

    def _field(self, value: int, bits: int) -> int:
        assert 0 <= value < 1 << bits, (value, bits)
        return value

    def op(self, op: Op, d: int, m: int) -> None:
        self.emit(0x4000 | op << 6 | m << 3 | d)

    def move(self, d: int, m: int) -> None:
        """Leaves the flags alone."""
        if d != m:
            self.emit(0x4600 | d >> 3 << 7 | m << 3 | d & 7)

    def add_high(self, d: int, m: int) -> None:
        self.emit(0x4400 | d >> 3 << 7 | m << 3 | d & 7)

    def compare(self, d: int, m: int) -> None:
        self.emit((0x4500 if max(d, m) > 7 else 0x4280) | d >> 3 << 7 | m << 3 | d & 7)

    def add(self, d: int, n: int, m: int) -> None:
        self.emit(0x1800 | m << 6 | n << 3 | d)

    def subtract(self, d: int, n: int, m: int) -> None:
        self.emit(0x1A00 | m << 6 | n << 3 | d)

    def set_byte(self, d: int, value: int) -> None:
        self.emit(0x2000 | d << 8 | self._field(value, 8))

    def compare_byte(self, d: int, value: int) -> None:
        self.emit(0x2800 | d << 8 | self._field(value, 8))

    def add_small(self, d: int, value: int) -> None:
        """Takes an instruction for each 255."""
        while value:
            part = min(abs(value), 255)
            self.emit((0x3000 if value > 0 else 0x3800) | d << 8 | part)
            value -= part if value > 0 else -part

    def set(self, d: int, value: int) -> None:
        """Any 32 bits, a byte at a time."""
        if value < 0:
            self.set(d, ~value)
            self.op(Op.NOT, d, d)
        elif value < 256:
            self.set_byte(d, value)
        else:
            shift = (value & -value).bit_length() - 1 if value & 0xFF == 0 else 8
            while value >> shift >= 256 and not value >> shift & 1:
                shift += 1
            self.set(d, value >> shift)
            self.shift_left(d, d, shift)
            self.add_small(d, value & (1 << shift) - 1)

    def shift_left(self, d: int, m: int, bits: int) -> None:
        self.emit(self._field(bits, 5) << 6 | m << 3 | d)

    def shift_right(self, d: int, m: int, bits: int, *, signed: bool = True) -> None:
        kind = 0 if not bits else 0x1000 if signed else 0x0800  # a count of 0 would mean 32
        self.emit(kind | self._field(bits, 5) << 6 | m << 3 | d)

    def load(self, d: int, base: int, index: int, size: int = 4) -> None:
        """The unsigned item of `size` bytes that is `index` items after the address in `base`."""
        self._transfer(0x0800, d, base, index, size)

    def store(self, d: int, base: int, index: int, size: int = 4) -> None:
        self._transfer(0, d, base, index, size)

    def _transfer(self, loads: int, d: int, base: int, index: int, size: int) -> None:
        if base == SP:
            self.emit(0x9000 | loads | d << 8 | self._field(index, 8))
        else:
            kind = {4: 0x6000, 2: 0x8000, 1: 0x7000}[size]
            self.emit(kind | loads | self._field(index, 5) << 6 | base << 3 | d)

    def load_indexed(self, d: int, base: int, offset: int, size: int = 4) -> None:
        """`offset` is a register that holds bytes."""
        self.emit({4: 0x5800, 2: 0x5A00, 1: 0x5C00}[size] | offset << 6 | base << 3 | d)

    def load_next(self, base: int, *registers: int) -> None:
        """Words from `base` onwards, which moves on, into registers in rising order."""
        self.emit(0xC800 | base << 8 | sum(1 << r for r in registers))

    def push(self, *registers: int) -> None:
        self.emit(0xB400 | sum(1 << r for r in registers))

    def pop(self, *registers: int) -> None:
        self.emit(0xBC00 | sum(1 << r for r in registers))

    def move_stack(self, words: int) -> None:
        self.emit(0xB000 | (words < 0) << 7 | self._field(abs(words), 7))

    def save_high(self) -> None:
        """A callee must keep r8 to r11. This spoils r4 to r7, which MicroPython has saved."""
        for r in range(4, 8):
            self.move(r, r + 4)
        self.push(4, 5, 6, 7)

    def restore_high(self) -> None:
        self.pop(4, 5, 6, 7)
        for r in range(4, 8):
            self.move(r + 4, r)

    def branch(self, label: Label, condition: If | None = None) -> None:
        """Of any length. A long one spoils LR."""
        self._items.append((condition, label))

    def place(self, label: Label) -> None:
        self._items.append(label)

    def halfwords(self) -> list[int]:
        sizes = [int(not isinstance(item, Label)) for item in self._items]
        while True:  # branches only grow, so this ends
            at, code, grown = 0, [], False
            for item, size in zip(self._items, sizes, strict=True):
                if isinstance(item, Label):
                    item.at = at
                at += size
            at = 0
            for i, item in enumerate(self._items):
                if isinstance(item, tuple):
                    words = _branch(item[0], item[1].at - at, sizes[i])
                    at += sizes[i]
                    grown, sizes[i] = grown or len(words) > sizes[i], len(words)
                    code += words
                elif isinstance(item, int):
                    at += 1
                    code.append(item)
            if not grown:
                return code


def _branch(condition: If | None, distance: int, least: int) -> list[int]:
    """In at least so many halfwords. The processor counts from two halfwords further on."""
    offset = distance - 2
    if condition is not None:
        if least == 1 and -128 <= offset < 128:
            return [0xD000 | condition << 8 | offset & 0xFF]
        far = _branch(None, distance - 1, max(least - 1, 1))
        return [0xD000 | (condition ^ 1) << 8 | len(far) - 1, *far]
    if least == 1 and -1024 <= offset < 1024:
        return [0xE000 | offset & 0x7FF]
    return [0xF000 | offset >> 11 & 0x7FF, 0xF800 | offset & 0x7FF]


def as_function(name: str, code: list[int], arguments: int) -> str:
    """MicroPython source for a function that runs this code, which starts on a whole word."""
    registers = ", ".join(f"r{i}" for i in range(arguments))
    rows = [", ".join(map(str, code[at : at + 32])) for at in range(0, len(code), 32)]
    body = "".join(f"    data(2, {row})\n" for row in rows)
    return f"@micropython.asm_thumb\ndef {name}({registers}):\n    align(4)\n{body}"


def words_as_halfwords(words: list[int]) -> list[int]:
    packed = struct.pack(f"<{len(words)}I", *(word & 0xFFFFFFFF for word in words))
    return list(struct.unpack(f"<{2 * len(words)}H", packed))
