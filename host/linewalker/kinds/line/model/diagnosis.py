"""Watches a line of any plumbing for leaks and blockages, and validates its sensors."""

import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.events import Event, span
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block, Floats, Quality
from linewalker.base.section import Section
from linewalker.base.units import STANDARD_K
from linewalker.kinds.line.model.dead_meters import DeadMeter
from linewalker.kinds.line.model.estimator import Estimator
from linewalker.kinds.line.model.faults import UNTESTED_DAYS_S, Faults
from linewalker.kinds.line.model.figures import Traces, line_picture
from linewalker.kinds.line.model.grid import Grid
from linewalker.kinds.line.model.inputs import Inputs, TickReader
from linewalker.kinds.line.model.outlook import Outlook, scope_words
from linewalker.kinds.line.model.reports import Reports
from linewalker.kinds.line.model.space import Space
from linewalker.kinds.line.model.start import is_upset
from linewalker.kinds.line.model.symptoms import Symptoms
from linewalker.kinds.line.site import AnyLineSite
from linewalker.network.hydraulics import density_law
from linewalker.network.volumes import Volumes
from linewalker.signals.ticks import COUNT, MEAN, Resampler, Ticks, tick_length_s

FIRST_TICKS, _FEWEST_TICKS = 24, 5  # from which the noise is first learned
_UPSET_TICKS = 96  # for which a start waits for a transient to pass
# Once the days are known, ticks are 2, 3 or 4 times as long if settling takes 24, 30 or 36.
_SLOW_TICKS, _LONGER = 6, 4
_TICKS_AT_ONCE = 256
_USUAL_PA = 5e6
_ABSURD = 1e10  # in SI
_LEAST_GAS_PA = 1e4
_CREDIBLE_MISMATCH = 0.3, 0.7  # of the flow: a liquid's, and a gas's, which packs
_logger = logging.getLogger(__name__)


def _pace_s(site: AnyLineSite, grid: Grid) -> tuple[float, float]:
    """The crossing and settling times of the longest stretch that a tick must follow."""
    volumes = Volumes(grid.network, site.channels)
    stretches = volumes.between_taps if grid.is_validated else volumes.network.groups
    # A pump or valve with no sensors beside it does not end a stretch.
    groups = [grid.links] if grid.drops else stretches(grid.links)
    sizes = [volumes.volume(links) for links in groups]
    return max((size.crossing_s, size.settling_s * (not grid.is_validated)) for size in sizes)


