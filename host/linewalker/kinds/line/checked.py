"""A line's model, its pressure waves and its plain checks as one diagnosis, behind one screen.

A rupture and a loss while shut in are raised at once, and stand whatever the model makes of them.
An imbalance waits a little for a model that can see, and yields to a named cause. A wave's leak is
raised at once, and withdrawn if the model would surely have found it.
"""

import math
from dataclasses import dataclass, replace

from linewalker.base.diagnosis import Cover, Diagnosis
from linewalker.base.durations import DAY_S
from linewalker.base.events import Event, span
from linewalker.base.history import History
from linewalker.base.lifecycle import EventLog, standing
from linewalker.base.samples import Block
from linewalker.base.section import Section
from linewalker.kinds.line.joining import is_firm, one_event, same_leak
from linewalker.kinds.line.plain.checks import PlainChecks
from linewalker.kinds.line.plain.loss import BATCH
from linewalker.kinds.line.site import AnyLineSite
from linewalker.kinds.line.waves.diagnosis import WaveDiagnosis
from linewalker.kinds.line.waves.figures import arrival_sections
from linewalker.screening.diagnosis import Screened
from linewalker.tracking.cover import best_cover
from linewalker.tracking.tracker import Tracker, end_s

_PATIENCE_SETTLINGS = 8  # in which the model tells a meter's error from a leak
_LEAST_PATIENCE_S = 120.0
_SENSOR_PATIENCES = 20  # in which it takes back what it made of a meter while the line was slack
_HASTE = 4  # times sooner, for a large imbalance
_SURE = 2.0  # the model finds a leak of so many times its limit, in so many of its windows


@dataclass
class _Hearing:
    """A report is next weighed against the model at `due_s`."""

    due_s: float
    shown: Event | None = None  # for a plain check's report, once it has been let through
    able_s: float = math.inf  # from which the model has been able to see a wave's leak


