"""Watches a line of any plumbing for leaks and blockages, and validates its sensors."""

import logging
import math
from collections.abc import Callable

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block, Floats, Quality
from linewalker.base.section import Section
from linewalker.estimation.glr import ONSETS
from linewalker.kinds.line.model.estimator import Estimator
from linewalker.kinds.line.model.faults import Faults
from linewalker.kinds.line.model.figures import Record
from linewalker.kinds.line.model.grid import Grid
from linewalker.kinds.line.model.hypotheses import SENSOR
from linewalker.kinds.line.model.limit import line_cover
from linewalker.kinds.line.model.reports import Reports
from linewalker.kinds.line.model.space import Space
from linewalker.kinds.line.site import AnyLineSite
from linewalker.network.hydraulics import density_law
from linewalker.signals.ticks import MEAN, Resampler, Ticks, tick_length_s

FIRST_TICKS, _FEWEST_TICKS = 24, 5  # from which the noise is first learned
_USUAL_PA, _USUAL_K = 5e6, 288.0
_ABSURD = 1e10  # in SI
_LEAST_GAS_PA = 1e4
_logger = logging.getLogger(__name__)


def shortfall(grid: Grid, present: np.ndarray) -> str:
    """Why these sensors cannot check each other, if they cannot."""
    if not (present & ~grid.is_meter).any():
        return "the model needs a pressure sensor on a pipe"
    if present.sum() + len(grid.drops) <= grid.supply.shape[1] or present.sum() < 3:
        return "there are too few pressure sensors and meters for one to check another"
    return ""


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
        grid, slope = self.grid, density_law(site.line.fluid, _USUAL_PA, _USUAL_K)[1]
        self.tick_s = tick_length_s(grid.apart_m.max() * math.sqrt(slope), baseline_s)
        self.tick_s = min(self.tick_s, (baseline_s or math.inf) / FIRST_TICKS)
        self._columns = [*grid.columns, *grid.valves]
        self._resampler = Resampler(self.tick_s, len(self._columns))
        self._waiting = Ticks.none(len(self._columns))  # the last, or the first few
        self._lacking, self._record = np.zeros(len(grid.columns), bool), Record(site, grid)
        self._healthy_s, self._is_calibrated = baseline_s or 0.0, False
        self.estimator: Estimator | None = None
        self.restarts, self._trouble = 0, ""
        self._rows: list[Block] = []  # that await their corrected values
        self._cover: Cover | None = None

    @property
    def events(self) -> list[Event]:
        return self._log.events

    def feed(self, block: Block) -> None:
        if not len(block):
            return
        self._rows += [block] * bool(self._corrected)
        readings = block.trusted()[:, self._columns]
        readings[np.abs(readings) > _ABSURD] = np.nan
        if self._site.line.fluid.is_gas:
            pressures = np.flatnonzero(~self.grid.is_meter)
            readings[:, pressures] = np.where(
                readings[:, pressures] > _LEAST_GAS_PA, readings[:, pressures], np.nan
            )
        self._take(self._resampler.take(block.t_s, readings) if self._columns else self._waiting)

    def finish(self) -> None:
        self._take(self._resampler.flush())
        if self.estimator:
            last = self._waiting
            self._take(Ticks(last.times + [self.estimator.tick_s, 0], last.channels))
            if self._is_calibrated and self._faults.review(at_once=True):
                self._reports.update(float(last.times[-1, 1]))
        self._correct(math.inf)

    def _take(self, ticks: Ticks) -> None:
        sensors = len(self.grid.columns)
        for k in range(len(ticks)):
            self._lacking, self._cover = np.isnan(ticks.channels[k, :sensors, MEAN]), None
            if shortfall(self.grid, ~self._lacking):
                continue
            self._waiting = waiting = self._waiting + ticks[k : k + 1]
            due = waiting.times[-1, 1] >= (self._baseline_s or math.inf)
            if not self.estimator and len(waiting) >= (_FEWEST_TICKS if due else FIRST_TICKS):
                self._try_to_begin()
            if self.estimator:
                for i in range(len(waiting) - 1):
                    self._tick(self.estimator, waiting[i : i + 2])
                self._waiting = waiting[-1:]
        self._record.flush()
        self._correct(self.estimator.t_s if self.estimator else -math.inf)

    def _try_to_begin(self) -> None:
        try:
            self._begin()
        except ValueError as error:  # such as pressures at which the fluid is no gas
            self._trouble, self._waiting = str(error), self._waiting[:0]

    def _begin(self) -> None:
        first = self._waiting.channels[:, : len(self.grid.columns)]
        times, means = self._waiting.times[:, 0], np.ma.masked_invalid(first[..., MEAN])
        space = Space(self._site, self.grid, np.ma.median(means, axis=0).filled(np.nan))
        self.estimator = Estimator(space, first, times[0], float(np.median(np.diff(times))))
        self._faults = Faults(self.estimator)
        self._reports = Reports(self.estimator, self._faults, self._log)
        self._trouble = ""
        self._healthy_s = max(self._healthy_s, times[-1] if self._baseline_s is None else times[-2])

    def _tick(self, estimator: Estimator, pair: Ticks) -> None:
        """Filter the first of these ticks, which is judged beside the second."""
        sensors, faults = len(self.grid.columns), self._faults
        t_s, known_s = float(pair.times[0, 0]), float(pair.times[1, 1])
        following, openings = pair.channels[1, :sensors], pair.channels[0, sensors:, MEAN]
        if t_s >= self._healthy_s and not self._is_calibrated:
            self._end_calibration(estimator)
        before = estimator.filter.x
        try:
            estimator.take(t_s, following, openings, faults.walks())
            has_news = faults.review()
            estimator.judge_fit()
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            _logger.info("The line's model starts again at %.0f s: %s", t_s, error)
            self.restarts, self._trouble = self.restarts + 1, str(error)
            faults.keep_as_they_are()
            estimator.restart(np.nan_to_num(before), following)
            return
        if has_news:
            if self._is_calibrated:
                self._reports.update(known_s)
            faults.settle()
        self._record.add(estimator, [f for f in faults.open if f.kind == SENSOR and f.event])

    def _end_calibration(self, estimator: Estimator) -> None:
        """Whatever began in the baseline is how the line is."""
        self._faults.settle(everything=True)
        for fault in list(self._faults.open):
            self._faults.close(fault)
        for onset in range(ONSETS):
            estimator.bank.forget(onset)
        self._is_calibrated = True

    def _correct(self, until_s: float) -> None:
        if not (self._corrected and self._rows):
            return
        rows, rest = Block.join(self._rows).split(until_s)
        self._rows = [rest]
        if not len(rows):
            return
        values: Floats = rows.trusted()
        quality, columns = rows.quality.copy(), self.grid.columns
        values[:, columns], faulty = self._record.estimates(rows.t_s)
        good = quality[:, columns] == Quality.GOOD
        quality[:, columns] = np.where(faulty & good, Quality.OUT_OF_RANGE, quality[:, columns])
        self._corrected(Block(rows.t_s, values, quality))

    def cover(self) -> Cover:
        grid = self.grid
        if why := shortfall(grid, np.ones(len(grid.columns), bool)):
            return Cover.blinded(why, {"smallest_leak_kg_s": None})
        lacking = ", ".join(np.array(grid.names)[self._lacking])
        each = zip(grid.names, np.eye(len(grid.names), dtype=bool), strict=True)
        figures = {
            "smallest_leak_kg_s": None,
            "needed_channels": [name for name, lost in each if shortfall(grid, ~lost)],
        }
        if shortfall(grid, ~self._lacking):
            return Cover.blinded(f"no usable reading of {lacking}", figures)
        estimator = self.estimator
        if self._trouble and not (estimator and estimator.gain):
            return Cover.blinded(f"the model has failed: {self._trouble}", figures)
        if not (estimator and estimator.gain and self._is_calibrated):
            return Cover.blinded("still calibrating", figures | {"calibrating": True})
        remarks = [f"There is no usable reading of {lacking} now."] * bool(lacking)
        if self._baseline_s is None:
            remarks.append("With no baseline, a leak that was there from the start is not seen.")
        if self._reports.ended_loss:
            where = self._reports.ended_loss
            remarks.append(f"A loss that was taken as normal has ended, most likely in {where}.")
        if self.restarts:
            remarks.append(f"The model has started again {self.restarts} times: {self._trouble}.")
        # It takes some milliseconds, and a monitor asks more often than ticks come.
        self._cover = self._cover or line_cover(estimator, figures, remarks)
        return self._cover

    def sections(self) -> list[Section]:
        return self._record.sections(self.events) if self.estimator else []
