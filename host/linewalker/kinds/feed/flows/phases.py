"""Whether a circuit is shut, starting, running, stopping or run dry; and its sensors' zeros."""

from enum import StrEnum

import numpy as np

from linewalker.base.samples import Floats
from linewalker.base.units import ATMOSPHERE_PA
from linewalker.kinds.feed.drops import LEAST_DROP, WORST_ZERO
from linewalker.kinds.feed.flows.circuits import Circuit
from linewalker.signals.noise import OUTLIER_SDS, tick_noise

SETTLE_S, LONGEST_START_S = 0.3, 3.0
DRAWN = 0.015  # of its pressure, by which a supply has plainly fallen
MEAN_S, HOLD_S = 0.08, 0.14  # of a mean that stands for the present, and between two such
_SHUT_OPENING = 0.05
_WORST_ZERO_PA = 4e5  # however large the whole drop
ZERO_SHIFT = 0.03  # of the span, by which a run may move a zero; an injector drops more
_STOPPED, _TRICKLE = 0.05, 0.3  # of a run's drive: no flow, and what a moved zero may leave
PURGE = 0.4  # of the line's pressure in a run, or of the supply's, that a purge may hold
FOLLOWS = 0.4  # the least share of a change in its flow that a burning chamber shows
BURNING = 0.1  # of the span, above which a chamber's pressure follows the flow
_LEAST_SPAN_PA = 0.2e5
_LEAST_FRICTION = 0.3  # of a pipe's usual drop
_MOVE = 0.02  # of a valve's travel
# A run has settled once its drops' shares, and its chamber, keep within these over the window.
_STEADY_FLOW, _STEADY_CHAMBER = 0.05, 0.08


class Phase(StrEnum):
    """Of several circuits' phases, the first here is the stand's."""

    STARTING = "starting"
    STOPPING = "stopping"
    RUNNING = "running"
    DRY = "run dry"
    SHUT = "shut"
    UNKNOWN = "unknown"


