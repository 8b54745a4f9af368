"""What every Modbus RTU frame shares: its CRC and its timing."""

from array import array

from linewalker_core.native import const, micropython, ptr8, ptr16

MAX_FRAME = const(256)
TICKS_MASK = const(0x3FFFFFFF)


@micropython.viper
def ticks_after(ticks: int, later: int) -> int:
    """In viper, because a sum past 2**30 would be an object on the heap, even if it were masked."""
    return (ticks + later) & TICKS_MASK


def _table_entry(byte: int) -> int:
    for _ in range(8):
        byte = byte >> 1 ^ 0xA001 if byte & 1 else byte >> 1
    return byte


_TABLE = array("H", [_table_entry(byte) for byte in range(256)])


@micropython.viper
def _crc(table: ptr16, data: ptr8, start: int, stop: int) -> int:
    crc = 0xFFFF
    while start < stop:
        crc = (crc >> 8) ^ table[(crc ^ data[start]) & 0xFF]
        start += 1
    return crc


def is_intact(data: bytearray, start: int, stop: int) -> bool:
    return stop - start >= 4 and _crc(_TABLE, data, start, stop) == 0


def seal(frame: bytearray, length: int) -> int:
    """Append the CRC, and return the new length."""
    crc = _crc(_TABLE, frame, 0, length)
    frame[length] = crc & 0xFF
    frame[length + 1] = crc >> 8
    return length + 2


def silence_us(baud: int) -> int:
    """The 3.5 characters that end a frame."""
    return 1750 if baud > 19200 else 38500000 // baud
