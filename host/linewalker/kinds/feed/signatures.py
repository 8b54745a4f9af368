"""The signature matrix: what each fault does to the residuals, worked out from the model."""

from typing import Any

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.feed.operating_point import OperatingPoint
from linewalker.kinds.feed.significance import QUIET
from linewalker_core import registers, sprt
from linewalker_core.signature import SIZE_SHIFT, WEIGHT_SHIFT

LATCH = 200  # samples, to match the engine's memory
NAMED_AFTER = LATCH + 30  # from a fault's start, with a usual delay to its alarm
_MEMORY = 1 << sprt.MEMORY_SHIFT


def amplitudes(residuals: Floats) -> Floats:
    """The root of the engine's energy when the latch closes, as (residual, case)."""
    residuals = residuals[:NAMED_AFTER]
    memory = (1 - 1 / _MEMORY) ** np.arange(len(residuals), 0, -1)
    return np.sqrt(np.tensordot(memory, residuals**2, 1) / 2**sprt.SQUARE_SHIFT)


def naming_tables(
    point: OperatingPoint, leaks: list[tuple[int, Floats]], steps: Floats,
    schemes: dict[str, slice], colour: Floats,
) -> dict[str, Any]:  # fmt: skip
    """The part of a plan that names and sizes a fault. `leaks` are pipes with their amplitudes,
    and `steps` the residuals after a step in each channel, as (sample, residual, channel)."""
    matrix = [(registers.CAUSE_LEAK, pipe, sizes) for pipe, sizes in leaks]
    # Added noise has a spike's pattern too.
    biases, spikes = amplitudes(steps), np.linalg.norm(np.diff(steps, axis=0, prepend=0), axis=0)
    for i, channel in enumerate(point.site.channels):
        matrix += [(registers.CAUSE_BIAS, i, biases[:, i])] * (channel.measures != "demand")
        matrix += [(registers.CAUSE_SPIKE, i, spikes[:, i])] * (channel.measures == "pressure")
    trust = 1 / np.sqrt(np.maximum(colour, 1))
    scatter = np.sqrt(np.minimum(colour / _MEMORY, 1))  # of a healthy energy, over its mean
    tables: list[dict[str, Any]] = []
    lengths = np.zeros(len(matrix))
    for scheme, rows in schemes.items():
        signatures = []
        for hypothesis, (_, _, sizes) in enumerate(matrix):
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
        "quiet": np.rint(sprt.HEALTHY_ENERGY * (QUIET + scatter)).astype(int).tolist(),
        "trust": np.rint(trust * 2**WEIGHT_SHIFT).astype(int).tolist(),
        "hypotheses": [
            [
                cause << registers.FINDING_CAUSE_SHIFT | i,
                round(ppm) * (cause == registers.CAUSE_LEAK),
            ]
            for (cause, i, _), ppm in zip(matrix, ppm_a_count, strict=True)
        ],
        "schemes": tables,
    }
