"""A flashed board as a target: it takes its samples over Modbus, in place of its converter's."""

import struct
from contextlib import AbstractContextManager, suppress

import serial

from linewalker.base.errors import RunError
from linewalker.nodes.converter import Codes
from linewalker.nodes.link import NodeLink, require_running
from linewalker.site.node import Node
from linewalker.sources.modbus.frames import sealed
from linewalker.sources.modbus.instrument import TRIES
from linewalker_core import registers


class InjectedBoard(AbstractContextManager["InjectedBoard"]):
    """The node starts afresh, and goes back to its own converter at the end.

    It opens the port only while it writes, so that a link can read the node in between.
    """

    def __init__(self, port: str, node: Node, digest: int, timeout_s: float = 2.0) -> None:
        self.port, self._node, self._timeout_s = port, node, timeout_s
        self._sequence = 0
        with NodeLink(port, node, timeout_s) as link:
            before = require_running(link)
        if before.site_digest != digest:
            raise RunError(f"unit {node.unit} on {port} has another site's plan; flash it first")
        self._write(registers.COMMAND, [registers.COMMAND_INJECT])
        with NodeLink(port, node, timeout_s) as link:
            link.tries = 2 * TRIES
            if not require_running(link).injected:
                raise RunError(f"unit {node.unit} on {port} does not take injected samples")

    def __exit__(self, *_: object) -> None:
        # Left alone, it would restart by itself.
        with suppress(RunError):
            self._write(registers.COMMAND, [registers.COMMAND_RESTART])

    def send(self, codes: Codes) -> None:
        frames = (registers.INJECTION_WORDS - 1) // codes.shape[1]
        for at in range(0, len(codes), frames):
            self._sequence = self._sequence % 0xFFFF + 1
            words = codes[at : at + frames].ravel().tolist()
            self._write(registers.INJECTION, [self._sequence, *words])

    def is_tripped(self) -> bool:
        """By its registers. Its pin stays low, as it is not watching the real plant."""
        with NodeLink(self.port, self._node, self._timeout_s) as link:
            return bool(link.trip()[registers.TRIP_CAUSE])

    def check(self) -> None:
        """A board that has died shows when it is next written to."""

    def _write(self, address: int, words: list[int]) -> None:
        node = self._node
        head = struct.pack(">BBHH", node.unit, 16, address, len(words))
        request = sealed(head + struct.pack(f">B{len(words)}H", 2 * len(words), *words))
        timeout_s = self._timeout_s + 11 * len(request) / node.baud
        settings = (node.baud, 8, node.parity[0].upper(), node.stop_bits, timeout_s)
        try:
            with serial.serial_for_url(self.port, *settings) as port:
                for _ in range(TRIES):
                    port.reset_input_buffer()
                    port.write(request)
                    # Whatever comes first, an adapter's echo say, is passed over.
                    if port.read_until(sealed(head)).endswith(sealed(head)):
                        return
        except OSError as error:
            raise RunError(f"{self.port} has failed: {error}") from None
        raise RunError(f"unit {node.unit} on {self.port} does not take a write at {address}")
