"""A line's estimators and its plain checks as one diagnosis, behind one screen.

A rupture and a loss while shut in are raised at once, and stand whatever an estimator makes of
them. An imbalance waits a little for an estimator that can see, and yields to a named cause.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

from linewalker.base.diagnosis import Cover, Diagnosis
from linewalker.base.events import Event
from linewalker.base.history import History, TakesHistory
from linewalker.base.lifecycle import EventLog, standing
from linewalker.base.samples import Block
from linewalker.base.section import Section
from linewalker.kinds.line.plain.checks import PlainChecks
from linewalker.kinds.line.plain.loss import BATCH
from linewalker.kinds.line.site import AnyLineSite
from linewalker.screening.diagnosis import Screened
from linewalker.tracking.tracker import Tracker, end_s, same_fault, surest

_PATIENCE_SETTLINGS = 8  # in which an estimator tells a meter's error from a leak
_LEAST_PATIENCE_S = 120.0
_SENSOR_PATIENCES = 20  # in which it takes back what it made of a meter while the line was slack
_ESTIMATORS_OWN = ("calibrating", "smallest_leak_now_kg_s")  # of its figures
_HASTE = 4  # times sooner, for a large imbalance


def _is_plain(report: Event) -> bool:
    return "channels" in report.evidence and "within" in report.evidence


def _is_firm(report: Event) -> bool:
    """Whether a plain check found it by several sensors, or by none that flow can fool."""
    shut_in = report.evidence.get("found_by") == "the tightness check"
    several = shut_in and len(report.evidence["channels"]) > 1
    return report.rupture or several or bool(report.evidence.get("pegged"))


def _same(a: Event, b: Event) -> bool:
    if not (_is_plain(a) or _is_plain(b)):
        return same_fault(a, b)
    if (
        _is_plain(a)
        and _is_plain(b)
        and not set(a.evidence["channels"]) & set(b.evidence["channels"])
    ):
        return False
    plain, other = (a, b) if _is_plain(a) else (b, a)
    near = plain.rupture or _is_plain(other) or other.where in (None, *plain.evidence["within"])
    return near and same_fault(replace(a, where=None), b)


def _combine(reports: Sequence[tuple[int, Event]]) -> Event:
    """An estimator knows best, unless a meter that it leans on is pegged."""
    event = surest(reports)
    firm = next((r for _, r in reports if _is_plain(r) and _is_firm(r)), None)
    if firm is None:
        return event
    event = replace(event, evidence=event.evidence | {"why": firm.evidence["why"]})
    if firm.evidence.get("pegged") and "wave" not in event.evidence.get("found_by", ""):
        rate_kg_s = max(firm.rate_kg_s or 0.0, event.rate_kg_s or 0.0)
        event = replace(event, where=firm.where, position_m=None, position_sd_m=None)
        event = replace(event, rate_kg_s=rate_kg_s, note=firm.note)
    return replace(event, could_also_be=firm.could_also_be)


@dataclass
class _Hearing:
    """A plain report is next weighed against the estimators at `due_s`."""

    due_s: float
    shown: Event | None = None


class Beside:
    def __init__(self, estimators: Diagnosis, plain: PlainChecks) -> None:
        self.estimators, self.plain = estimators, plain
        self.patience_s = max(_PATIENCE_SETTLINGS * plain.settling_s, _LEAST_PATIENCE_S)
        self._tracker, self._log = Tracker(_same, _combine), EventLog()
        self._hearings: dict[Event, _Hearing] = {}
        self._repeats: dict[Event, bool] = {}
        self._passed: set[Event] = set()

    @property
    def events(self) -> list[Event]:
        return self._tracker.events

    def feed(self, block: Block) -> None:
        self.plain.feed(block)
        reports = [report for own in self.plain.methods for report in own]
        self._hearings = {r: self._hearings.get(r) or _Hearing(r.start_s) for r in reports}
        while len(block):
            # The estimators are brought to each hearing, however the rows are cut into blocks.
            due = [
                (h.due_s, r)
                for r, h in self._hearings.items()
                if h.due_s <= min(block.t_s[-1], end_s(r))
            ]
            due_s = min((at_s for at_s, _ in due), default=block.t_s[-1])
            rows = int(block.t_s.searchsorted(due_s)) + 1
            self.estimators.feed(block[:rows])
            now_s, block = float(block.t_s[rows - 1]), block[rows:]
            for report in [r for at_s, r in due if at_s <= now_s]:
                self._hear(report, now_s)
            self.gather(now_s)

    def _hear(self, report: Event, now_s: float) -> None:
        hearing, cover = self._hearings[report], self.estimators.cover()
        patience_s = self.patience_s / (_HASTE if report.evidence.get("is_large") else 1)
        hearing.due_s = now_s + max(patience_s, report.evidence.get("window_s", 0.0))
        found = [event for event in standing(self._own_faults(now_s)) if event.is_open]
        faulty = (
            e.channel
            for e in found
            if e.channel in report.evidence["channels"] and e.fault != "dropout"
        )
        batch = BATCH if BATCH in report.could_also_be and not cover.blind else None
        cause = next((f"a fault of {name}" for name in faulty), batch)
        is_leak = any(event.kind == "leak" for event in found)
        waits = report.evidence["found_by"] == "the balance" and not _is_firm(report)
        waits &= not report.evidence.get("both_meters")
        if cause and not is_leak and not _is_firm(report):
            if hearing.shown:
                self._log.withdraw(hearing.shown, now_s, f"{cause} explains it.")
                hearing.shown = None
        elif not hearing.shown and (cover.blind or is_leak or now_s > report.start_s or not waits):
            hearing.shown = self._log.add_like(replace(report, start_s=now_s))

    def gather(self, now_s: float) -> None:
        methods: list[list[Event]] = []
        for own in self.plain.methods:
            shown = [(report, self._hearings[report].shown) for report in own]
            for report, event in shown:
                if event and (event.is_open or report.is_open):
                    self._log.follow(
                        event, report if end_s(report) <= now_s else replace(report, end_s=None)
                    )
            methods.append([event for _, event in shown if event])
        methods.append([event for event in self._log.events if event.withdrawn])
        self._tracker.take([self._own_faults(now_s), *methods])

    def _own_faults(self, now_s: float) -> list[Event]:
        """The estimators' events, less their further guesses at a rupture that has one already."""
        events, ruptures = self.estimators.events, [e for e in self._log.events if e.rupture]
        leaks = [event for event in standing(events) if event.kind == "leak"] if ruptures else []
        self._repeats = {
            leak: self._repeats.get(leak, any(
                rupture.start_s <= leak.start_s < end_s(rupture)
                and any(o.start_s < leak.start_s < end_s(o) for o in leaks)
                for rupture in ruptures
            ))
            for leak in leaks
        }  # fmt: skip
        events = [event for event in events if not self._repeats.get(event)]
        self._passed = {e for e in events if e in self._passed or not self.is_of_slack(e, now_s)}
        return [event for event in events if event in self._passed]

    def is_of_slack(self, event: Event, now_s: float) -> bool:
        """An estimator takes the pipe to be full, so while it is not, only the balance counts."""
        if event.kind != "leak" and event.fault not in ("bias", "drift"):
            return False
        # A leak from just before may be the cause of the slack.
        before, after = (0, 2) if event.kind == "leak" else (1, _SENSOR_PATIENCES)
        return any(
            start_s - before * self.patience_s <= event.start_s <= stop_s + self.patience_s
            and min(end_s(event), now_s) < stop_s + after * self.patience_s
            for start_s, stop_s in self.plain.slack_spans()
        )

    def firm_leaks(self) -> list[Event]:
        return [event for event in standing(self._log.events) if _is_firm(event)]

    def finish(self) -> None:
        self.estimators.finish()
        for report, hearing in self._hearings.items():
            if report.is_open and not hearing.shown:
                self._hear(report, max(self.plain.now_s, report.start_s + 1e-6))
        self.gather(self.plain.now_s)

    def cover(self) -> Cover:
        cover, plain = self.estimators.cover(), self.plain.cover()
        figures = cover.figures | self.plain.figures()
        since_s = self.plain.now_s - self.patience_s
        is_slack = any(stop_s > since_s for _, stop_s in self.plain.slack_spans())
        if (cover.blind or is_slack) and not plain.blind:
            why = f"The line's model is not running: {cover.reason or 'it needs a full pipe'}."
            cover = Cover(f"{plain.summary} {why}")
            figures = {k: v for k, v in figures.items() if k not in _ESTIMATORS_OWN} | plain.figures
        elif cover.blind and plain.calibrating and not cover.calibrating:
            cover, figures = plain, figures | plain.figures
        if self.plain.balances and "needed_channels" in figures:
            figures["needed_channels"] = self.plain.needed_channels(figures["needed_channels"])
        return replace(
            cover, summary=" ".join([cover.summary, *self.plain.remarks()]), figures=figures
        )

    def sections(self) -> list[Section]:
        return [*self.estimators.sections(), *self.plain.sections()]


