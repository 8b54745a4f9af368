"""A board's raw REPL, reached whatever the board is doing."""

import ast
import re
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

from mpremote.transport import TransportError
from mpremote.transport_serial import SerialTransport

from linewalker.base.errors import InputError, RunError
from linewalker.sources.modbus.frames import sealed
from linewalker.sources.modbus.ports import close_without_reset
from linewalker_core import registers

_RAW_PROMPT = b"raw REPL; CTRL-B to exit\r\n"
_ENTRY_S = 25
SLOWEST_S = 180  # an emulated board on a busy machine is slow
_ARCHITECTURES = {4: "armv6m", 5: "armv7m", 6: "armv7m", 7: "armv7m", 8: "armv7m", 10: "xtensawin"}
_ARCHITECTURES |= {11: "rv32imc"}
# Other ESP32s than the first have a letter and a digit next, as the C3 and the S2 do.
_CHIPS = {"RP2040": "rp2040", "RP235[04]": "rp2350", "ESP32S3": "esp32s3"}
_CHIPS |= {r"ESP32(?![CHPS][1-9])": "esp32"}

_IDENTIFY = """
import sys
try:
    import ulab
except ImportError:
    ulab = None
i, heaps, data = sys.implementation, [], []
if sys.platform == "esp32":
    import esp32
    heaps, data = esp32.idf_heap_info(esp32.HEAP_EXEC), esp32.idf_heap_info(esp32.HEAP_DATA)
name, mpy = getattr(i, "_machine", ""), getattr(i, "_mpy", 0)
print((sys.platform, name, i.version[:3], mpy, bool(ulab), heaps, data))
"""

# An earlier program's watchdog outlives that program, and a soft reset too.
_DISARM = """
import sys
if sys.platform == "rp2":
    import machine
    is_rp2350 = "RP2350" in getattr(sys.implementation, "_machine", "")
    machine.mem32[0x400D8000 if is_rp2350 else 0x40058000] = 0
if sys.platform == "esp32":
    import machine
    machine.WDT(timeout=1000000000)
"""


@dataclass(frozen=True)
class Identity:
    """`board` is None for a chip that Linewalker has no board layer for."""

    board: str | None
    machine: str
    version: tuple[int, ...]
    architecture: str | None
    mpy_version: str
    has_ulab: bool
    executable_bytes: tuple[int, int] | None = None  # free on an ESP32: in all, and in one piece
    data_only_bytes: int = 0  # its largest free piece of RAM that cannot hold code

    @property
    def release(self) -> str:
        return ".".join(map(str, self.version))


def board_named(machine: str) -> str | None:
    """Images name a chip by its package or its variant too: ESP32-PICO-D4, ESP32-S3-FN8."""
    chip = machine.upper().replace("-", "").replace("_", "").rpartition(" WITH ")[2]
    return next((board for pattern, board in _CHIPS.items() if re.match(pattern, chip)), None)


def _maintenance_request() -> bytes:
    # To every unit, since the board's may not be the site's. A node obeys that only on USB.
    words = (registers.COMMAND, registers.COMMAND_MAINTENANCE)
    return sealed(b"\x00\x06" + b"".join(word.to_bytes(2, "big") for word in words))


class Repl:
    """Entering stops the board's program and gives a fresh interpreter."""

    def __init__(self, port: str) -> None:
        self.port = port
        try:
            self._transport = SerialTransport(port, timeout=SLOWEST_S)
        except (TransportError, ValueError):
            cause = "cannot be opened as a serial port; is it there, yours to use, and not in use?"
            raise InputError(port, None, cause) from None
        # mpremote's reads on a pty would block past their time limit.
        self._transport.is_pty = False
        self._serial = self._transport.serial
        self._serial.write_timeout = _ENTRY_S

    def __enter__(self) -> Self:
        try:
            self._enter()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        close_without_reset(self._serial)

    def _enter(self) -> None:
        start, heard = time.monotonic(), b""
        while time.monotonic() - start < (SLOWEST_S if b"Linewalker" in heard else _ENTRY_S):
            self._serial.write(_maintenance_request())
            heard += self.read_until(b"gives the REPL.", 0.7)
            time.sleep(0.1)
            self._serial.write(b"\r\x03\r\x01")
            heard += self.read_until(_RAW_PROMPT, 1.5)
            if _RAW_PROMPT in heard:
                self._disarm()
                self._serial.write(b"\r\x03\r\x01\x04")
                self.read_until(b"soft reboot", SLOWEST_S)
                if self.read_until(_RAW_PROMPT, SLOWEST_S).endswith(_RAW_PROMPT):
                    self.run(_DISARM)  # again, as boot.py has run once more
                    return
        raise RunError(
            f"no MicroPython answers on {self.port}; it must be the board's own USB port, "
            "with MicroPython installed"
        )

    def _disarm(self) -> None:
        """Not by `run`, which a thread of the earlier program could confuse by printing."""
        for line in _DISARM.encode().splitlines(keepends=True):
            self._serial.write(line)
            time.sleep(0.01)  # an ESP32 has no flow control
        self._serial.write(b"\x04")
        self.read_until(b"\x04>", 2)

    def read_until(self, ending: bytes, seconds: float) -> bytes:
        return self._transport.read_until(1, ending, timeout=seconds, timeout_overall=seconds)

    def start(self, code: str) -> None:
        """Run code on the board, without waiting for its end."""
        try:
            self._transport.exec_raw_no_follow(code)
        except (TransportError, OSError) as error:
            raise RunError(f"the board on {self.port} stopped answering: {error}") from None

    def finish(self, seconds: float = SLOWEST_S) -> Any:
        """What the code printed, as a Python literal."""
        try:
            output, complaint = self._transport.follow(seconds)
        except (TransportError, OSError) as error:
            raise RunError(f"the board on {self.port} stopped answering: {error}") from None
        if complaint:
            reason = (output + complaint).decode(errors="replace")
            raise RunError(f"the board on {self.port} reports: {' '.join(reason.split())}")
        return ast.literal_eval(output.decode()) if output.strip() else None

    def run(self, code: str) -> Any:
        self.start(code)
        return self.finish()

    def identify(self) -> Identity:
        platform, machine, version, mpy, has_ulab, heaps, data = self.run(_IDENTIFY)
        board = board_named(machine) if platform in ("rp2", "esp32") else None
        architecture = _ARCHITECTURES.get(mpy >> 10 & 0x3F)
        free = (sum(h[1] for h in heaps), max(h[2] for h in heaps)) if heaps else None
        # A region that can hold both is in both lists, and is known by its size.
        data_only = max((d[2] for d in data if d[0] not in [h[0] for h in heaps]), default=0)
        mpy_version = f"{mpy & 0xFF}.{mpy >> 8 & 3}"
        return Identity(
            board, machine, version, architecture, mpy_version, has_ulab, free, data_only
        )

    def skip_window(self) -> None:
        """Tell our main.py not to wait for Ctrl-C."""
        self._serial.write(b"start")

    def restart(self) -> None:
        """A soft reset, which runs main.py and keeps the USB port."""
        with suppress(OSError):  # a board that is unplugged restarts anyway
            self._serial.write(b"\r\x03\x02\x04")
