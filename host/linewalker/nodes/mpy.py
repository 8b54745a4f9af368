"""Compiles modules with mpy-cross, and measures the machine code in them."""

import io
import subprocess
import tempfile
from functools import lru_cache
from pathlib import Path

import mpy_cross

from linewalker.base.errors import RunError

MPY_VERSION = "6.3"  # that mpy-cross writes, for MicroPython 1.23 and later

# Kinds of constant and of function in a .mpy file, from MicroPython's persistentcode.h.
_TEXTS, _NUMBERS, _TUPLE = (5, 6), (7, 8, 9), 10
VIPER, ASSEMBLER = 2, 3
_FIELDS_AFTER_CODE = (0, 1, 1, 3)  # of bytecode, native, viper and assembler


@lru_cache(maxsize=256)
def compile_module(name: str, text: str, architecture: str) -> bytes:
    mpy_cross.fix_perms()
    with tempfile.TemporaryDirectory(prefix="linewalker-") as folder:
        source = Path(folder, "module.py")
        source.write_text(text, encoding="utf-8", newline="\n")
        command = [mpy_cross.mpy_cross, f"-march={architecture}", "-s", name, source.name]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        # For Xtensa it reports a jump that is out of reach, writes wrong code, and exits with 0.
        if done.returncode or (done.stdout + done.stderr).strip():
            said = " ".join((done.stdout + done.stderr).split())[:400]
            raise RunError(f"mpy-cross cannot compile {name} for {architecture}: {said}")
        return source.with_suffix(".mpy").read_bytes()


def machine_functions(module: bytes) -> list[tuple[int, bytes]]:
    """The kind and the code of each function that is not bytecode, in the source's order."""
    file, found = io.BytesIO(module[4:]), []

    def number() -> int:
        value, byte = 0, 0x80
        while byte & 0x80:
            (byte,) = file.read(1)
            value = value << 7 | byte & 0x7F
        return value

    def skip_constant() -> None:
        (kind,) = file.read(1)
        if kind in _TEXTS + _NUMBERS:
            file.read(number() + (kind in _TEXTS))
        for _ in range(number() if kind == _TUPLE else 0):
            skip_constant()

    def function() -> None:
        head = number()
        code = file.read(head >> 3)
        found.extend([(head & 3, code)] if head & 3 else [])
        for _ in range(_FIELDS_AFTER_CODE[head & 3]):
            number()
        for _ in range(number() if head & 4 else 0):
            function()

    names, constants = number(), number()
    for _ in range(names):
        length = number()
        file.read(0 if length & 1 else (length >> 1) + 1)
    for _ in range(constants):
        skip_constant()
    function()
    if file.read(1):
        raise RunError("mpy-cross has written a module of an unknown form")
    return found
