"""The board's side of `linewalker bench tick`. It is no part of what `flash` installs."""

# mypy: disable-error-code="attr-defined, operator, misc"

import gc
from array import array
from time import ticks_diff, ticks_ms, ticks_us

from linewalker_core import registers
from linewalker_core.native import Any, const, micropython
from linewalker_node import software_source, tidy_heap
from linewalker_node.boards import chip, rp2
from linewalker_node.node import Firmware

_COLLECT_MS = const(250)
_CALLS = const(20)
_MOST_BATCHES = const(400)  # for the median


class _Paced(chip.ChipBoard):
    """An ESP32's board layer."""

    release_watchdog = rp2.Board.release_watchdog


class _Timed:
    """Stands between a node and its supervisor, and keeps each batch's time and samples."""

    def __init__(self, supervisor: Any) -> None:
        self._work, self._supervisor = supervisor.work, supervisor
        self.times, self.samples = array("I", range(_MOST_BATCHES)), bytearray(_MOST_BATCHES)
        self.batches = self.busy_us = self.worst_us = 0
        supervisor.work = self.work

    @micropython.native
    def work(self) -> None:
        watching_us, start = self._supervisor.watching_us, ticks_us()
        done = self._work()
        took = ticks_diff(ticks_us(), start) + watching_us
        self.busy_us += took
        if done and took > self.worst_us * done:
            self.worst_us = (took + done - 1) // done
        if done and self.batches < _MOST_BATCHES:
            self.times[self.batches], self.samples[self.batches] = took, done
            self.batches += 1


def _mean_us(action: Any) -> int:
    start = ticks_us()
    for _ in range(_CALLS):
        action()
    return ticks_diff(ticks_us(), start) // _CALLS


def _serve(node: Any, duration_ms: int, collect: bool, counts: list[int]) -> None:
    """`counts` gets the bytes allocated between collections, and the collections forced."""
    start, allocated, collections = ticks_ms(), 0, 0
    trip = node.pipeline.trip
    before = gc.mem_alloc() if collect else 0
    while (passed_ms := ticks_diff(ticks_ms(), start)) < duration_ms:
        node.turn()
        if trip and trip.words[registers.TRIP_CAUSE]:
            trip.reset()  # for the next trial
        if collect and passed_ms > _COLLECT_MS * (collections + 1):
            allocated += gc.mem_alloc() - before
            gc.collect()
            collections += 1
            before = gc.mem_alloc()
    counts[0], counts[1] = allocated + (gc.mem_alloc() - before if collect else 0), collections


def run(folder: str, duration_ms: int, paced: bool, collect: bool) -> dict[str, Any]:
    """Run the node as it runs in service; with `collect`, garbage collections are forced."""
    tidy_heap(True)
    micropython.kbd_intr(-1)
    board = _Paced() if paced else rp2.Board()
    board.release_watchdog()
    node: Any = Firmware(board, folder)
    if not node.pipeline:
        raise RuntimeError("the plan cannot run: state %d" % node.status[registers.PLAN_STATE])
    tidy_heap(False)
    free, timed, counts = gc.mem_free(), _Timed(node.supervisor), [0, 0]
    gc.collect()
    node.turn()  # which starts the sampling
    before = gc.mem_alloc()
    if paced:
        # Counting the heap has taken milliseconds, so the pace and its jitter start afresh.
        board._due_us, board.sampler.source._state[software_source.BUSY_US] = ticks_us(), 0
    _serve(node, duration_ms, collect, counts)
    node.supervisor.refresh()
    waiting = board.waiting() + node.pipeline.ring.backlog() + node.pipeline.ring.missed()
    if not collect:
        counts[0] = gc.mem_alloc() - before
    source = board.sampler.source
    board.stop()
    board.release_watchdog()
    micropython.kbd_intr(3)
    flows, codes = node.pipeline.flows, node.pipeline.ring.codes
    # By DMA a conversion takes none of the processor's time.
    conversion_us = _mean_us(lambda: source.sample(None)) if hasattr(source, "sample") else 0
    return {
        "bytes": counts[0],
        "collections": counts[1],
        "free": free,
        "waiting": waiting,
        "status": list(node.status),
        "sampling": list(node.sampling),
        "busy_us": timed.busy_us,
        "worst_us": timed.worst_us,
        "conversion_us": conversion_us,
        "flows_us": flows and _mean_us(lambda: flows.take(codes, 0, board.batch)) / board.batch,
        "batches": [(timed.times[i], timed.samples[i]) for i in range(timed.batches)],
    }


def textbook_us(states: int, outputs: int, inputs: int) -> int | None:
    """One step of a Luenberger observer as a textbook writes it; None without ulab."""
    try:
        from ulab import numpy as np
    except ImportError:
        return None

    def dense(rows: int, columns: int) -> Any:
        # Not zeros, on which software floating point is quicker.
        cells = [[0.01 + 0.001 * (i + 2 * j) for j in range(columns)] for i in range(rows)]
        return np.array(cells)

    a, b = dense(states, states), dense(states, inputs)
    c, gain = np.eye(outputs, M=states), dense(states, outputs)
    x, u, y = dense(1, states)[0], dense(1, inputs)[0], dense(1, outputs)[0]
    gc.collect()
    return _mean_us(lambda: np.dot(a, x) + np.dot(b, u) + np.dot(gain, y - np.dot(c, x)))
