"""Plumbing as delay lines: each pipe carries one wave downstream and one upstream.

Pressures count from the operating point, and Z = a/S is a pipe's impedance. A valve or a
restriction is a resistance K = 2 Δp / ṁ, kept as the reflection R = (K - Z)/(K + Z) that it would
give at the end of the pipe beside it: 1 if it holds its flow.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numba
import numpy as np
from numpy.typing import NDArray

from linewalker.base.samples import Floats
from linewalker.nodes.linear import Complexes

Indices = NDArray[np.int64]

# Interpolating a delay dulls a front; with this many steps that is lost in a transducer's lag.
_STEPS_A_TRANSIT = 12
_STEPS_A_SAMPLE = (2, 12)
INAUDIBLE = 1e-4  # of the wave where it is sent


@dataclass(frozen=True)
class Joints:
    """What joins what. The last junction is the atmosphere."""

    pipes: Indices  # the junctions at which each starts and ends
    lumps: Indices  # the same, for valves, restrictions and pumps
    beside: Indices  # each lump's pipe
    taps: Indices  # each sensor's junction
    held: NDArray[np.bool_]  # junctions whose pressure is given from outside
    supplies: list[int]  # those whose pressure may move of itself
    outlets: list[int]  # lumps that alone take a pipe's flow out of the system
    crossing_s: float  # from a supply to the furthest end

    def across(self, lump: int) -> Floats:
        """Into each junction, for a unit of flow through this lump."""
        start, end = np.eye(len(self.held))[self.lumps[lump]]
        return end - start


@dataclass(frozen=True)
class Waveguide:
    joints: Joints
    impedance: Floats  # of each pipe
    transit_s: Floats
    friction: Floats  # the rise of its drop with its flow
    inlet_loss: Floats  # the same, of a loss that the site does not name
    head_pa: Floats  # which drives a leak
    reflection: Floats  # of each lump
    leakage: Floats  # of each junction: its outflow for each pascal, which is vast if it is held
    capacity: Floats  # and its mass for each pascal
    damping: float = 0.0  # of every wave, a second, beyond what steady friction gives

    def resisting(self, resistance: Floats) -> Self:
        ratio = self.impedance[self.joints.beside] / resistance
        return replace(self, reflection=(1 - ratio) / (1 + ratio))

    def throttled(self, share: Floats) -> Self:
        """With the valves beside each pipe open so far, of their nominal opening."""
        ratio = share[self.joints.beside] * (1 - self.reflection) / (1 + self.reflection)
        return replace(self, reflection=(1 - ratio) / (1 + ratio))

    @property
    def conductance(self) -> Floats:
        return (1 - self.reflection) / (1 + self.reflection) / self.impedance[self.joints.beside]

    def steps_a_sample(self, dt: float) -> int:
        least, most = _STEPS_A_SAMPLE
        return min(max(math.ceil(_STEPS_A_TRANSIT * dt / self.transit_s.min()), least), most)

    def supply(self, junction: int) -> Floats:
        """The inflows that raise the pressure behind this end by a pascal."""
        return self.leakage * (np.arange(len(self.leakage)) == junction)

    def respond(
        self, source: tuple[int, float] | Floats, drive: Floats, dt: float, steps: int,
        *, orifice: bool = False,
    ) -> Floats:  # fmt: skip
        """The sensors' pressures as (sample, sensor), for a `drive` of `steps` values a sample.

        That is the flow that leaves a pipe at a place from 0 to 1, or else it multiplies the
        inflows of all junctions. Through an `orifice` it is the flow at the resting pressure.
        """
        joints = self.joints
        pipe, place = source if isinstance(source, tuple) else (-1, 0.0)
        into = 0 * self.leakage if isinstance(source, tuple) else source
        # Fading a wave also resists steady flow, which the damping must not.
        fading = 2 * self.damping * self.transit_s
        return _respond(
            joints.pipes, joints.lumps, joints.taps, self.impedance,
            np.maximum(self.transit_s * steps / dt, 1.0),
            (self.friction - fading * self.impedance) / 2, self.inlet_loss, np.exp(-fading),
            self.conductance, self.leakage, self.capacity * steps / dt, into, int(pipe),
            float(place), self.head_pa[int(pipe)] if orifice else 0.0, drive, steps,
        )  # fmt: skip

    def modes_hz(self) -> Floats:
        """The peaks of the answer to the supply, as many as there are pipes at most."""
        hertz = np.linspace(0, 1 / self.transit_s.max(), 4001)[1:] * len(self.transit_s)
        into = self.supply(self.joints.supplies[0])
        heard = np.linalg.norm(self.transfer(2 * np.pi * hertz) @ into, axis=1)
        peaks = (heard[1:-1] > heard[:-2]) & (heard[1:-1] > heard[2:])
        return hertz[1:-1][peaks][: len(self.transit_s)]

    def _two_ports(self, rad_s: Floats) -> tuple[Any, ...]:
        """Each pipe's impedance, cosh and sinh."""
        s = 1j * rad_s[:, None] + self.damping
        lossy = np.sqrt(1 + self.friction / (self.impedance * self.transit_s * s))
        growth = np.exp(s * self.transit_s * lossy)
        return self.impedance * lossy, (growth + 1 / growth) / 2, (growth - 1 / growth) / 2

    def through_outlets(self, rad_s: Floats) -> Complexes:
        """As (frequency, pipe): the pressure before its outlet over that at its start, or 1."""
        (z, cosh, sinh), outlets = self._two_ports(rad_s), self.joints.outlets
        gain, pipes = np.ones_like(z), self.joints.beside[outlets]
        gain[:, pipes] = 1 / (cosh[:, pipes] + (z * sinh)[:, pipes] * self.conductance[outlets])
        return gain

    def transfer(self, rad_s: Floats) -> Complexes:
        """As (frequency, sensor, junction): the pressure for a unit of inflow."""
        (z, cosh, sinh), joints = self._two_ports(rad_s), self.joints
        fixed = _conductances(joints.lumps, self.conductance, self.leakage)
        admittance = fixed + 1j * rad_s[:, None, None] * np.diag(self.capacity)
        series = z * sinh + self.inlet_loss * cosh
        at_start, at_end = cosh / series, (cosh + self.inlet_loss * sinh / z) / series
        for i, (a, b) in enumerate(joints.pipes):
            admittance[:, a, a] += at_start[:, i]
            admittance[:, b, b] += at_end[:, i]
            admittance[:, [a, b], [b, a]] -= 1 / series[:, i, None]
        return np.linalg.inv(admittance)[:, joints.taps]


