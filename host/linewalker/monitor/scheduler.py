"""Decides whose turn it is on one link. Units that do not answer get a bounded share of it."""

import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

from linewalker.monitor.pollers import Visit
from linewalker.sources.modbus.instrument import TRIES
from linewalker.sources.source import SharedLink

_REST = 3  # after a fruitless call, the units that answer get this many times as long
_RETRY_S = 0.25
_MOST_VISITS = 10000


class Poller(Protocol):
    def visit(self, clock: Callable[[], float], tries: int = TRIES) -> Visit: ...


@dataclass
class _Turn:
    poller: Poller
    every_s: float
    due: float = -float("inf")
    failures: int = 0


class Scheduler:
    def __init__(self, link: SharedLink, clock: Callable[[], float]) -> None:
        self.link = link
        self._clock = clock
        self._turns: list[_Turn] = []
        self._rest_until = -float("inf")

    def add(self, poller: Poller, every_s: float) -> None:
        self._turns.append(_Turn(poller, every_s))

    def pollers(self) -> list[tuple[Poller, float]]:
        return [(turn.poller, turn.every_s) for turn in self._turns]

    def _due(self, turn: _Turn) -> float:
        # One failure is usually noise, and earns no penalty.
        return max(turn.due, self._rest_until) if turn.failures > 1 else turn.due

    def wait_s(self) -> float:
        """How long until `visit_next` is due."""
        return max(min(map(self._due, self._turns)) - self._clock(), 0.0)

    def visit_next(self) -> Visit:
        return self._visit(min(self._turns, key=lambda turn: (self._due(turn), turn.due)))

    def visit_all(self) -> Iterator[Visit]:
        """Everything that each unit has now, whatever is due: for a clock that is simulated."""
        for turn in self._turns:
            for _ in range(_MOST_VISITS):
                yield (visit := self._visit(turn))
                if not visit.more:
                    break

    def _visit(self, turn: _Turn) -> Visit:
        start = self._clock()
        visit = turn.poller.visit(self._clock, 1 if turn.failures else TRIES)
        if visit.failure:
            now = self._clock()
            turn.failures += 1
            turn.due = now + _RETRY_S
            if any(not other.failures for other in self._turns):
                self._rest_until = now + _REST * (now - start)
            return visit
        if turn.failures and all(other.failures for other in self._turns):
            # The bus itself is back, so the others are probably there too.
            for other in self._turns:
                other.failures = min(other.failures, 1)
        turn.failures = 0
        # A little early at random: polls in step with a node's samples would bias its clock.
        turn.due = self._clock() if visit.more else start + turn.every_s * random.uniform(0.9, 1)
        return visit