class LineDiagnosis:
    """`corrected` is given the rows again, with the model's value of each channel."""

    def __init__(
        self,
        site: AnyLineSite,
        baseline_s: float | None = None,
        corrected: Callable[[Block], None] | None = None,
    ) -> None:
        self._site, self._baseline_s, self._corrected = site, baseline_s, corrected
        self.grid, self._log = Grid(site), EventLog()
        grid, slope = self.grid, density_law(site.line.fluid, _USUAL_PA, STANDARD_K)[1]
        self._unwatchable = grid.shortfall(np.ones(len(grid.columns), bool))
        if not self._unwatchable:
            site.require_fluid()
        crossing_s, settling_s = _pace_s(site, grid)
        self.tick_s = tick_length_s(crossing_s, baseline_s)
        self.tick_s = min(self.tick_s, (baseline_s or math.inf) / FIRST_TICKS)
        longer = min(settling_s // (_SLOW_TICKS * self.tick_s) - 2, _LONGER)
        self._mature_tick_s = self.tick_s * longer
        self._columns = [*grid.columns, *grid.valves, *grid.densitometers]
        self._resampler = Resampler(self.tick_s, len(self._columns))
        self._waiting = Ticks.none(len(self._columns))  # the last, or the first few
        self._lacking, self._traces = np.zeros(len(grid.columns), bool), Traces(site, grid)
        each = zip(grid.names, np.eye(len(grid.names), dtype=bool), strict=True)
        self._needed = [name for name, lost in each if grid.shortfall(~lost)]
        impedance = slope**-0.5 / max(pipe.area_m2 for pipe in grid.pipes)
        meters = np.flatnonzero(grid.is_meter).tolist()
        self._meters = [DeadMeter(grid, j, impedance, self._log) for j in meters]
        self._healthy_s, self._is_calibrated = baseline_s or 0.0, False
        self.estimator: Estimator | None = None
        self.restarts, self.trouble = 0, ""
        self._failures = self._resting = 0  # in quick succession; and ticks until the next restart
        self._last_sound: Floats = np.empty(0)  # the state before the last failure
        self._rows: list[Block] = []  # that await their corrected values
        self._cover: Cover | None = None

    @property
    def events(self) -> list[Event]:
        return sorted(self._log.events, key=lambda event: event.start_s)

    def feed(self, block: Block) -> None:
        self._rows += [block] * bool(self._corrected and len(block))
        if self._unwatchable or not len(block):
            return
        readings = block.trusted()[:, self._columns]
        readings[np.abs(readings) > _ABSURD] = np.nan
        sensors = readings[:, : len(self.grid.columns)]
        if self._site.line.fluid.is_gas:
            sensors[self.grid.is_pressure & (sensors < _LEAST_GAS_PA)] = np.nan
        for meter in self._meters:
            meter.mask(block.t_s, sensors)
        young = int(block.t_s.searchsorted(UNTESTED_DAYS_S))
        if young:
            self._take(self._resampler.take(block.t_s[:young], readings[:young]))
        if young < len(block):
            if self._mature_tick_s > self._resampler.length_s:
                self._take(self._resampler.flush())
                self._resampler = Resampler(self._mature_tick_s, len(self._columns))
            self._take(self._resampler.take(block.t_s[young:], readings[young:]))
        if self.grid.is_validated and np.isnan(sensors[-1]).all():
            self._lacking, self._cover = np.isnan(sensors[-1]), None

    def finish(self) -> None:
        self._take(self._resampler.flush())
        if self.estimator and len(self._waiting):
            last, lacking = self._waiting, self._lacking
            self._take(Ticks(last.times + [self.estimator.tick_s, 0], last.channels))
            self._lacking, self._waiting = lacking, last[:0]
            try:
                if self._is_calibrated and self._faults.review(at_once=True):
                    self._reports.update(float(last.times[-1, 1]))
            except ArithmeticError as error:
                _logger.warning("The line's model could not judge the last rows: %s", error)
        self._correct(math.inf)

    def _take(self, ticks: Ticks) -> None:
        if not len(ticks):
            return
        sensors = ticks.channels[:, : len(self.grid.columns)]
        is_strict = self.grid.is_validated  # so that no earlier reading stands in
        lacking = sensors[..., COUNT] == 0 if is_strict else np.isnan(sensors[..., MEAN])
        self._lacking, self._cover, enough = lacking[-1], None, np.ones(len(ticks), bool)
        for pattern in np.unique(lacking[lacking.any(axis=1)], axis=0) if lacking.any() else ():
            enough[(lacking == pattern).all(axis=1)] = not self.grid.shortfall(~pattern)
        self._waiting += Ticks(ticks.times[enough], ticks.channels[enough])
        while not self.estimator and (count := self._first_count()):
            self._begin(count)
        while self.estimator and len(self._waiting) > 1:
            inputs = self._reader.read(self._waiting[: _TICKS_AT_ONCE + 1])
            self._waiting = self._waiting[len(inputs.t_s) :]
            for k in range(len(inputs.t_s)):
                self._tick(self.estimator, inputs, k)
            self._traces.flush(self.estimator)
            self._correct(inputs.t_s[-1])

    def _first_count(self) -> int:
        """How many of the waiting ticks it begins from, once there are enough."""
        healthy = int(np.searchsorted(self._waiting.times[:, 1], self._baseline_s or math.inf)) + 1
        healthy = healthy if healthy <= len(self._waiting) else FIRST_TICKS
        count = int(np.clip(healthy, _FEWEST_TICKS, FIRST_TICKS))
        return count * (count <= len(self._waiting))

    def _begin(self, count: int) -> None:
        first = self._waiting[:count]
        means = np.ma.masked_invalid(first.channels[:, : len(self.grid.columns), MEAN])
        latest_s = min((self._baseline_s or math.inf) / 2, _UPSET_TICKS * self.tick_s)
        if first.times[0, 0] < latest_s and is_upset(self.grid, means):
            self._waiting = self._waiting[1:]
            return
        try:
            levels = np.ma.median(means, axis=0).filled(np.nan)
            space = Space(self._site, self.grid, levels, self._baseline_s not in (None, math.inf))
            symptoms = Symptoms(self.grid.names, self._log, self._healthy_s)
            self._reader = TickReader(space, first, symptoms if self.grid.is_validated else None)
            self.estimator = Estimator(space, self._reader.first_levels)
        except ValueError as error:  # such as pressures at which the fluid is no gas
            self.trouble, self._waiting = str(error), self._waiting[count:]
            return
        self._faults = Faults(self.estimator)
        self._reports = Reports(self.estimator, self._faults, self._log)
        self.trouble = ""
        learned = _FEWEST_TICKS - 1 if self.grid.is_validated else count - 1
        if not space.is_exact:
            learned_s = first.times[learned - (self._baseline_s is not None), 0]
            self._healthy_s = max(self._healthy_s, learned_s)

    def _tick(self, estimator: Estimator, inputs: Inputs, k: int) -> None:
        faults, t_s = self._faults, inputs.t_s[k]
        if not self._is_calibrated and t_s >= self._healthy_s:
            faults.settle(everything=True)  # whatever began in the baseline is how the line is
            estimator.bank.forget()
            estimator.normal_losses = estimator.filter.x[estimator.space.leaks].copy()
            self._is_calibrated = True
        if self._resting:
            self._resting -= 1
            if not self._resting:
                estimator.restart(self._last_sound, inputs.seen.value[k])
            return
        before = estimator.filter.x
        try:
            estimator.take(inputs, k, faults.walks())
            has_news = faults.review()
            estimator.judge_fit()
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            _logger.info("The line's model starts again at %.0f s: %s", t_s, error)
            self.restarts, self.trouble = self.restarts + 1, str(error)
            faults.keep_as_they_are()
            # Readings that no line gives would otherwise cost a new fit at every tick.
            self._failures = self._failures + 1 if estimator.bank.ticks.max() < FIRST_TICKS else 0
            self._last_sound, estimator.typical = np.nan_to_num(before), None
            self._resting = min(4 ** max(self._failures - 1, 0) - 1, FIRST_TICKS)
            if not self._resting:
                estimator.restart(self._last_sound, estimator.seen.value)
            return
        if has_news:
            if self._is_calibrated:
                self._reports.update(inputs.known_s[k])
            faults.settle()
        self._traces.add(estimator, faults.open)

    def _correct(self, until_s: float) -> None:
        if not (self._corrected and self._rows):
            return
        rows, rest = Block.join(self._rows).split(until_s)
        self._rows = [rest]
        if not len(rows):
            return
        values: Floats = rows.trusted()
        quality, columns = rows.quality.copy(), self.grid.columns
        values[:, columns], faulty = self._traces.estimates(rows.t_s)
        good = quality[:, columns] == Quality.GOOD
        quality[:, columns] = np.where(faulty & good, Quality.OUT_OF_RANGE, quality[:, columns])
        self._corrected(Block(rows.t_s, values, quality))

    def cover(self) -> Cover:
        # It takes some milliseconds, and a monitor asks more often than ticks come.
        self._cover = self._cover or self._present_cover()
        return self._cover

    def _present_cover(self) -> Cover:
        grid, estimator = self.grid, self.estimator
        figures: dict[str, Any] = {"smallest_leak_kg_s": None}
        if self._unwatchable:
            return Cover.blinded(self._unwatchable, figures)
        figures |= {"needed_channels": self._needed, "unused_channels": grid.unused}
        lacking = ", ".join(np.array(grid.names)[self._lacking])
        if grid.shortfall(~self._lacking):
            return Cover.blinded(f"no usable reading of {lacking}", figures)
        if self.trouble and not (estimator and estimator.typical):
            return Cover.blinded(f"the model has failed: {self.trouble}", figures)
        if not (estimator and estimator.typical and self._is_calibrated):
            return Cover.blinded("still calibrating", figures | {"calibrating": True})
        outlook, remarks = Outlook(estimator), scope_words(self._site, grid)
        figures |= outlook.figures
        remarks += outlook.gaps() + [f"There is no usable reading of {lacking} now."] * bool(
            lacking
        )
        if self._baseline_s is None and not estimator.space.is_exact:
            remarks.append(
                f"With no baseline, the first {span(round(self._healthy_s))} were taken as "
                "healthy, so a leak that was there from the start is not seen."
            )
        if self._reports.ended_loss:
            remarks.append(
                f"A loss that was there in calibration has ended, {self._reports.ended_loss}."
            )
        if self.restarts:
            remarks.append(f"The model was restarted {self.restarts} times: {self.trouble}.")
        if self._meters_disagree(estimator):
            remarks.append("Check their units and directions, and whether the line was leaking.")
            figures["smallest_leak_kg_s"] = None
            return Cover.blinded(
                "the meters disagreed too much in calibration", figures, " ".join(remarks)
            )
        if not outlook.limits.sudden_kg_s:
            return Cover.blinded(
                "the usable sensors cannot show a leak as the line is now",
                figures,
                " ".join(remarks),
            )
        return Cover(
            " ".join(
                [outlook.sudden_words(), outlook.budget.words(estimator.space.flow), *remarks]
            ),
            False,
            figures,
        )

    def _meters_disagree(self, estimator: Estimator) -> bool:
        """Whether they did at the start and still do, by more than any calibration should hide."""
        space, grid = estimator.space, self.grid
        rows = grid.rows[grid.is_meter, -grid.supply.shape[1] :]
        signs, *_ = np.linalg.lstsq(rows.T, grid.supply.sum(axis=0))
        if not np.allclose(signs @ rows, grid.supply.sum(axis=0)):
            return False
        flows = np.array([self._reader.first_levels, estimator.seen.level])[:, grid.is_meter]
        return bool(np.abs(flows @ signs).min() > _CREDIBLE_MISMATCH[space.is_gas] * space.flow)

    def sections(self) -> list[Section]:
        if not self.estimator:
            return []
        return [*line_picture(self._site, self.events), *self._traces.sections(self.events)]
