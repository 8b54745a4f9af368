"""An RP2040's processor and RAM with nothing booted, to run a piece of Thumb code."""

import struct
from functools import cache
from typing import Any

from rp2040py.rp2040 import RP2040

from linewalker.base.errors import RunError

_RAM = 0x20000000
_LIST = 0x40000
_STACK = _RAM + _LIST
_MOST_CYCLES = 10**7
_chip = cache(RP2040)  # one serves all, as it is slow to make


class BareProcessor:
    """`cycles` counts those of all calls. With `listed`, r0 points to the arguments."""

    def __init__(self, code: list[int], *, listed: bool = False) -> None:
        self._listed, self._end = listed, 2 * len(code)
        self._code = struct.pack(f"<{len(code)}H", *code)
        self.cycles = 0

    def __call__(self, *arguments: Any) -> int:
        """Integers or writable buffers."""
        core, ram, at = _chip().core, _chip().sram, self._end
        ram[:at] = self._code
        buffers, words = [], []
        for argument in arguments:
            if not isinstance(argument, int):
                view, at = memoryview(argument).cast("B"), (at + 3) // 4 * 4
                ram[at : at + len(view)] = view
                buffers.append((at, view))
                argument, at = _RAM + at, at + len(view)
            words.append(argument & 0xFFFFFFFF)
        if self._listed:
            ram[_LIST : _LIST + 4 * len(words)] = struct.pack(f"<{len(words)}I", *words)
            words = [_RAM + _LIST]
        for register, word in enumerate(words):
            core.registers[register] = word
        kept = [0x5EED0 + register for register in range(8, 12)]
        for register, value in enumerate(kept, 8):
            core.registers[register] = value
        core.pc, core.sp = _RAM, _STACK
        end, execute, cycles = _RAM + self._end, core.execute_instruction, 0
        while core.pc != end and cycles < _MOST_CYCLES:
            cycles += execute()
        self.cycles += cycles
        if (core.pc, core.sp, [core.registers[r] for r in range(8, 12)]) != (
            _RAM + self._end, _STACK, kept,
        ):  # fmt: skip
            raise RunError("the code does not end, or does not leave its caller's registers alone")
        for at, view in buffers:
            view[:] = bytes(ram[at : at + len(view)])
        return int(core.registers[0])
