"""A line's balance and its pressure waves as one diagnosis, in which one leak is one event.

The wave gives the time and the place at once. The balance, where there are meters, then confirms
and sizes the leak, or else disproves it.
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
from linewalker.kinds.line.site import AnyLineSite, LineSite
from linewalker.kinds.line.waves.diagnosis import WaveDiagnosis, cut_at
from linewalker.kinds.line.waves.figures import arrival_sections
from linewalker.kinds.line.waves.runs import RunWaves, find_runs

_CHECK_S = 10.0  # between looks at the balance's cover, while a wave awaits its word
_SURE = 2.0  # the balance finds a leak of so many times its smallest, in so many of its windows
_SAME_SDS, _SAME_RATES = 4.0, 2.0  # within which two places, and the ratio of two rates, agree
_LONGEST_WAIT_S = DAY_S


@dataclass
class _Check:
    """The balance has been able to see a wave's leak since `able_s`."""

    able_s: float | None = None
    is_over: bool = False


class WithWaves:
    """While no fast samples come, it is the `balance` alone. The site must have two stations."""

    def __init__(self, site: AnyLineSite, balance: Diagnosis, baseline_s: float | None) -> None:
        self.balance = balance
        self.waves = (
            WaveDiagnosis(site, baseline_s)
            if isinstance(site, LineSite)
            else RunWaves(find_runs(site), baseline_s)
        )
        self._has_meters = sum(channel.measures == "flow" for channel in site.channels) > 1
        self._checks: dict[Event, _Check] = {}
        self._confirmed: dict[Event, Event] = {}  # each wave's event, by the balance's
        # Each side goes on revising its own leaks, so callers are given events that follow them.
        self._log, self._shown = EventLog(), dict[Event, Event]()
        self._regrown: dict[Event, Event] = {}  # shown for a balance's leak that outlived its waves
        self._closable: list[Event] = []  # waves whose shown events an operator may end
        self._events: list[Event] = []
        self._period = -1
        self._window_s = 0.0

    @property
    def events(self) -> list[Event]:
        return self._events

    def feed(self, block: Block) -> None:
        self.waves.feed(block)
        if self._awaiting():
            for period, piece in cut_at(block, _CHECK_S):
                if period > self._period:
                    self._check(period * _CHECK_S)
                self._period = period
                self.balance.feed(piece)
        elif len(block):
            self._period = math.floor(block.t_s[-1] / _CHECK_S)
            self.balance.feed(block)
        self._gather()

    def take_history(self, history: History) -> None:
        self.waves.take_history(history)
        self._gather()

    def finish(self) -> None:
        self.waves.finish()
        self.balance.finish()
        self._gather()

    def _awaiting(self) -> list[Event]:
        waves = self.waves.events if self._has_meters else []
        return [w for w in waves if w.is_open and not self._checks.setdefault(w, _Check()).is_over]

    def _check(self, now_s: float) -> None:
        """Withdraw a wave's leak that the balance would surely have found by now."""
        if not (awaiting := [wave for wave in self._awaiting() if wave.start_s <= now_s]):
            return
        cover, leaks = self.balance.cover(), _leaks(self.balance.events)
        figures = cover.figures
        smallest = figures.get("smallest_leak_now_kg_s") or figures.get("smallest_leak_kg_s")
        self._window_s = window_s = figures.get("window_s") or 0.0
        for wave in awaiting:
            check = self._checks[wave]
            least = (wave.rate_kg_s or 0.0) - 2 * wave.evidence["rate_sd_kg_s"]
            if cover.blind or not (smallest and window_s) or now_s > wave.start_s + _LONGEST_WAIT_S:
                check.is_over = True  # it may have taken the leak for the line's usual state
            elif least < _SURE * smallest or any(leak.is_open for leak in leaks):
                check.able_s = None
            elif check.able_s is None:
                check.able_s = now_s
            elif now_s >= check.able_s + _SURE * window_s:
                why = f"the flow meters showed no such loss in {span(now_s - check.able_s)}."
                self.waves.log.withdraw(wave, now_s, why)

    def _gather(self) -> None:
        waves, everything = self.waves.events, self.balance.events
        leaks = _leaks(everything)
        for wave in [wave for wave, leak in self._confirmed.items() if leak not in leaks]:
            del self._confirmed[wave]
            self._checks[wave] = _Check()
        for wave in self._closable:
            if (end_s := self._shown[wave].end_s) is not None:
                self.waves.log.end(wave, end_s)
        for wave in standing(waves):
            same = (leak for leak in leaks if self._is_same(wave, leak))
            if wave not in self._confirmed and (leak := next(same, None)):
                self._confirmed[wave] = leak
                self._checks.setdefault(wave, _Check()).is_over = True
        shown = [self._show_wave(wave) for wave in waves]
        self._closable = [wave for wave in waves if wave.is_open and wave not in self._confirmed]
        for event in everything:
            if event.kind != "leak":
                shown.append(event)
            elif self._has_outlived_its_waves(event):
                self._log.follow(self._regrown[event], replace(event, onset_s=None))
            elif self._shown.get(event) not in shown:
                shown.append(self._show(event, event))
        shown += [event for event in self._log.events if event not in shown]
        if waves:
            # Events keep the order in which callers first saw them.
            order = {event: i for i, event in enumerate(self._events)}
            shown.sort(key=lambda event: (order.get(event, math.inf), event.start_s))
        self._events = shown

    def _has_outlived_its_waves(self, leak: Event) -> bool:
        """A loss that grows after the waves showed it closed is a new one, which this raises."""
        waves = self._sharing(leak)
        closed_s = max((math.inf if w.end_s is None else w.end_s for w in waves), default=math.inf)
        heard = any(wave.start_s > closed_s for wave in standing(self.waves.events))
        if leak.grew_s and leak.grew_s > closed_s and not (heard or leak in self._regrown):
            self._regrown[leak] = self._log.grow(self._shown[waves[0]], leak.grew_s, leak.rate_kg_s)
        return leak in self._regrown

    def _sharing(self, leak: Event) -> list[Event]:
        return [wave for wave, its in self._confirmed.items() if its is leak]

    def _is_same(self, wave: Event, leak: Event) -> bool:
        """The balance's onset is rough, the more so for a leak that it barely sees."""
        assert wave.onset_s is not None and wave.position_m is not None and wave.rate_kg_s
        if leak.start_s < wave.onset_s or leak.start_s > (wave.end_s or math.inf) + self._window_s:
            return False
        slack_s = self._window_s + 2 * (wave.start_s - wave.onset_s)
        if (leak.start_s if leak.onset_s is None else leak.onset_s) <= wave.onset_s + slack_s:
            return True
        ratio = (leak.rate_kg_s or 0.0) / wave.rate_kg_s
        if wave in self._confirmed or not 1 / _SAME_RATES <= ratio <= _SAME_RATES:
            return False
        sd_m = math.hypot(leak.position_sd_m or math.inf, wave.position_sd_m or 0.0)
        return abs((leak.position_m or 0.0) - wave.position_m) <= _SAME_SDS * sd_m

    def _show(self, source: Event, report: Event) -> Event:
        if source not in self._shown:
            self._shown[source] = self._log.add_like(source)
        self._log.follow(self._shown[source], report)
        return self._shown[source]

    def _show_wave(self, wave: Event) -> Event:
        if not (leak := self._confirmed.get(wave)):
            return self._show(wave, wave)
        sharing = self._sharing(leak)
        if wave is sharing[0]:
            self._unite(wave, leak)
        return self._show(wave, _sized(wave, leak, sharing))

    def _unite(self, wave: Event, leak: Event) -> None:
        """Whichever was shown first stands for both, or the one that is still open."""
        raised = [self._shown[each] for each in (wave, leak) if each in self._shown]
        if raised:
            shown = min(raised, key=lambda event: (not event.is_open, event.start_s))
        else:
            shown = self._log.add_like(min(wave, leak, key=lambda event: event.start_s))
        for other in raised:
            self._log.merge(other, shown)
        self._shown[wave] = self._shown[leak] = shown

    def cover(self) -> Cover:
        balance = self.balance.cover()
        if not self.waves.in_use:
            return balance
        waves = self.waves.cover()
        if not self._has_meters and balance.blind:
            return waves
        figures = balance.figures | {"waves": waves.figures.get("waves")}
        if balance.blind and not waves.blind:
            figures |= waves.figures
        if not waves.blind:
            figures.pop("needed_channels", None)  # the waves go on without the balance's
        is_blind = balance.blind and waves.blind
        if figures.pop("calibrating", None) or waves.figures.get("calibrating"):
            figures |= {"calibrating": True} if is_blind else {}
        summary = f"{waves.summary} The balance: {balance.summary}"
        return Cover(summary, is_blind, figures, balance.reason * is_blind)

    def sections(self) -> list[Section]:
        return [*arrival_sections(self._events), *self.balance.sections()]


