"""Builds an engine's program from matrices in physical units."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from linewalker.base.samples import Floats
from linewalker.nodes.proof import DesignError, row_fits

MOST_DELAY = 2000  # samples; each takes 4 bytes of a board's heap for each signal

_MAX_SHIFT = 24
_DRAG_SHIFT = 15


@dataclass(frozen=True)
class Signals:
    """Some of a program's signals. Each stands for `unit` times its distance from rest."""

    index: np.ndarray[Any, np.dtype[np.int64]]
    unit: Floats

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, which: Any) -> "Signals":
        return Signals(self.index[which], self.unit[which])


def _reduced(row: list[Any]) -> list[Any]:
    """The same row in lowest terms: a copy or a difference then needs no multiplication."""
    shift, constant, signals, weights = row
    common = math.gcd(1 << shift, constant, *weights)
    shift -= common.bit_length() - 1
    return [shift, constant // common, signals, [weight // common for weight in weights]]


class ProgramBuilder:
    """Steps run in the order in which they are added, once a sample."""

    def __init__(self, rest_codes: ArrayLike, code_units: ArrayLike) -> None:
        self.program: dict[str, Any] = {
            "inputs": np.size(rest_codes),
            "bits": [],
            "rest": [],
            "steps": [],
            "tests": [],
            "restart": [],
            "moves": [],
        }
        self.inputs = self.signals(code_units, rest=np.asarray(rest_codes, int) - 32768)

    def signals(self, units: ArrayLike, *, bits: int = 16, rest: ArrayLike = 0) -> Signals:
        unit = np.asarray(units, float)
        first = len(self.program["bits"])
        self.program["bits"] += [bits] * len(unit)
        self.program["rest"] += np.broadcast_to(rest, unit.shape).astype(int).tolist()
        return Signals(first + np.arange(len(unit)), unit)

    def assign(self, out: Signals, *terms: tuple[ArrayLike, Signals], carry: bool = False) -> None:
        """Set `out` to the sum of matrix × signals. States `carry` their rounding forward."""
        if not len(out):
            return
        matrix = np.zeros((len(out), len(self.program["bits"])))
        for gains, source in terms:
            gain = np.asarray(gains, float)
            gain = gain * np.eye(len(out)) if gain.ndim == 0 else gain
            matrix[:, source.index] += gain * source.unit / out.unit[:, None]
        rows = [self._row(int(signal), row) for signal, row in zip(out.index, matrix, strict=True)]
        step = {"op": "linear", "first": int(out.index[0]), "carry": carry, "rows": rows}
        self.program["steps"].append(step)

    def _row(self, out: int, gains: Floats) -> list[Any]:
        """The most precise integer row that cannot overflow."""
        rest = self.program["rest"]
        if np.isfinite(gains).all():
            for shift in range(_MAX_SHIFT, -1, -1):
                # More than 15 bits of a weight buy nothing, and cost the node an instruction.
                if shift and np.abs(gains).max() * 2**shift > 65535:
                    continue
                rounded = [round(gain * 2**shift) for gain in gains.tolist()]
                signals = [j for j, weight in enumerate(rounded) if weight]
                constant = (rest[out] << shift) - sum(rounded[j] * rest[j] for j in signals)
                row = [shift, constant, signals, [rounded[j] for j in signals]]
                if row_fits(row, self.program["bits"]):
                    return _reduced(row)
        raise DesignError(
            "a gain is too large for 32-bit arithmetic; a channel's noise or range is out of "
            "proportion to the others"
        )

    def delay(self, source: Signals, steps: float) -> Signals:
        """`source` as it was so many samples ago, at this point of the program; interpolated."""
        whole = math.floor(steps + 1e-9)
        if not 1 <= steps <= MOST_DELAY:
            raise DesignError(f"a delay is 1 to {MOST_DELAY} samples, not {steps:.4g}")
        sources, program = source.index.tolist(), self.program
        bits, rest = (np.array(program[key])[sources] for key in ("bits", "rest"))
        out = self.signals(source.unit, bits=int(bits.max()), rest=rest)
        step = {"op": "delay", "first": int(out.index[0]), "sources": sources, "steps": whole}
        program["steps"].append(step)
        if steps - whole < 1e-9:
            return out
        older = self.delay(out, 1)
        mixed = self.signals(source.unit, bits=int(bits.max()), rest=rest)
        self.assign(mixed, (1 + whole - steps, out), (steps - whole, older), carry=True)
        return mixed

    def drag(self, nominal: Floats, *terms: tuple[ArrayLike, Signals]) -> Signals:
        """q|q|, from its nominal value, for flows q = nominal + the terms; within ±2 nominal."""
        counts = (1 << _DRAG_SHIFT) // 2  # of nominal flow, so that twice nominal fits
        flows = self.signals(nominal / counts, rest=counts)
        self.assign(flows, *terms)
        rest = counts**2 >> _DRAG_SHIFT
        out = self.signals(nominal**2 / rest, rest=rest)
        first, source = int(out.index[0]), int(flows.index[0])
        self.program["steps"].append(
            {
                "op": "drag",
                "first": first,
                "source": source,
                "count": len(out),
                "shift": _DRAG_SHIFT,
            }
        )
        return out
