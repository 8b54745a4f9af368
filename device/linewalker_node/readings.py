"""The latest block means in the channels' own units, for any Modbus master."""

import struct
from array import array

from linewalker_core import registers
from linewalker_core.native import Any

_UNKNOWN = (registers.QUALITIES.index("missing"), registers.QUALITIES.index("stale"))


class Readings:
    def __init__(self, channels: list[dict[str, Any]], blocks: Any) -> None:
        self.words = array("H", bytearray(4 * len(channels)))
        self._scales = [(float(channel["gain"]), float(channel["offset"])) for channel in channels]
        self._blocks = blocks

    def refresh(self) -> None:
        # Floats allocate, so this runs when a master asks and not on each block.
        block = self._blocks.latest()
        started = block[registers.BLOCK_NUMBER] or block[registers.BLOCK_NUMBER + 1]
        for i, (gain, offset) in enumerate(self._scales):
            at = registers.BLOCK_MEANS + 2 * i
            code = block[at] + (block[at + 1] >> 8) / 256
            known = started and block[at + 1] & 0xFF not in _UNKNOWN
            value = code * gain + offset if known else float("nan")
            self.words[2 * i], self.words[2 * i + 1] = struct.unpack(
                ">HH", struct.pack(">f", value)
            )