class Gauge:
    """Reads a circuit's state from rows of readings, from which `zeros` have been taken."""

    def __init__(self, circuit: Circuit, has_zeros: bool = False) -> None:
        self.circuit, paths = circuit, circuit.paths
        # A drop across a valve shows no flow, as a shut valve has the greatest.
        fixed = [path for path in paths if not circuit.kinds(path) & {"valve", "pump"}]
        self._fixed = [path for path in fixed if "restriction" in circuit.kinds(path)] or fixed
        self._friction_pa = sum(circuit.friction_pa[list(path.links)].sum() for path in self._fixed)
        self._only_pipes = all(circuit.kinds(path) == {"pipe"} for path in self._fixed)
        upstream = [path for path in paths if path.end not in circuit.sinks]
        self._upstream = [path for path in upstream if circuit.kinds(path) != {"pipe"}]
        last = [circuit.kinds(path) for path in self._fixed if path.end in circuit.sinks]
        self._least_share = ZERO_SHIFT * any("restriction" in kinds for kinds in last)
        self.has_zeros = has_zeros
        self.running: Floats | None = None  # the readings when it last ran
        self.rest_pa = ATMOSPHERE_PA  # the lowest reading when it was last shut

    def drive_pa(self, rows: Floats) -> Floats:
        """A pressure that grows with the flow, and is nothing without it."""
        circuit = self.circuit
        if self._fixed:
            return np.sum([circuit.drop(rows, path) for path in self._fixed], axis=0)
        chambers = rows[..., circuit.chambers]
        return chambers.max(axis=-1) - ATMOSPHERE_PA if circuit.chambers else circuit.span(rows)

    def doubt_pa(self, row: Floats) -> float:
        """How large a drop may be only the sensors' zeros."""
        span = float(self.circuit.span(row))
        return LEAST_DROP * span if self.has_zeros else min(_WORST_ZERO_PA, WORST_ZERO * span)

    def is_flowing(self, row: Floats) -> bool:
        circuit, span = self.circuit, float(self.circuit.span(row))
        least = max(self.doubt_pa(row), self._least_share * span) * max(len(self._fixed), 1)
        if self._only_pipes and self._friction_pa:
            least = min(least, _LEAST_FRICTION * self._friction_pa)
        # A capped line has the whole drop at its end, and none on the way there.
        fed = [circuit.drop(row, path) for path in self._upstream]
        is_fed = not fed or np.abs(fed).max() > LEAST_DROP * span
        is_over = self.running is not None and self.has_fallen(row, self.running)
        return bool(span > _LEAST_SPAN_PA and self.drive_pa(row) > least and is_fed and not is_over)

    def has_stopped(self, row: Floats, running: Floats, is_flowing: bool) -> bool:
        return bool(self.drive_pa(row) < (_STOPPED if is_flowing else 1) * self.drive_pa(running))

    def has_fallen(self, row: Floats, running: Floats) -> bool:
        """To no more than a purge, or a zero that the run has moved, may leave."""
        is_trickle = self.drive_pa(row) < _TRICKLE * self.drive_pa(running)
        return bool(is_trickle or self._line_pa(row) < PURGE * self._line_pa(running))

    def is_purged(self, row: Floats) -> bool:
        supply_pa = max(float(self.circuit.pressure(row, j)) for j in self.circuit.sources)
        return self._line_pa(row) < PURGE * (supply_pa - ATMOSPHERE_PA)

    def _line_pa(self, row: Floats) -> float:
        return float(max(row[self.circuit.inner_columns], default=np.inf)) - ATMOSPHERE_PA

    def chamber_pa(self, row: Floats) -> float:
        """Over the air's, if it is measured and under pressure; or else 0."""
        gauge_pa = max(row[self.circuit.chambers], default=0.0) - ATMOSPHERE_PA
        return float(gauge_pa * (gauge_pa > BURNING * self.circuit.span(row)))

    def may_have_opened(self, before: Floats, row: Floats) -> bool:
        """Whether a valve's second stage, or an ignition, may be what has lifted the line."""
        if chamber_pa := self.chamber_pa(before):
            return self.chamber_pa(row) > (1 + _STEADY_CHAMBER) * chamber_pa
        stated = [self.circuit.network.stated_pa.get(j, 0) for j in self.circuit.sinks]
        return not self.circuit.knows_every_valve or max(stated) > 2 * ATMOSPHERE_PA

    def is_draining(self, earlier: Floats, row: Floats) -> bool:
        """Whether the line is still losing its pressure."""
        return 0 < self._line_pa(row) < (1 - _STEADY_FLOW) * self._line_pa(earlier)

    def openings(self, rows: Floats) -> Floats:
        """As shares of their travel. A demand counts as a share of its usual flow."""
        (usual, _), circuit = self.circuit.usual, self.circuit
        scales = [usual[i] if c in circuit.demands else 1 for i, c in circuit.openings.items()]
        return rows[..., list(circuit.openings.values())] / scales

    def is_commanded_shut(self, row: Floats) -> bool:
        """Whether every way from a source to a sink has a valve that is said to be shut."""
        links, reached = self.circuit.network.links, set(self.circuit.sources)
        shut = dict(zip(self.circuit.openings, self.openings(row) < _SHUT_OPENING, strict=True))
        for i in self.circuit.links:
            reached |= {links[i].end} if links[i].start in reached and not shut.get(i) else set()
        return not reached & set(self.circuit.sinks)

    def is_moving(self, rows: Floats) -> bool:
        return bool(self.circuit.openings and np.ptp(self.openings(rows), axis=0).max() > _MOVE)

    def is_steady(self, rows: Floats) -> bool:
        """Whether the thirds of these rows agree in how the drop is shared out."""
        circuit, thirds = self.circuit, rows[len(rows) % 3 :].reshape(3, -1, rows.shape[1])
        span = circuit.span(thirds).clip(1.0)
        levels = [(_STEADY_FLOW, circuit.drop(thirds, path) / span) for path in circuit.paths]
        levels += [(_STEADY_CHAMBER, thirds[..., column] / span) for column in circuit.chambers]
        for within, shares in levels:
            noise = tick_noise(shares.reshape(-1, 1), 1)[0] / shares.shape[1] ** 0.5
            allowed = within * max(abs(shares.mean()), WORST_ZERO) + OUTLIER_SDS * noise
            if np.ptp(shares.mean(axis=1)) > allowed:
                return False
        return not self.is_moving(rows)

    def zeros(self, rows: Floats) -> Floats | None:
        """From a shut circuit at rest: a tap stands at the air's, the tank's or a receiver's."""
        circuit, row = self.circuit, rows.mean(axis=0)
        span, columns = max(float(circuit.span(row)), _LEAST_SPAN_PA), circuit.pressures
        early, late = (half[:, columns].mean(axis=0) for half in np.array_split(rows, 2))
        noise = tick_noise(rows[:, columns], 1) * 2 / len(rows) ** 0.5
        if (np.abs(late - early) > LEAST_DROP / 2 * span + 2 * noise).any():
            return None
        worst = min(_WORST_ZERO_PA, max(WORST_ZERO * span, _LEAST_SPAN_PA))
        ends = [float(circuit.pressure(row, j)) for j in circuit.ends]
        levels = np.array([ATMOSPHERE_PA, *(p for p in ends if p > ATMOSPHERE_PA + worst)])
        errors = np.zeros(len(row))
        errors[columns] = [min(row[c] - levels, key=abs) for c in columns]
        if np.abs(errors).max() > worst:
            return None
        self.rest_pa = (row - errors)[columns].min()
        return errors