class CheckedLine(Screened):
    """A sensor that a rupture or a shut-in loss drives out of its usual ways is not at fault."""

    inner: Beside

    def __init__(self, site: AnyLineSite, estimators: Diagnosis, baseline_s: float | None) -> None:
        super().__init__(site, Beside(estimators, PlainChecks(site, baseline_s)))

    def feed(self, block: Block) -> None:
        self._pass_on_closings()
        super().feed(block)

    def _pass_on_closings(self) -> None:
        """A wave does not show a leak's repair, so an operator may end its event."""
        for report in chain(self.inner.estimators.events, *self.inner.plain.methods):
            if report.is_open and report.evidence.get("end_unseen"):
                for event in self._tracker.events:
                    is_its = report.position_m in (None, event.position_m)
                    is_its &= event.start_s <= report.start_s <= end_s(event)
                    if is_its and event.end_s is not None and event.evidence.get("end_unseen"):
                        EventLog.end(report, event.end_s)

    def take_history(self, history: History) -> None:
        self._pass_on_closings()
        if isinstance(self.inner.estimators, TakesHistory):
            self.inner.estimators.take_history(history)
            self.inner.gather(self.inner.plain.now_s)
            self._gather()

    def _gather(self) -> None:
        methods = [self.screen.events, self.inner.events]
        if leaks := self.inner.firm_leaks():
            methods = [[e for e in own if not self._is_excused(e, leaks)] for own in methods]
            for event in self._tracker.events:
                if self._is_excused(event, leaks):
                    why = "the leak explains its readings."
                    self._tracker.log.withdraw(event, self.inner.plain.now_s, why)
        for event in self._tracker.log.open("sensor"):
            if self.inner.is_of_slack(event, self.inner.plain.now_s):
                why = "slack flow explains its readings."
                self._tracker.log.withdraw(event, self.inner.plain.now_s, why)
        self._tracker.take(methods)

    def _is_excused(self, event: Event, leaks: list[Event]) -> bool:
        """Unless it is still wrong well after the leak has ended."""
        if event.kind != "sensor" or event.fault in ("dropout", "noise"):
            return False
        patience_s, until_s = self.inner.patience_s, min(end_s(event), self.inner.plain.now_s)
        return any(
            (leak.onset_s or leak.start_s) <= event.start_s
            and until_s < end_s(leak) + 2 * patience_s
            for leak in leaks
        )
