"""From an engine's tests to one verdict a fault: settle, watch, latch, name, wait for quiet."""

from array import array

from linewalker_core import registers
from linewalker_core.native import Any, const
from linewalker_core.signature import Signatures
from linewalker_core.sprt import FAULTY, MOVED

# What `run` has to tell, in `news`.
NOTHING = const(0)
ALARM = const(1)  # a test has just fired; a verdict follows unless the alarm is withdrawn
VERDICT = const(2)  # `record` holds an event

_RESET = const(0)
_QUIETEN = const(1)
_WATCH = const(2)
_LATCH = const(3)
_NAME = const(4)

_IDLE_SAMPLES = const(100000)
_PASSING = (registers.CAUSE_NOISE, registers.CAUSE_SPIKE)  # faults whose end the tests can see


def make_engine(name: str, program: dict[str, Any]) -> Any:
    # Imported late: a board without ulab has only the first.
    if name == "fixed":
        from linewalker_core.fixed import FixedEngine

        return FixedEngine(program)
    from linewalker_core.floating import FloatEngine

    return FloatEngine(program)


class Detector:
    def __init__(self, engine: Any, verdict: dict[str, Any]) -> None:
        self.engine = engine
        self._signatures = Signatures(verdict)
        self.record = self._signatures.record
        self._settle = verdict["settle"]
        self._latch = verdict["latch"]
        self._calm_spans = verdict["calm_spans"]
        self._quiet = array("i", verdict["quiet"])
        # Bound once, because binding a method allocates.
        self._phases = (self._reset, self._quieten, self._watch, self._latched, self._name)
        self._spans_to_go = 1
        self._strict = False
        self._passing = False
        self._test = 0
        self._phase = _RESET
        self.news = NOTHING
        self.cover = registers.COVER_SETTLING
        self.suspend(registers.COVER_SETTLING)

    def run(self, codes: Any, at: int, count: int) -> int:
        """Take up to `count` frames from `codes[at:]` and return how many; then look at `news`."""
        engine = self.engine
        done: int = engine.run(codes, at, count)
        self.news = NOTHING
        if engine.due():
            self._phases[self._phase]()
        return done

    def suspend(self, cover: int) -> None:
        """Distrust the samples so far: withdraw an unnamed alarm and let the observers settle."""
        self.cover = cover
        self._enter(_RESET, self._settle)

    def conclude(self) -> bool:
        """The samples have ended: name a pending alarm now. True if `record` holds an event."""
        if self._phase not in (_LATCH, _NAME):
            return False
        if self._phase == _LATCH:
            self._signatures.start()
        while self._phase != _QUIETEN:
            self._name()
        return True

    def _enter(self, phase: int, samples: int, listen: int = 0) -> None:
        self._phase = phase
        self._test = 0
        self.engine.wait(samples, listen)

    def _next_test(self) -> bool:
        """One test a sample keeps ticks short. False after the last."""
        self._test += 1
        self.engine.wait(1, 0)
        return self._test < len(self._quiet)

    def _reset(self) -> None:
        self.engine.reset(self._test)
        if self._next_test():
            return
        if self.engine.take_seen() & MOVED:
            self._await_quiet(registers.COVER_MOVING)
        elif self._spans_to_go:
            self.cover = registers.COVER_RINGING if self._strict else registers.COVER_SETTLING
            self._enter(_QUIETEN, self._latch)
        else:
            self._arm()

    def _arm(self) -> None:
        self.cover = registers.COVER_FULL
        self._enter(_WATCH, _IDLE_SAMPLES, FAULTY | MOVED)

    def _await_quiet(self, cover: int) -> None:
        self.cover = cover
        self._strict = True
        self._spans_to_go = self._calm_spans
        self._enter(_QUIETEN, self._latch)

    def _quieten(self) -> None:
        # Ringing fades through the threshold, so re-arming asks for much less than an alarm does.
        engine = self.engine
        engine.take_flag(self._test)
        if self._strict and engine.energy(self._test) > self._quiet[self._test]:
            self._spans_to_go = self._calm_spans + 1
        if self._next_test():
            return
        seen = engine.take_seen()
        self._spans_to_go -= 1
        if seen & MOVED:
            self._await_quiet(registers.COVER_MOVING)
        elif seen:
            self._await_quiet(self.cover if self._strict else registers.COVER_RINGING)
        elif self._spans_to_go:
            self._enter(_QUIETEN, self._latch)
        else:
            self._arm()
            if self._passing:
                self._passing = False
                self.record[registers.EVENT_FINDING] |= registers.FINDING_ENDED
                self.news = VERDICT

    def _watch(self) -> None:
        seen = self.engine.take_seen()
        if seen & MOVED:
            self._await_quiet(registers.COVER_MOVING)
        elif seen:
            self.news = ALARM
            self._enter(_LATCH, self._latch, MOVED)
        else:
            self._arm()

    def _latched(self) -> None:
        # A command can reach the node after the valve has started to move.
        if self.engine.take_seen() & MOVED:
            self._await_quiet(registers.COVER_MOVING)
        else:
            self._signatures.start()
            self._enter(_NAME, 1)

    def _name(self) -> None:
        if self._signatures.work(self.engine):
            self.news = VERDICT
            cause = self.record[registers.EVENT_FINDING] >> registers.FINDING_CAUSE_SHIFT
            self._passing = cause in _PASSING
            self._await_quiet(registers.COVER_RINGING)
        else:
            self.engine.wait(1, 0)
