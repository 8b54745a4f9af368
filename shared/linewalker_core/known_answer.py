"""A known-answer test: the host runs a plan's kernel on fixed frames, and a node must agree."""

from array import array
from binascii import crc32

from linewalker_core.memory import WAIT
from linewalker_core.native import Any

_FRAMES = 68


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


def answers(plan: dict[str, Any], engine: Any) -> int:
    """Of all that the plan runs in integers; 0 if it has nothing. `engine` is its program's."""
    checksum = answer(engine, plan["program"]) if plan["engine"] == "fixed" else 0
    if "flows" in plan and plan["flows"]["engine"] == "fixed":
        from linewalker_core.flows import flows_answer

        checksum ^= flows_answer(plan["flows"], len(plan["channels"]))
    return checksum
