"""The board's side of `linewalker bench tick`. It is no part of what `flash` installs."""

# mypy: disable-error-code="attr-defined, operator"

import gc
from array import array
from time import ticks_diff, ticks_ms, ticks_us

from linewalker_core import registers
from linewalker_core.native import Any, const, micropython
from linewalker_node import tidy_heap
from linewalker_node.boards.rp2 import Board
from linewalker_node.node import Node

_COLLECT_MS = const(250)
_CALLS = const(20)


def _start(folder: str) -> Any:
    tidy_heap(True)
    board = Board()
    board.release_watchdog()
    node = Node(board, folder)
    if not node.pipeline:
        raise RuntimeError("the plan cannot run: state %d" % node.status[registers.PLAN_STATE])
    tidy_heap(False)
    return node


@micropython.viper
def _longest_gap(clock: object, span_us: int) -> int:
    longest = 0
    start = then = int(clock())
    while (then - start) & 0x3FFFFFFF < span_us:
        now = int(clock())
        if (now - then) & 0x3FFFFFFF > longest:
            longest = (now - then) & 0x3FFFFFFF
        then = now
    return longest


def _mean_us(action: Any) -> int:
    start = ticks_us()
    for _ in range(_CALLS):
        action()
    return ticks_diff(ticks_us(), start) // _CALLS


@micropython.native
def _time_each(times: Any, sample: Any, drain: Any, clock: Any) -> None:
    for i in range(len(times)):
        sample(None)
        start = clock()
        drain(1)
        times[i] = (clock() - start) & 0xFFFF


def time_ticks(folder: str, count: int) -> dict[str, Any]:
    """The main loop's time for each of `count` samples, and the longest interrupt."""
    node = _start(folder)
    board, drain, sample = node.board, node.pipeline.drain, node.board.sampler.sample
    free, times = gc.mem_free(), array("H", range(count))
    gc.collect()
    gc.disable()
    before = gc.mem_alloc()
    _time_each(times, sample, drain, ticks_us)
    allocated = gc.mem_alloc() - before
    gc.enable()
    result = {"work_us": list(times), "bytes": allocated, "free": free}
    result["events"] = registers.number(node.status, registers.LAST_EVENT, 2)
    engine, frame = node.pipeline.detector.engine, board.sampler.frame
    kernel, memory = engine.kernel, engine.memory
    result["engine_us"] = _mean_us(lambda: kernel(memory, frame, 0, 1)) - _mean_us(lambda: None)
    result["links_us"] = _mean_us(lambda: [server.poll(0) for server in node.servers])
    # The time that the interrupt steals from a loop includes entering and leaving it.
    undisturbed_us = _longest_gap(ticks_us, 20)
    if not board.start_timer(2000, sample):
        result["interrupt_us"] = _mean_us(lambda: sample(None))
    else:
        result["interrupt_us"] = _longest_gap(ticks_us, 20000) - undisturbed_us + 1
    board.stop()
    return result


def soak(folder: str, duration_ms: int) -> dict[str, Any]:
    """Run the node as it runs in service, but with garbage collections forced."""
    node = _start(folder)
    collections, least_free = 0, gc.mem_free()
    print(end="!")
    node.turn()  # which starts the timer, so that every period counted from here has a sample
    start = ticks_ms()
    while (passed_ms := ticks_diff(ticks_ms(), start)) < duration_ms:
        node.turn()
        if passed_ms > _COLLECT_MS * (collections + 1):
            gc.collect()
            collections += 1
    node.board.stop()
    while node.pipeline.drain(1):
        pass
    gc.collect()
    return {
        "samples": registers.number(node.status, registers.SAMPLES, 3),
        "missed": registers.number(node.status, registers.MISSED_SAMPLES, 2),
        "backlog": node.status[registers.WORST_BACKLOG],
        "collections": collections,
        "free": min(least_free, gc.mem_free()),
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