@numba.njit(cache=True)
def _conductances(lumps: Indices, conductance: Floats, own: Floats) -> Floats:
    """From the junctions' pressures to their outflows."""
    matrix = np.zeros((len(own), len(own)))
    for j in range(len(own)):
        matrix[j, j] = own[j]
    for i in range(len(lumps)):
        for a in lumps[i]:
            for b in lumps[i]:
                matrix[a, b] += conductance[i] if a == b else -conductance[i]
    return matrix


@numba.njit(cache=True, inline="always")
def _earlier(wave: Floats, at: float) -> float:
    if at <= -1.0:
        return 0.0
    whole = int(at + 1.0)
    return wave[whole] + (at + 1.0 - whole) * (wave[whole + 1] - wave[whole])


@numba.njit(cache=True)
def _respond(
    pipes: Indices, lumps: Indices, taps: Indices, z: Floats, delay: Floats, r: Floats,
    inlet: Floats, kept: Floats, conductance: Floats, leakage: Floats, stored: Floats,
    into: Floats, pipe: int, place: float, head: float, drive: Floats, steps: int,
) -> Floats:  # fmt: skip
    """Half of a pipe's friction, `r`, is at each end. Step k of a wave is stored at k + 1."""
    n, m, count = len(z), len(leakage), len(drive)
    down, up, scattered = np.zeros((n, count + 2)), np.zeros((n, count + 2)), np.zeros(count + 2)
    out, at_inlet, at_outlet = np.zeros((count // steps, len(taps))), np.zeros(n), np.zeros(n)
    y_in, y_out, p, inflow = 1 / (z + r + inlet), 1 / (z + r), np.zeros(m), np.zeros(m)
    matrix = _conductances(lumps, conductance, leakage + stored)
    for j in range(n):
        matrix[pipes[j, 0], pipes[j, 0]] += y_in[j]
        matrix[pipes[j, 1], pipes[j, 1]] += y_out[j]
    gains, forced = np.linalg.inv(matrix), np.zeros(m)
    pairs, coupled = np.zeros((m * m, 2), np.int64), 0
    for a in range(m):
        for b in range(m):
            forced[a] += gains[a, b] * into[b]
            if abs(gains[a, b]) > INAUDIBLE * max(gains[a, a], gains[b, b]):
                pairs[coupled, 0], pairs[coupled, 1], coupled = a, b, coupled + 1
    start = 0
    while start < count and drive[start] == 0:
        start += 1
    for k in range(start, count):
        for j in range(n):
            at_outlet[j] = kept[j] * _earlier(down[j], k - delay[j])
            at_inlet[j] = kept[j] * _earlier(up[j], k - delay[j])
        if pipe >= 0:
            before, after, flow = place * delay[pipe], (1 - place) * delay[pipe], drive[k]
            if head > 0 and flow > 0:
                free = head + _earlier(down[pipe], k - max(before, 1.0))
                free += _earlier(up[pipe], k - max(after, 1.0))
                half = z[pipe] * flow * flow / (4 * head)
                flow = math.sqrt(half * half + flow * flow * max(free, 0.0) / head) - half
            scattered[k + 1] = -z[pipe] * flow / 2
            at_outlet[pipe] += _earlier(scattered, k - after)
            at_inlet[pipe] += _earlier(scattered, k - before)
        for a in range(m):
            inflow[a], p[a] = stored[a] * p[a], forced[a] * drive[k]
        for j in range(n):
            inflow[pipes[j, 0]] += 2 * y_in[j] * at_inlet[j]
            inflow[pipes[j, 1]] += 2 * y_out[j] * at_outlet[j]
        for i in range(coupled):
            p[pairs[i, 0]] += gains[pairs[i, 0], pairs[i, 1]] * inflow[pairs[i, 1]]
        for j in range(n):
            down[j, k + 1] = at_inlet[j] + z[j] * y_in[j] * (p[pipes[j, 0]] - 2 * at_inlet[j])
            up[j, k + 1] = at_outlet[j] + z[j] * y_out[j] * (p[pipes[j, 1]] - 2 * at_outlet[j])
        if k % steps == 0:
            for i in range(len(taps)):
                out[k // steps, i] = p[taps[i]]
    return out


def ramp(rows: int, steps: int, onset: float, opening: float) -> Floats:
    """From 0 to 1, with `steps` values a sample; `onset` and `opening` are in samples."""
    return ((np.arange(rows * steps) / steps - onset) / opening).clip(0, 1)
