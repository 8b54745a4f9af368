"""An RP2040's processor and RAM with nothing booted, to run a piece of Thumb code."""

import struct
from typing import Any

from rp2040py.rp2040 import RP2040

from linewalker.base.errors import RunError

_RAM = 0x20000000
_LIST = 0x40000
_STACK = _RAM + _LIST
_MOST_INSTRUCTIONS = 10**7


class BareProcessor:
    """`cycles` counts those of all calls. With `listed`, r0 points to the arguments."""

    def __init__(self, code: list[int], *, listed: bool = False) -> None:
        self._listed = listed
        self._mcu = RP2040()
        self._end = 2 * len(code)
        self._mcu.sram[: self._end] = struct.pack(f"<{len(code)}H", *code)
        self.cycles = 0

    def __call__(self, *arguments: Any) -> int:
        """Integers or writable buffers."""
        core, ram, at = self._mcu.core, self._mcu.sram, self._end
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
        for _ in range(_MOST_INSTRUCTIONS):
            if core.pc == _RAM + self._end:
                break
            self.cycles += core.execute_instruction()
        if (core.pc, core.sp, [core.registers[r] for r in range(8, 12)]) != (
            _RAM + self._end, _STACK, kept,
        ):  # fmt: skip
            raise RunError("the code does not end, or does not leave its caller's registers alone")
        for at, view in buffers:
            view[:] = bytes(ram[at : at + len(view)])
        return int(core.registers[0])
