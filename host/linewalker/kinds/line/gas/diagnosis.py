"""Validates a gas line's sensors and watches it for leaks, with one filter for both."""

from collections.abc import Callable

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block, Quality
from linewalker.base.section import Section
from linewalker.kinds.line.gas import figures
from linewalker.kinds.line.gas.cover import gas_cover
from linewalker.kinds.line.gas.instruments import GasInstruments, is_calibrated
from linewalker.kinds.line.gas.noise import assumed_noise
from linewalker.kinds.line.gas.space import StateSpace
from linewalker.kinds.line.gas.steady import nominal_model
from linewalker.kinds.line.gas.validator import Validator
from linewalker.kinds.line.site import LineSite
from linewalker.report.trace import Trace
from linewalker.signals.noise import learn_noise, learn_step

_NOISE_ROWS, _MOST_BASELINE_ROWS = 120, 2000
_UNDERSTATED = 1.5  # noise in a baseline that is this many times the site's replaces it


class GasDiagnosis:
    def __init__(
        self,
        site: LineSite,
        baseline_s: float | None = None,
        corrected: Callable[[Block], None] | None = None,
    ) -> None:
        if not site.channels:
            raise site.refusal("channel", "a gas line needs at least one sensor")
        self._site, self._baseline_s, self._corrected = site, baseline_s, corrected
        model, self._nominal = nominal_model(site, site.line.validation.nodes)
        self._space = StateSpace(model, baseline_s is not None or is_calibrated(site))
        self._log = EventLog()
        self.validator: Validator | None = None
        self._cover: Cover | None = None
        self._latest_s = 0.0
        self._held: list[Block] = []
        self._learns = baseline_s is not None or any(s.noise is None for s in site.scales)
        # For each sensor: its reading, its estimate, its error in deviations, whether replaced.
        self._trace = Trace(4 * len(site.channels))

    @property
    def events(self) -> list[Event]:
        # A sensor's is dated by when it was set aside, some rows before it is confirmed.
        return sorted(self._log.events, key=lambda event: event.start_s)

    def feed(self, block: Block) -> None:
        if self.validator:
            self._validate(block)
        elif len(block):
            self._held.append(block)
            rows = sum(map(len, self._held))
            in_baseline = block.t_s[-1] < (self._baseline_s or 0) and rows < _MOST_BASELINE_ROWS
            if not self._learns or (rows >= _NOISE_ROWS and not in_baseline):
                self._start()

    def finish(self) -> None:
        if self._held:
            self._start()
        if self.validator:
            self.validator.sensors.finish()

    def _start(self) -> None:
        held, self._held = Block.join(self._held), []
        noise = assumed_noise(self._space, self._nominal)
        steps = np.zeros(len(noise))
        if self._learns:
            rows = min(len(held.split(self._baseline_s or 0)[0]), _MOST_BASELINE_ROWS)
            for i, readings in enumerate(held[: max(rows, _NOISE_ROWS)].trusted().T):
                learned, given = learn_noise(readings), self._site.scales[i].noise
                steps[i] = learn_step(readings)
                declared = learn_noise(readings[:rows]) or 0
                if learned and not given:
                    noise[i] = learned
                elif declared > _UNDERSTATED * noise[i]:
                    noise[i] = declared
        instruments = GasInstruments(self._space, noise, steps)
        self.validator = Validator(self._space, self._nominal, instruments, self._log)
        self._validate(held)

    def _validate(self, block: Block) -> None:
        assert self.validator
        if len(block):
            self._cover, self._latest_s = None, float(block.t_s[-1])
        readings, quality = block.trusted(), block.quality.copy()
        estimates, errors = np.full((2, *readings.shape), np.nan)
        for k, t_s in enumerate(block.t_s.tolist()):
            row, left_out = self.validator.take(t_s, readings[k], t_s < (self._baseline_s or 0))
            quality[k, left_out & (quality[k] == Quality.GOOD)] = Quality.OUT_OF_RANGE
            if row:
                estimates[k] = row.estimates
                errors[k] = (readings[k] - row.estimates) / np.sqrt(row.noise + row.spread)
                errors[k] = np.where(left_out, errors[k], row.t)
        replaced = quality != Quality.GOOD
        self._trace.add(block.t_s, np.hstack([block.values, estimates, errors, replaced]))
        if self._corrected and len(block):
            self._corrected(Block(block.t_s, estimates, quality))

    def cover(self) -> Cover:
        if self.validator and self.validator.tracker:
            in_baseline = self._latest_s < (self._baseline_s or 0)
            # It takes some milliseconds, and a monitor asks more often than rows come.
            self._cover = self._cover or gas_cover(self.validator, self._baseline_s, in_baseline)
            return self._cover
        if self._held and np.isfinite(self._held[-1].trusted()[-1]).all():
            return Cover.blinded("still learning the sensors' noise", {"calibrating": True})
        trouble = self.validator.trouble if self.validator else ""
        more = f"The model last failed because {trouble}." * bool(trouble)
        return Cover.blinded("too few usable readings to know the line's state", more=more)

    def sections(self) -> list[Section]:
        return figures.sections(self._space, self._trace, self.events) if self.validator else []
