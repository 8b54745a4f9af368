"""From a converter's words to the ring's codes.

A source leaves each conversion's bytes in a circle of slots, by DMA or from an interrupt. The main
loop collects them in batches.
"""

from array import array

from linewalker_core import registers
from linewalker_core.batches import BATCH
from linewalker_core.native import Any, const, micropython, ptr8, ptr16, ptr32
from linewalker_node.ring import Ring, put

_SPAN_US = const(60000)  # that the slots hold beyond two batches: two garbage collections
_MOST_SLOT_BYTES = const(32768)  # 0.1 s of one AD7606 at 20 kHz
_ERRORS_TO_FAIL = const(10)
_BIAS_ZERO = const(1 << 28)  # a table holds no negative numbers

_MASK = const(0)
_FLIP = const(1)
_SIZE = const(2)  # of a slot, in bytes
_CHIPS = const(3)
_DEAD = const(4)  # a bit for each chip
_WIDTH = const(5)
_USED = const(6)  # a bit for each chip that has a channel; the others may well give zeros
_FIRST = const(7)

# The words of one channel: code = (word * gain >> shift) + bias.
_CHIP = const(0)  # its bit; 0 for a channel that is on no converter
_PLACE = const(1)
_GAIN = const(2)
_SHIFT = const(3)
_BIAS = const(4)
_WORDS = const(5)


@micropython.viper
def _scale(
    slots: ptr8, at: int, code: int, table: ptr32, slot: int, count: int, frames: ptr16
) -> int:  # fmt: skip
    """Take the conversions that have only zeros from the same chips as the first; return how many.

    The frames follow a first one, which holds the codes that others set.
    """
    size = table[_SIZE] // table[_CHIPS]
    stop = slot * table[_SIZE]
    done = 0
    while done < count:
        code = 0
        for channel in range(table[_CHIPS]):
            at = stop
            stop += size
            while at < stop and slots[at] == 0:
                at += 1
            if at == stop:
                code |= (1 << channel) & table[_USED]
        if done == 0 or code == table[_DEAD]:
            table[_DEAD] = code
            done += 1
        else:
            count = done
    mask = table[_MASK]
    flip = table[_FLIP]
    size = table[_SIZE]
    width = table[_WIDTH]
    stop = (count + 1) * width
    k = _FIRST
    for channel in range(width):
        to = width + channel
        if table[k] == 0 or (table[k] & table[_DEAD]) != 0:
            code = 0 if table[k] else frames[channel]
            while to < stop:
                frames[to] = code
                to += width
        at = slot * size + table[k + _PLACE]
        gain = table[k + _GAIN]
        shift = table[k + _SHIFT]
        bias = table[k + _BIAS] - _BIAS_ZERO
        while to < stop:
            code = ((((slots[at] << 8 | slots[at + 1]) & mask) ^ flip) * gain >> shift) + bias
            if code >> 16:
                code = 0 if code < 0 else 0xFFFF
            frames[to] = code
            to += width
            at += size
        k += _WORDS
    return count


def slot_count(period_us: int, slot_bytes: int) -> int:
    if period_us >= _SPAN_US:
        return 8
    return min(2 * BATCH + 2 * _SPAN_US // period_us, _MOST_SLOT_BYTES // slot_bytes)


class Sampler:
    """`frame` keeps the codes of channels that others set.

    A chip that gives only zeros has failed. Its first few conversions are missed, and after that
    its channels read as open wires.
    """

    def __init__(
        self, wiring: dict[str, Any], converter: Any, source: Any, ring: Ring, status: Any
    ) -> None:
        self.source, self._converter, self._ring, self._status = source, converter, ring, status
        self.frame = array("H", bytearray(2 * (BATCH + 1) * ring.channels))
        table = [converter.mask, converter.flip, len(converter.raw), converter.chips, 0]
        table += [ring.channels, 0] + [0] * (_WORDS * ring.channels)
        for channel, code in enumerate(wiring["rest"]):
            self.frame[channel] = code
        for channel, number, gain, shift, bias in wiring["inputs"]:
            place, k = converter.place(number), _FIRST + _WORDS * channel
            chip = 1 << place * converter.chips // len(converter.raw)
            table[k : k + _WORDS] = [chip, place, gain, shift, bias + _BIAS_ZERO]
            table[_USED] |= chip
        self._table = array("i", table)
        self._waiting, self._release = source.waiting, source.release  # bound, they are quicker
        self.dead = self._errors = 0  # a bit for each chip; conversions in a row

    @micropython.native
    def collect(self, most: int) -> int:
        """Move up to `most` samples' conversions to the ring; return how many samples are left."""
        source, ring, table = self.source, self._ring, self._table
        waiting, room, oversample = self._waiting(), ring.room(), ring.oversample
        # Comparisons, as min() takes 20 µs.
        most = most * oversample if most * oversample < waiting else waiting
        most = most if most < room else room
        while most:
            tail, count = source.tail, most if most < BATCH else BATCH
            if count > source.length - tail:
                count = source.length - tail
            count = _scale(source.slots, 0, 0, table, tail, count, self.frame)
            missed = self._count_errors(count) if table[_DEAD] or self.dead else 0
            if missed:
                ring.miss(missed)
                self._release(missed)
                return (waiting - missed) // oversample
            put(ring.state, ring.channels, self.frame, count, ring.codes)
            self._release(count)
            waiting -= count
            most -= count
        if not waiting and (lost := source.take_lost()):
            ring.miss(lost)
        return waiting // oversample

    def _count_errors(self, count: int) -> int:
        """Returns how many of these conversions are to be missed."""
        dead = self._table[_DEAD]
        if dead & ~self.dead:
            self._errors = 0
        self.dead = dead
        if not dead:
            return 0
        self._converter.recover()
        missed = min(count, _ERRORS_TO_FAIL - self._errors)
        self._errors += missed
        registers.add(self._status, registers.SAMPLER_ERRORS, 1, missed or count)
        return missed
