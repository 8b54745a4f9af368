"""Empties the outbox, with a thread for each addressee, so that none delays another or a poll."""

import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from linewalker.base.errors import RunError
from linewalker.monitor import view
from linewalker.monitor.alarm_rules import BEHIND_S
from linewalker.monitor.receivers import (
    Publisher,
    Receiver,
    Rejected,
    Webhook,
    addressees,
    broker_receiver,
)
from linewalker.monitor.rows import Message
from linewalker.monitor.station import Station
from linewalker.site.file import Site

_IDLE_S = 0.2
_FIRST_RETRY_S, _LONGEST_RETRY_S = 1.0, 15.0
_DEADLINE_S = 15.0  # for a whole try; a socket's time-out starts again with every byte
_MOST_ABANDONED = 4  # tries that are past their deadline, and still have a thread
_STATE_S = 5.0
_HEARTBEAT = "heartbeat"


class Notifier:
    """Raises `InputError` for an address or a secret that cannot be used. Nothing connects yet."""

    def __init__(self, site: Site) -> None:
        settings = site.monitor
        self._publishers = {
            broker_receiver(broker): Publisher(site, broker)
            for broker in settings.mqtt
            if broker.publish
        }
        self._receivers: dict[str, Receiver] = dict(self._publishers)
        for name, entry in settings.receivers.items():
            self._receivers |= addressees(site, name, entry)
        self._heartbeat = settings.heartbeat and (
            Webhook(site, "monitor.heartbeat", settings.heartbeat.url, {}),
            settings.heartbeat.every,
        )

    def jobs(self, station: Station, done: threading.Event) -> list[Callable[[], None]]:
        """Each runs until `done`."""
        jobs: list[Callable[[], None]] = [
            partial(_deliver, station, name, receiver, done)
            for name, receiver in self._receivers.items()
        ]
        for name, publisher in self._publishers.items():
            send = publisher.send_state
            jobs.append(partial(_repeat, station, name, _state, send, _STATE_S, done))
        if self._heartbeat:
            hook, every_s = self._heartbeat
            jobs.append(partial(_repeat, station, _HEARTBEAT, _pulse, hook.send, every_s, done))
        return jobs

    def close(self) -> None:
        for publisher in self._publishers.values():
            publisher.close()


def _deliver(station: Station, name: str, receiver: Receiver, done: threading.Event) -> None:
    retry_s = _FIRST_RETRY_S
    rejected: dict[Any, float] = {}  # when each alarm's next message may be offered again
    tries: list[threading.Thread] = []
    while not done.is_set():
        rejected = {key: due for key, due in rejected.items() if due > time.monotonic()}
        with station.lock:
            message = station.outbox.next_for(name, station.wall(), rejected)
        if not message:
            done.wait(_IDLE_S)
            continue
        failure = _attempt(station, name, partial(receiver.send, message.body), tries, message)
        if not failure:
            retry_s = _FIRST_RETRY_S
        elif isinstance(failure, Rejected):
            rejected[message.body.get("key")] = time.monotonic() + _LONGEST_RETRY_S
        else:
            done.wait(retry_s)
            retry_s = min(2 * retry_s, _LONGEST_RETRY_S)


def _repeat(
    station: Station,
    name: str,
    make: Callable[[Station], dict[str, Any]],
    send: Callable[[dict[str, Any]], None],
    every_s: float,
    done: threading.Event,
) -> None:
    """What is true only now, and so is never queued."""
    tries: list[threading.Thread] = []
    while not done.is_set():
        with station.lock:
            body = make(station) if station.clock() < station.turned + BEHIND_S else None
        failed = not body or _attempt(station, name, partial(send, body), tries)
        done.wait(min(every_s, _LONGEST_RETRY_S) if failed else every_s)


def _attempt(
    station: Station,
    name: str,
    send: Callable[[], None],
    tries: list[threading.Thread],
    message: Message | None = None,
) -> RunError | None:
    """`tries` holds the threads of earlier ones, which cannot be stopped."""
    outcomes: list[RunError | None] = [RunError(f"it does not answer within {_DEADLINE_S:g} s")]

    def attempt() -> None:
        try:
            send()
            outcomes.append(None)
        except RunError as error:
            outcomes.append(error)
        except Exception as error:  # noqa: BLE001 - a library's fault must not stop the monitor
            outcomes.append(RunError(type(error).__name__))

    since, tries[:] = station.clock(), [thread for thread in tries if thread.is_alive()]
    if len(tries) < _MOST_ABANDONED:
        tries.append(thread := threading.Thread(target=attempt, daemon=True))
        thread.start()
        thread.join(_DEADLINE_S)
    with station.lock:
        station.outbox.tried(name, since, str((failure := outcomes[-1]) or ""))
        if message and not failure:
            station.outbox.taken(message)
    return failure


def _state(station: Station) -> dict[str, Any]:
    state = view.state(station)
    del state["journal"]
    state["events"] = [event for event in state["events"] if event["end_s"] is None]
    return state


def _pulse(station: Station) -> dict[str, Any]:
    active = sum(alarm.active and not alarm.part_of for alarm in station.alarms.listed())
    return station.heading() | {"blind": station.cover().blind, "active_alarms": active}
