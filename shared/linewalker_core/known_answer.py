"""A known-answer test: the host runs a plan's kernel on fixed frames, and a node must agree."""

from array import array
from binascii import crc32

from linewalker_core.memory import WAIT
from linewalker_core.native import Any

_FRAMES = 68
_LEVELS, _HELD = 12, 40


def answer(engine: Any, program: dict[str, Any]) -> int:
    """A checksum of all the memory after each frame, as noise grows to full scale.

    The engine must be a fixed one that has not run, and is left as it was.
    """
    memory = engine.memory[:]
    frame, checksum, seed = array("H", [0] * program["inputs"]), 0, 1
    for row in range(_FRAMES):
        for i in range(len(frame)):
            seed = seed * 75 % 65537
            code = program["rest"][i] + 32768 + (seed - 32768 >> 16 - row // 4)
            frame[i] = min(max(code, 0), 65535)
        memory[WAIT] = 2
        engine.kernel(memory, frame, 0, 1)
        checksum = crc32(memory, checksum)
    return checksum


def flows_answer(settings: dict[str, Any], width: int) -> int:
    """The same of the flow observers, hurried, through levels that hold and then jump."""
    from linewalker_core.flows import FlowObservers

    hurried = dict(settings)
    hurried["every"] = hurried["settle"] = hurried["hold"] = 2
    observers = FlowObservers(hurried, width)
    frames, checksum, seed = array("H", [0] * width * _HELD), 0, 1
    for _ in range(_LEVELS):
        for i in range(width):
            seed = seed * 75 % 65537
            for at in range(i, len(frames), width):
                frames[at] = 52000 - 36000 * i // width + (seed >> 5)
        observers.take(frames, 0, _HELD)
        checksum = crc32(observers.state, checksum)
    return checksum


def answers(plan: dict[str, Any], engine: Any) -> int:
    """Of all that the plan runs in integers; 0 if it has nothing. `engine` is its program's."""
    checksum = answer(engine, plan["program"]) if plan["engine"] == "fixed" else 0
    if "flows" in plan and plan["flows"]["engine"] == "fixed":
        checksum ^= flows_answer(plan["flows"], len(plan["channels"]))
    return checksum
