"""The signature matrix: what each fault does to the residuals, worked out from the model."""

from typing import Any

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.feed.design import LATCH
from linewalker.kinds.feed.operating_point import OperatingPoint
from linewalker_core import registers, sprt
from linewalker_core.signature import SIZE_SHIFT, WEIGHT_SHIFT

_MEMORY = 1 << sprt.MEMORY_SHIFT
_TYPICAL_DELAY = 30  # samples from a fault to its alarm
NAMED_AFTER = LATCH + _TYPICAL_DELAY

Signature = tuple[int, Floats]  # a finding, and its residuals' amplitudes
_QUIET_ENERGY = 1.5  # times the healthy energy, below which a residual counts as quiet


def finding(cause: int, subject: int) -> int:
    return cause << registers.FINDING_CAUSE_SHIFT | subject


def amplitudes(residuals: Floats) -> Floats:
    """The root of the engine's energy when the latch closes, as (residual, case)."""
    residuals = residuals[:NAMED_AFTER]
    memory = (1 - 1 / _MEMORY) ** np.arange(len(residuals), 0, -1)
    return np.sqrt(np.tensordot(memory, residuals**2, 1) / 2**sprt.SQUARE_SHIFT)


def sensor_signatures(point: OperatingPoint, steps: Floats) -> list[Signature]:
    """From the residuals after a step in each channel, as (sample, residual, channel)."""
    biases = amplitudes(steps)
    # Added noise has a spike's pattern too.
    spikes = np.linalg.norm(np.diff(steps[:NAMED_AFTER], axis=0, prepend=0), axis=0)
    found = []
    for i, channel in enumerate(point.site.channels):
        if channel.measures != "demand":
            found.append((finding(registers.CAUSE_BIAS, i), biases[:, i]))
        if channel.measures == "pressure":
            found.append((finding(registers.CAUSE_SPIKE, i), spikes[:, i]))
    return found


def naming_tables(
    point: OperatingPoint, matrix: list[Signature], schemes: dict[str, slice], colour: Floats
) -> dict[str, Any]:
    """The part of a plan that names and sizes a fault."""
    trust = 1 / np.sqrt(np.maximum(colour, 1))
    scatter = np.sqrt(np.minimum(colour / _MEMORY, 1))  # of a healthy energy, over its mean
    tables: list[dict[str, Any]] = []
    lengths = np.zeros(len(matrix))
    for scheme, rows in schemes.items():
        signatures = []
        for hypothesis, (_, sizes) in enumerate(matrix):
            pattern = (sizes * trust)[rows]
            if length := np.linalg.norm(pattern):
                weights = np.rint(pattern / length * 2**WEIGHT_SHIFT).astype(int)
                signatures.append([hypothesis, weights.tolist()])
                lengths[hypothesis] += length
        identity = {"id": registers.SCHEMES.index(scheme), "first": rows.start}
        tables.append({**identity, "count": rows.stop - rows.start, "signatures": signatures})
    ppm_a_count = 1e6 / point.link_kg_s[0] / np.maximum(lengths, 1e-9) * 2**SIZE_SHIFT
    return {
        "floors": np.rint(sprt.HEALTHY_ENERGY * (1 + scatter)).astype(int).tolist(),
        "quiet": np.rint(sprt.HEALTHY_ENERGY * (_QUIET_ENERGY + scatter)).astype(int).tolist(),
        "trust": np.rint(trust * 2**WEIGHT_SHIFT).astype(int).tolist(),
        "hypotheses": [
            [
                code,
                round(ppm) if code >> registers.FINDING_CAUSE_SHIFT == registers.CAUSE_LEAK else 0,
            ]
            for (code, _), ppm in zip(matrix, ppm_a_count, strict=True)
        ],
        "schemes": tables,
    }