class CheckedLine(Screened):
    """`inner` is the model."""

    def __init__(self, site: AnyLineSite, model: Diagnosis, baseline_s: float | None) -> None:
        super().__init__(site, model, Tracker(same_leak, one_event))
        self.plain, self._heard, self._shown = PlainChecks(site, baseline_s), EventLog(), EventLog()
        self._waves = WaveDiagnosis(site, baseline_s, self._heard)
        self._has_meters = sum(channel.measures == "flow" for channel in site.channels) > 1
        self._patience_s = max(_PATIENCE_SETTLINGS * self.plain.settling_s, _LEAST_PATIENCE_S)
        self._hearings: dict[Event, _Hearing] = {}
        self._repeats: dict[Event, bool] = {}
        self._passed: set[Event] = set()

    def feed(self, block: Block) -> None:
        if not len(block):
            return
        self._tracker.end_closed()
        block = self.screen.mark(block)
        self.plain.feed(block)
        self._waves.feed(block)
        while len(block):
            # The model is brought to each hearing, however the rows are cut into blocks.
            hearings = self._list_hearings().items()
            due = [(h.due_s, r) for r, h in hearings if h.due_s <= min(block.t_s[-1], end_s(r))]
            due_s = min((at_s for at_s, _ in due), default=block.t_s[-1])
            rows = int(block.t_s.searchsorted(due_s)) + 1
            self.inner.feed(block[:rows])
            now_s, block = float(block.t_s[rows - 1]), block[rows:]
            for report in [r for at_s, r in due if at_s <= now_s]:
                (self._hear_wave if report in self._heard.events else self._hear)(report, now_s)
            self._gather(now_s if len(block) else math.inf)

    def take_history(self, history: History) -> None:
        self._tracker.end_closed()
        self._waves.take_history(history)
        self._gather()

    def finish(self) -> None:
        self._waves.finish()
        super().finish()
        for own in self.plain.methods:
            for report in own:
                if report.is_open and not self._hearings[report].shown:
                    self._hear(report, max(self.plain.now_s, report.start_s + 1e-6))
        self._gather()

    def _list_hearings(self) -> dict[Event, _Hearing]:
        reports = [report for own in (self._heard.events, *self.plain.methods) for report in own]
        self._hearings = {r: self._hearings.get(r) or _Hearing(r.start_s) for r in reports}
        return self._hearings

    def _hear(self, report: Event, now_s: float) -> None:
        hearing, cover = self._hearings[report], self.inner.cover()
        patience_s = self._patience_s / (_HASTE if report.evidence.get("is_large") else 1)
        hearing.due_s = now_s + max(patience_s, report.evidence.get("window_s", 0.0))
        found = [event for event in self._credible(self.inner.events, now_s) if event.is_open]
        blamed = (e.channel for e in found if e.fault != "dropout")
        causes = [f"a fault of {name}" for name in blamed if name in report.evidence["channels"]]
        causes += [BATCH] * (BATCH in report.could_also_be and not cover.blind)
        is_leak = any(event.kind == "leak" for event in found)
        waits = report.evidence["found_by"] == "the balance" and not is_firm(report)
        waits &= not report.evidence.get("both_meters")
        if causes and not is_leak and not is_firm(report):
            if hearing.shown:
                self._shown.withdraw(hearing.shown, now_s, f"{causes[0]} explains it.")
                hearing.shown = None
        elif not hearing.shown and (cover.blind or is_leak or now_s > report.start_s or not waits):
            hearing.shown = self._shown.add_like(replace(report, start_s=now_s))

    def _hear_wave(self, wave: Event, now_s: float) -> None:
        hearing, cover = self._hearings[wave], self.inner.cover()
        limit_kg_s, window_s = cover.limit.poorest_kg_s, cover.figures.get("window_s")
        # A model that is blind for a time may take the leak for the line's usual state.
        is_able = self._has_meters and not cover.blind and now_s < wave.start_s + DAY_S
        if not (is_able and limit_kg_s and window_s):
            hearing.due_s = math.inf
            return
        hearing.due_s, hearing.able_s = now_s + window_s / 2, min(hearing.able_s, now_s)
        leaks = [e for e in standing([*self.inner.events, *self._shown.events]) if e.kind == "leak"]
        least_kg_s = (wave.rate_kg_s or 0.0) - 2 * wave.evidence["rate_sd_kg_s"]
        if least_kg_s < _SURE * limit_kg_s or any(end_s(leak) > wave.start_s for leak in leaks):
            hearing.able_s = math.inf
        elif now_s >= hearing.able_s + _SURE * window_s:
            why = f"the flow meters showed no such loss in {span(now_s - hearing.able_s)}."
            self._heard.withdraw(wave, now_s, why)

    def _gather(self, until_s: float = math.inf) -> None:
        """The other methods may be ahead of the model, which has come as far as `until_s`."""
        now_s = min(until_s, self.plain.now_s)
        heard = [wave for wave in self._heard.events if wave.start_s <= until_s]
        methods = [self.screen.events]
        methods += [self._credible(own, now_s) for own in (heard, self.inner.events)]
        for own in self.plain.methods:
            shown = [(r, event) for r in own if (event := self._hearings[r].shown)]
            for report, event in shown:
                if event.end_s is not None and report.evidence.get("end_unseen"):
                    EventLog.end(report, event.end_s)  # an operator has closed it
                is_over = end_s(report) <= now_s
                self._shown.follow(event, report if is_over else replace(report, end_s=None))
            methods.append([event for _, event in shown])
        methods.append([event for event in self._shown.events if event.withdrawn])
        leaks = [event for event in standing(self._shown.events) if is_firm(event)]
        for event in self._tracker.events:
            if self._is_excused(event, leaks, now_s):
                self._tracker.log.withdraw(event, now_s, "the leak explains its readings.")
            elif event.is_open and event.kind == "sensor" and self._is_of_slack(event, now_s):
                self._tracker.log.withdraw(event, now_s, "slack flow explains its readings.")
        self._tracker.take(
            [event for event in own if not self._is_excused(event, leaks, now_s)] for own in methods
        )

    def _credible(self, reports: list[Event], now_s: float) -> list[Event]:
        """One method's, less those that slack flow made, and its further guesses at a rupture."""
        ruptures = [event for event in self._shown.events if event.rupture]
        leaks = [event for event in standing(reports) if event.kind == "leak"] if ruptures else []
        for leak in leaks:
            is_second = any(other.start_s < leak.start_s < end_s(other) for other in leaks)
            is_during = any(burst.start_s <= leak.start_s < end_s(burst) for burst in ruptures)
            self._repeats.setdefault(leak, is_second and is_during)
        reports = [report for report in reports if not self._repeats.get(report)]
        self._passed |= {r for r in set(reports) - self._passed if not self._is_of_slack(r, now_s)}
        return [report for report in reports if report in self._passed]

    def _is_of_slack(self, event: Event, now_s: float) -> bool:
        """The model takes the pipe to be full, so while it is not, only the balance counts."""
        if event.kind != "leak" and event.fault not in ("bias", "drift"):
            return False
        # A leak from just before may be the cause of the slack.
        before, after = (0, 2) if event.kind == "leak" else (1, _SENSOR_PATIENCES)
        return any(
            start_s - before * self._patience_s <= event.start_s <= stop_s + self._patience_s
            and min(end_s(event), now_s) < stop_s + after * self._patience_s
            for start_s, stop_s in self.plain.slack_spans()
        )

    def _is_excused(self, event: Event, leaks: list[Event], now_s: float) -> bool:
        """A sensor that a firm leak drives out of its usual ways, unless it stays so afterwards."""
        if event.kind != "sensor" or event.fault in ("dropout", "noise"):
            return False
        return any(
            (leak.onset_s or leak.start_s) <= event.start_s
            and min(end_s(event), now_s) < end_s(leak) + 2 * self._patience_s
            for leak in leaks
        )

    def _inner_cover(self) -> Cover:
        model, plain = self.inner.cover(), self.plain.cover()
        covers, since_s = [model], self.plain.now_s - self._patience_s
        is_slack = any(stop_s > since_s for _, stop_s in self.plain.slack_spans())
        if (model.blind or is_slack) and not plain.blind:
            why = f"The line model cannot help now: {model.reason or 'it needs a full pipe'}."
            needed = {k: v for k, v in model.figures.items() if k == "needed_channels"}
            covers = [replace(plain, figures=plain.figures | needed), replace(model, summary=why)]
        elif model.blind and plain.calibrating and not model.calibrating:
            covers = [plain, replace(model, summary="")]
        waves = [self._waves.cover()] if self._waves.in_use else []
        cover = best_cover(
            waves if waves and model.blind and not self._has_meters else covers + waves
        )
        figures = cover.figures | self.plain.figures()
        if not all(each.blind for each in waves):
            figures.pop("needed_channels", None)
        elif self.plain.balances and "needed_channels" in figures:
            figures["needed_channels"] = self.plain.needed_channels(figures["needed_channels"])
        summary = " ".join([cover.summary, *self.plain.remarks()])
        return replace(cover, summary=summary, figures=figures)

    def sections(self) -> list[Section]:
        return [*arrival_sections(self.events), *self.inner.sections(), *self.plain.sections()]
