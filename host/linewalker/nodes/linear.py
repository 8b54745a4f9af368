"""A program's integers as a linear system about rest, for proofs and thresholds."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import schur

from linewalker.base.samples import Floats

Complexes = NDArray[np.complexfloating[Any, Any]]


def _with_delays_as_copies(program: dict[str, Any]) -> dict[str, Any]:
    """A delay's ring becomes a chain of further signals, after the program's own."""
    bits, steps = list(program["bits"]), []
    for step in program["steps"]:
        if step["op"] != "delay":
            steps.append(step)
            continue
        sources, first = step["sources"], len(bits)
        bits += [16] * (len(sources) * step["steps"])
        chain = [[0, 0, [signal], [1]] for signal in (*sources, *range(first, len(bits)))]
        steps.append({"op": "linear", "first": step["first"], "rows": chain[-len(sources) :]})
        steps.append({"op": "linear", "first": first, "rows": chain[: -len(sources)]})
    return {**program, "bits": bits, "steps": steps}


class Linearised:
    """v[k] = a v[k-1] + b u[k], with v all the signals, in counts from rest.

    u is the converter codes, and then an error added to each signal as it is computed.
    """

    def __init__(self, program: dict[str, Any]) -> None:
        self.program = program = _with_delays_as_copies(program)
        self.inputs = inputs = program["inputs"]
        n = len(program["bits"])
        forms = np.eye(n, 2 * n)
        forms[:inputs] = np.eye(inputs, 2 * n, n)
        self._drags: list[tuple[int, int, float]] = []
        self.carried = np.zeros(n, bool)
        for step in program["steps"]:
            gains = self._gains(step)
            first = step["first"]
            self.carried[first : first + len(gains)] = step.get("carry", False)
            forms[first : first + len(gains)] = gains @ forms + np.eye(len(gains), 2 * n, n + first)
        self._states = np.flatnonzero(forms[:, :n].any(axis=0))
        self._from_states, self._from_inputs = forms[:, self._states], forms[:, n:]
        self._a, self._b = self._from_states[self._states], self._from_inputs[self._states]

    def _gains(self, step: dict[str, Any]) -> Floats:
        n = len(self.program["bits"])
        if step["op"] == "linear":
            gains = np.zeros((len(step["rows"]), n))
            for i, (shift, _, signals, weights) in enumerate(step["rows"]):
                gains[i, signals] = np.array(weights) / 2**shift
            return gains
        gains = np.zeros((step["count"], n))
        for i in range(step["count"]):
            source = step["source"] + i
            gains[i, source] = 2 * abs(self.program["rest"][source]) / 2 ** step["shift"]
            self._drags.append((step["first"] + i, source, gains[i, source]))
        return gains

    @cached_property
    def poles(self) -> Complexes:
        return np.linalg.eigvals(self._a).astype(complex)

    def angles(self, other_poles: Complexes | None = None) -> Floats:
        """Frequencies in radians a sample, dense around each pole so that no peak is missed."""
        poles = self.poles if other_poles is None else np.concatenate([self.poles, other_poles])
        poles = np.unique(poles[(np.abs(poles) > 0.9) & (poles.imag >= 0)].round(6))
        offsets = np.array([0, 0.3, 0.6, 1, 1.5, 2.2, 3.3, 5, 8, 13, 22, 40, 80])
        widths = np.outer(1 - np.abs(poles), np.concatenate([offsets, -offsets[1:]]))
        near = (np.angle(poles)[:, None] + widths).ravel()
        return np.unique(np.concatenate([np.linspace(0, np.pi, 200), near.clip(0, np.pi)]))

    def response(self, angles: Floats, outputs: Any, inputs: Any = slice(None)) -> Complexes:
        """The frequency response, as (angle, output, input)."""
        # In Schur's basis `a` is triangular, so one substitution serves every frequency.
        upper, basis = schur(self._a, "complex")
        read, z = (self._from_states[outputs] @ basis).T, np.exp(1j * angles)[:, None]
        through = np.zeros((len(upper), len(angles), read.shape[1]), complex)
        for j in range(len(upper)):
            through[j] = (read[j] + np.tensordot(upper[:j, j], through[:j], 1)) / (z - upper[j, j])
        driven = np.tensordot(through, basis.conj().T @ self._b[:, inputs], (0, 0))
        return driven + self._from_inputs[outputs][:, inputs]

    def simulate(self, codes: Floats, outputs: Any) -> Floats:
        """Outputs as (sample, output, case), for codes from rest as (sample, input, case)."""
        driven = self._b[:, : self.inputs] @ codes
        states = np.zeros_like(driven)
        for k in range(1, len(codes)):
            states[k] = self._a @ states[k - 1] + driven[k - 1]
        direct = self._from_inputs[outputs][:, : self.inputs]
        return self._from_states[outputs] @ states + direct @ codes

    def drag_loop_gain(self) -> float:
        """The peak gain from the drag signals back to them, with the best diagonal scaling."""
        if not self._drags:
            return 0.0
        outs, sources, slopes = (list(column) for column in zip(*self._drags, strict=True))
        loop = np.array(slopes)[:, None] * self.response(self.angles(), sources, outs)
        values, vectors = np.linalg.eig(np.abs(loop).max(axis=0) + 1e-12)
        scale = np.abs(vectors[:, np.argmax(np.abs(values))])
        return float(np.linalg.norm(loop * scale / scale[:, None], 2, axis=(1, 2)).max())