def _leaks(events: list[Event]) -> list[Event]:
    return [event for event in standing(events) if event.kind == "leak"]


def _sized(wave: Event, leak: Event, sharing: list[Event]) -> Event:
    """A report of the wave, with its share of the balance's rate, and the balance's end."""
    evidence = {**leak.evidence, **wave.evidence, "confirmed_s": leak.start_s}
    evidence |= {"found_by": "pressure waves, and then the balance", "end_unseen": False}
    rate_kg_s, sd_kg_s = wave.rate_kg_s, leak.evidence.get("rate_sd_kg_s") or 0.0
    # In its first minutes the balance's rate may be the rougher of the two.
    if wave.is_open and leak.rate_kg_s and sd_kg_s <= wave.evidence["rate_sd_kg_s"]:
        total = sum(other.rate_kg_s or 0.0 for other in sharing if other.is_open)
        share = (wave.rate_kg_s or 0.0) / total
        rate_kg_s = share * leak.rate_kg_s
        evidence |= {"wave_rate_kg_s": wave.rate_kg_s, "rate_sd_kg_s": share * sd_kg_s}
    alone = len(sharing) == 1 and not wave.grew_s
    grown = leak if alone and leak.grew_s and leak.grew_s <= (wave.end_s or math.inf) else wave
    return replace(
        wave, end_s=wave.end_s if leak.is_open else leak.end_s, rate_kg_s=rate_kg_s,
        evidence=evidence, grew_s=grown.grew_s, note=grown.note,
    )  # fmt: skip
