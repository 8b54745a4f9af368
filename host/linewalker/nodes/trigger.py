"""Makes a sampler's plan listen: a detector that only triggers, and a history to look into."""

from collections.abc import Iterable
from typing import Any

from linewalker.nodes.design import MOST_SUMMED
from linewalker.nodes.proof import prove_no_overflow
from linewalker_core import checks, registers

MOST_HISTORY_WORDS = 16000  # 32 kB, which a small board can spare


def _samples(plan: dict[str, Any], seconds: float) -> int:
    return max(round(1e6 * seconds / plan["period_us"]), 1)


def add_trigger(
    plan: dict[str, Any],
    program: dict[str, Any],
    engine: str,
    *,
    vital: Iterable[int],
    settle_s: float,
    hold_s: float,
) -> None:
    """The history's head shows when a test last fired, renewed at most once in `hold_s`.

    The node is deaf for `settle_s` after a start, a gap, or a fault of a `vital` channel.
    """
    prove_no_overflow(program)
    for channel in vital:
        plan["checks"]["channels"][channel][0] |= checks.VITAL
    timing = {"settle": _samples(plan, settle_s), "hold": _samples(plan, hold_s)}
    plan |= {"engine": engine, "program": program, "trigger": timing}


def add_history(plan: dict[str, Any], channels: list[int], period_s: float, span_s: float) -> None:
    """Keep these channels' means over `period_s`, for `span_s` or as long as there is room for."""
    every = min(_samples(plan, period_s), MOST_SUMMED)
    room = (MOST_HISTORY_WORDS - registers.HISTORY_CODES) // len(channels)
    rows = min(-(-_samples(plan, span_s) // every), room)
    plan["history"] = {"channels": channels, "every": every, "rows": rows}
