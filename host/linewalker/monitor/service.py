"""In real time: each link, addressee, site and diagnosis has a thread, so none holds up another."""

import queue
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from linewalker.base.errors import RunError
from linewalker.monitor.alarms import Condition
from linewalker.monitor.live_diagnosis import MOST_WAITING
from linewalker.monitor.notifier import Notifier
from linewalker.monitor.pollers import Visit
from linewalker.monitor.scheduler import Poller, Scheduler
from linewalker.monitor.station import TURN_S, Station
from linewalker.sources.modbus.instrument import TRIES

_IDLE_S = 0.5
_STOP_S = 3.0


class SiteService:
    """One site in service. An unexpected error stops it, and no other."""

    def __init__(self, station: Station, notifier: Notifier | None = None) -> None:
        self.station, self.notifier = station, notifier
        self.done = threading.Event()
        self._visits: queue.SimpleQueue[Visit] = queue.SimpleQueue()
        self._news, self._urgent, self._work = (threading.Event() for _ in range(3))

    def jobs(self) -> list[Callable[[], None]]:
        sending = self.notifier.jobs(self.station, self.done) if self.notifier else []
        return [self._turns, self._diagnose, *sending]

    def guarded(self, job: Callable[[], None]) -> None:
        try:
            job()
        except Exception as error:  # noqa: BLE001 - the other sites go on
            self.station.stopped = f"{type(error).__name__}: {error}"
            self.done.set()
            traceback.print_exc()

    @property
    def takes_visits(self) -> bool:
        return not self.done.is_set() and self._visits.qsize() <= MOST_WAITING

    def put(self, visit: Visit) -> None:
        self._visits.put(visit)
        self._wake(urgently=bool(visit.notices or visit.pending))

    def _wake(self, *, urgently: bool) -> None:
        self._news.set()
        if urgently:
            self._urgent.set()

    def _turn(self) -> None:
        self.station.turn([self._visits.get() for _ in range(self._visits.qsize())])

    def _turns(self) -> None:
        while not self.done.is_set():
            if self._news.wait(_IDLE_S):
                self._urgent.wait(TURN_S)
            self._news.clear()
            self._urgent.clear()
            self._turn()
            self._work.set()

    def _diagnose(self) -> None:
        while not self.done.is_set():
            self._work.wait(_IDLE_S)
            self._work.clear()
            while not self.done.is_set() and self.station.diagnose():
                if self.station.records.changed:
                    self._wake(urgently=False)

    def finish(self) -> None:
        if not self.station.stopped:
            self._turn()
        with self.station.lock:
            self.station.save()


@dataclass
class _SitePoller:
    """Hands each visit to its own site, on a link that several may share."""

    poller: Poller
    site: SiteService

    def visit(self, clock: Callable[[], float], tries: int = TRIES) -> Visit:
        made = [Visit("", clock())]

        def visit() -> None:
            made.append(self.poller.visit(clock, tries))
            self.site.put(made[-1])

        if self.site.takes_visits:
            self.site.guarded(visit)
        return made[-1]


def _schedulers(sites: Sequence[SiteService]) -> list[Scheduler]:
    """One for each link, whichever sites are on it."""
    by_link: dict[int, Scheduler] = {}
    for site in sites:
        for own in site.station.gatherer.schedulers:
            shared = by_link.setdefault(id(own.link), Scheduler(own.link, site.station.clock))
            for poller, every_s in own.pollers():
                shared.add(_SitePoller(poller, site), every_s)
    return list(by_link.values())


def run(sites: Sequence[SiteService], stop: threading.Event, failed: dict[str, str]) -> None:
    """`failed` gives the cause for each site that could not be started."""
    done = threading.Event()

    def poll(scheduler: Scheduler) -> None:
        while not done.wait(scheduler.wait_s()):
            scheduler.visit_next()

    threads = [threading.Thread(target=poll, args=(s,), daemon=True) for s in _schedulers(sites)]
    for site in sites:
        threads += [
            threading.Thread(None, site.guarded, args=(j,), daemon=True) for j in site.jobs()
        ]
    for thread in threads:
        thread.start()
    try:
        while not stop.wait(TURN_S):
            stations = [site.station for site in sites]
            stopped = failed | {s.site.name: s.stopped for s in stations if s.stopped}
            # A site that has stopped can call nobody, so the first that runs does so for it.
            if not (first := next((s for s in stations if not s.stopped), None)):
                raise RunError("the monitor has stopped on an unexpected error")
            first.outside = {
                f"site:{name}": Condition("high", f"{name} is not being monitored: {cause}")
                for name, cause in stopped.items()
            }
    finally:
        _stop(sites, threads, done)
    for station in (site.station for site in sites):
        if failure := station.backlog.failure:
            raise RunError(
                f"{station.store.path}: the latest events and samples are not stored: {failure}"
            )


def _stop(
    sites: Sequence[SiteService], threads: list[threading.Thread], done: threading.Event
) -> None:
    for event in (done, *(site.done for site in sites)):
        event.set()
    deadline = time.monotonic() + _STOP_S
    for thread in threads:
        thread.join(max(deadline - time.monotonic(), 0.0))
    for site in sites:
        site.guarded(site.finish)
        site.station.gatherer.close()
        if site.notifier:
            site.notifier.close()
