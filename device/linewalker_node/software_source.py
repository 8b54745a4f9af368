"""Conversions that the processor takes itself, for a converter that DMA does not read."""

from array import array

from linewalker_core.native import Any, const, micropython, pointer, ptr32
from linewalker_node.rtu import TICKS_MASK, ticks_after
from linewalker_node.sampler import slot_count

# The state. The main loop writes only _TAIL and _TOLD, so no lock is needed.
_HEAD = const(0)
_TAIL = const(1)
_LOST = const(2)
_TOLD = const(3)
_SLOTS = const(4)
_SLOT_WORDS = const(5)
_THEN = const(6)
_PERIOD = const(7)
_JITTER = const(8)
BUSY_US = const(9)  # of the last conversion; 0 before the first
_GAP = const(10)  # the slot before which the lost conversions belong


@micropython.viper
def _lose(s: ptr32, conversions: int):
    """Only one gap can wait to be counted, so a second takes in what lies between the two."""
    if s[_LOST] != s[_TOLD]:
        between = s[_HEAD] - s[_GAP]
        conversions += between if between >= 0 else between + s[_SLOTS]
        s[_HEAD] = s[_GAP]
    s[_GAP] = s[_HEAD]
    s[_LOST] = (s[_LOST] + conversions) & TICKS_MASK


@micropython.viper
def _store(s: ptr32, slots: ptr32, raw: ptr32, sound: int, start_us: int, now_us: int):
    late = ((start_us - s[_THEN]) & TICKS_MASK) - s[_PERIOD]
    if s[BUSY_US] != 0 and (late > s[_JITTER] or 0 - late > s[_JITTER]):
        s[_JITTER] = late if late > 0 else 0 - late
    s[_THEN] = start_us
    s[BUSY_US] = ((now_us - start_us) & TICKS_MASK) | 1
    head = s[_HEAD] + 1 if s[_HEAD] + 1 < s[_SLOTS] else 0
    if head == s[_TAIL]:
        _lose(s, 1)
        return
    at = s[_HEAD] * s[_SLOT_WORDS]
    for i in range(s[_SLOT_WORDS]):
        slots[at + i] = raw[i] if sound else 0
    s[_HEAD] = head


def _as_words(buffer: Any) -> Any:
    """Viper takes any buffer as a ptr32, and CPython must be told."""
    view: Any = memoryview(buffer)
    return view.cast("I") if hasattr(view, "cast") else buffer


class SoftwareSource:
    """`sample(timer)` takes one conversion, and may be called from a hard interrupt.

    Every source has `slots`, `length` of them, of which `waiting()` follow the one at `tail`.
    """

    def __init__(self, converter: Any, period_us: int, clock: Any) -> None:
        self.length, self.tail = slot_count(period_us, len(converter.raw)), 0
        self.slots = bytearray(self.length * len(converter.raw))
        words = len(converter.raw) // 4
        self._state = array("i", (0, 0, 0, 0, self.length, words, 0, period_us, 0, 0, 0))
        self._views = _as_words(self.slots), _as_words(converter.raw)
        self.sample = self._work(converter, clock).send
        self.sample(None)

    @micropython.native
    def _work(self, converter: Any, clock: Any) -> Any:
        """A generator keeps its locals from sample to sample, and only locals are quick."""
        read, store, state = converter.read, _store, self._state
        slots, raw = pointer(self._views[0]), pointer(self._views[1])
        while True:
            yield
            start_us, sound = clock(), 1
            try:
                read()
            except Exception:  # noqa: BLE001  One that got out would stop the timer for good.
                sound = 0
            store(state, slots, raw, sound, start_us, clock())

    def waiting(self) -> int:
        state = self._state
        head = state[_HEAD]  # first, as an interrupt may open a gap meanwhile
        return ((head if state[_LOST] == state[_TOLD] else state[_GAP]) - self.tail) % self.length

    def release(self, count: int) -> None:
        self._state[_TAIL] = self.tail = (self.tail + count) % self.length

    def skip(self, conversions: int) -> None:
        """For a caller of `sample` that is late, and is no interrupt."""
        _lose(self._state, conversions)

    def take_lost(self) -> int:
        """Conversions that were lost after all that have been released."""
        state = self._state
        lost = (state[_LOST] - state[_TOLD]) & TICKS_MASK
        if not lost or self.waiting():
            return 0
        state[_TOLD] = ticks_after(state[_TOLD], lost)
        return lost

    def jitter_us(self) -> int:
        return self._state[_JITTER]

    def conversion_us(self) -> int:
        return self._state[BUSY_US]
