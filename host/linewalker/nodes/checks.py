"""The settings of a node's channel checks."""

import math
from typing import Any

from linewalker.base.samples import Floats
from linewalker.nodes.converter import Converter
from linewalker.screening.frozen import FEWEST_HELD
from linewalker.site.file import Site
from linewalker_core import checks
from linewalker_core.codes import BOTTOM, TOP

_JUMP_SIGMAS = 12
_NEVER = 1 << 17  # a jump larger than any
_STUCK_ODDS = 1e-15  # of a healthy channel's repeating its code for so long
MOST_SAMPLES = 1 << 29  # that a node counts, as a small integer
# The checks' times on a line that rings. Ringing is out of range for less than `persist`.
_RINGING_S = {"persist": 0.1, "still": 0.016, "stray": 0.004, "clear": 0.5}
_RINGING_STEP_S = 0.001
# A fault is quick to be flagged and slow to clear, so that it does not chatter.
_CLEAR_S = 1
_JUMPS_A_SPAN = 20  # where no noise is stated, a jump is sized by the span
_LEAST_STUCK_S = 0.25  # however noisy a channel is said to be


def check_settings(
    site: Site, channels: list[int], converter: Converter, period_s: float, oversample: int = 1
) -> dict[str, Any]:
    """For these channels of the site, converted at this period, and averaged in such numbers."""
    period_s *= oversample
    if site.system.detects_on_node:
        # A slower plan is for a longer manifold, which rings more slowly.
        step_s = min(period_s, _RINGING_STEP_S)
        timing = {name: round(seconds / step_s) for name, seconds in _RINGING_S.items()}
    else:
        persist = max(round(_RINGING_S["persist"] / period_s), 2)
        clear = max(round(_CLEAR_S / period_s), 5)
        timing = {"persist": persist, "still": 2, "stray": 1, "clear": clear}
    rows = [
        _channel(site, i, float(gain), period_s, oversample)
        for i, gain in zip(channels, converter.gain, strict=True)
    ]
    return {**timing, "channels": rows}


def _channel(site: Site, index: int, gain: float, period_s: float, oversample: int) -> list[int]:
    """Its role, the step that is a jump, and the repeats that make it stuck (0 for never)."""
    channel, noise = site.channels[index], site.scales[index].noise
    role = checks.POLLED if channel.modbus else 0
    if site.system.detects_on_node and channel.measures != "temperature":
        role |= checks.VITAL
    jump = _jump(noise / gain) if noise else (TOP - BOTTOM) / _JUMPS_A_SPAN
    stuck = 0
    if channel.stuck_after:
        stuck = min(max(round(channel.stuck_after / period_s), 2), MOST_SAMPLES)
    elif noise and not channel.modbus and channel.measures != "demand":
        steps = noise / gain / max(_converter_step(site, index), math.sqrt(oversample))
        stuck = _unlikely_repeats(steps, period_s)
    return [role, _NEVER if channel.measures == "demand" else round(min(jump, _NEVER)), stuck]


def _jump(noise_codes: float) -> float:
    return max(_JUMP_SIGMAS * noise_codes, (TOP - BOTTOM) / 100)


def leave_spikes_to_captures(
    settings: dict[str, Any], channels: list[int], noise_codes: Floats
) -> None:
    """For pressures that waves pass over, with the noise that they have been seen to have."""
    for channel, noise in zip(channels, noise_codes.tolist(), strict=True):
        settings["channels"][channel][0] |= checks.CAPTURED
        settings["channels"][channel][1] = round(min(_jump(noise), _NEVER))


def _converter_step(site: Site, index: int) -> float:
    """In codes, generously: a 12-bit converter, or a 16-bit one, may use only part of its span."""
    node = next(n for n in site.nodes if n.name == (site.channels[index].node or n.name))
    wired = "adc" in node.model_fields_set
    return 1 if not wired else 4 if node.adc == "ad7606" else 24


def _unlikely_repeats(noise_steps: float, period_s: float) -> int:
    # Noise is often overstated, so take half. With less than a step, a healthy code may rest.
    if noise_steps < 1:
        return 0
    same = math.erf(1 / (math.sqrt(2) * noise_steps))
    unlikely = math.ceil(math.log(_STUCK_ODDS) / math.log(same))
    return max(unlikely, FEWEST_HELD, round(_LEAST_STUCK_S / period_s))
