"""From an engine's tests to one verdict a fault: settle, watch, latch, name.

Ringing from a leak or a move takes seconds to fade. Until it has, the tests that it reaches are
disarmed and the others watch on, with the onset test. An alarm then is left for the host to name.
"""

from array import array

from linewalker_core import registers
from linewalker_core.native import Any, const
from linewalker_core.signature import Signatures
from linewalker_core.sprt import FAULTY, MOVED, ONSET

# What `run` has to tell, in `news`.
NOTHING = const(0)
ALARM = const(1)  # a test has just fired; a verdict follows unless the alarm is withdrawn
VERDICT = const(2)  # `record` holds an event

UNNAMED = const(0)  # a finding
RESTART_AFTER = const(20)  # samples from a suspension, in which nothing falls due

_RESET = const(0)
_WATCH = const(1)
_REVIEW = const(2)
_CONFIRM = const(3)
_LATCH = const(4)
_NAME = const(5)
_HOLD = const(6)
_WITHDRAW = const(7)
_RESTART = const(8)

_IDLE_SAMPLES = const(100000)
_LATE_COMMAND = const(50)  # samples by which a command can reach the node after its valve
_CAPTURED = registers.CAPTURE_FRAMES - registers.CAPTURE_BEFORE
_LEVEL_AFTER_SETTLING = const(48)  # three times what the recent samples suggest

# A test owes quiet reviews before it is armed. Ringing fades through the threshold, so one that
# has been loud for long owes many.
_OWED_IF_DOUBTED = const(2)
_OWED_IF_LOUD = const(3)
_MOST_OWED = const(12)

# Faults whose end the tests can see.
_PASSING = (UNNAMED, registers.CAUSE_NOISE, registers.CAUSE_SPIKE)


def make_engine(name: str, program: dict[str, Any], kernel: Any = None) -> Any:
    # Imported late: a board without ulab has only the first.
    if name == "fixed":
        from linewalker_core.fixed import FixedEngine

        return FixedEngine(program, kernel)
    from linewalker_core.floating import FloatEngine

    return FloatEngine(program)


class Detector:
    def __init__(self, engine: Any, verdict: dict[str, Any]) -> None:
        self.engine = engine
        self._signatures = Signatures(verdict)
        self.record = self._signatures.record
        self._settle = verdict["settle"]
        self._latch = verdict["latch"]
        self._quiet = array("i", verdict["quiet"])
        self._tests = len(self._quiet)
        # Tests from this one on have no margin for noise beyond the plan's.
        self._first_keen = verdict["first_keen"]
        self._keen_level = verdict["keen_level"]
        self._owed = bytearray([1] * self._tests)
        # Bound once, because binding a method allocates.
        self._phases = (
            self._reset,
            self._watch,
            self._review,
            self._confirm,
            self._latched,
            self._name,
            self._listen,
            self._withdrawn,
            self._restart,
        )
        self._doubts = 0  # reviews that must disarm every test
        self._calm = self._moving = self._named = False
        self._passing = 0  # what to report once all is calm
        self._owing = self._resting = 0
        self._test = 0
        self._phase = _RESTART
        self.news = NOTHING
        self.cover = registers.COVER_SETTLING
        self.suspend(registers.COVER_SETTLING)

    def run(self, codes: Any, at: int, count: int) -> int:
        """Take up to `count` frames from `codes[at:]` and return how many; then look at `news`."""
        # Straight to the kernel: a call costs a small board as much as an observer does.
        memory = self.engine.memory
        done: int = self.engine.kernel(memory, codes, at, count)
        self.news = NOTHING
        if memory[0]:
            self._phases[self._phase]()
        return done

    def suspend(self, cover: int) -> None:
        """Distrust the samples so far: withdraw an unnamed alarm and let the observers settle."""
        self.cover = cover
        self._calm = False
        self._enter(_RESTART, RESTART_AFTER)

    def conclude(self) -> bool:
        """The samples have ended: name a pending alarm now. True if `record` holds an event."""
        if self._phase not in (_CONFIRM, _LATCH, _NAME):
            return False
        if self._phase != _NAME:
            self._latched()
        while self._phase != _HOLD:
            self._name()
        return True

    def _enter(self, phase: int, samples: int, listen: int = 0) -> None:
        self._phase = phase
        self._test = 0
        self.engine.wait(samples, listen)

    def _restart(self) -> None:
        # Here, in a reset and in a review, one test a sample keeps ticks short.
        self.engine.restart(self._test)
        self._test += 1
        if self._test < self._tests:
            self.engine.wait(1, 0)
        else:
            self._enter(_RESET, max(self._settle - RESTART_AFTER - self._tests + 1, 1))

    def _reset(self) -> None:
        engine, test = self.engine, self._test
        if test < self._tests:
            engine.reset(test)
            engine.arm(test, 0)
            self._owed[test] = self._owed[test] or 1
            self._test += 1
            engine.wait(1, 0)
            return
        engine.limit_level(_LEVEL_AFTER_SETTLING)
        self.cover = registers.COVER_RINGING
        if engine.take_seen() & MOVED:
            self._note_move()
        self._listen()

    def _listen(self) -> None:
        full = self.cover == registers.COVER_FULL
        listen = ONSET | (0 if self._doubts else FAULTY) | (0 if self._moving else MOVED)
        self._enter(_WATCH, _IDLE_SAMPLES if full else self._latch, listen)

    def _note_move(self) -> None:
        self.cover = registers.COVER_MOVING
        self._moving = True
        self._calm = False
        self._doubts = 2

    def _alarmed(self) -> bool:
        seen = self.engine.take_seen()
        if seen & MOVED:
            self._note_move()
        if seen & ONSET or seen & FAULTY and not self._doubts:
            self.news = ALARM
            self._named = self._calm
            self._enter(_CONFIRM, _LATE_COMMAND, 0 if self._moving else MOVED)
            return True
        return False

    def _watch(self) -> None:
        if self._alarmed():
            return
        if self.cover == registers.COVER_FULL:
            self._listen()
        else:
            self._owing = self._resting = 0
            self._enter(_REVIEW, 1)

    def _review(self) -> None:
        if self._alarmed():
            return
        engine, test = self.engine, self._test
        if test == self._tests:
            self._reviewed()
            return
        owed = self._owed[test]
        if engine.take_flag(test) or engine.energy(test) > self._quiet[test]:
            owed = min(owed + _OWED_IF_LOUD, _MOST_OWED)
        elif owed:
            owed -= 1
        if self._doubts and owed < _OWED_IF_DOUBTED:
            owed = _OWED_IF_DOUBTED
        self._owed[test] = owed
        resting = owed or test >= self._first_keen and engine.level() > self._keen_level
        engine.arm(test, 0 if resting else FAULTY)
        self._owing |= owed
        self._resting |= resting
        self._test += 1
        engine.wait(1, 0)

    def _reviewed(self) -> None:
        if self._doubts:
            self._doubts -= 1
        if not self._doubts:
            self._moving = False
        self._calm = not self._owing
        if not self._resting and not self._doubts:
            self.cover = registers.COVER_FULL
        if self._calm and self._passing:
            self.record[registers.EVENT_FINDING] = self._passing
            self._passing = 0
            self.news = VERDICT
        self._listen()

    def _confirm(self) -> None:
        if self.engine.take_seen() & MOVED and not self._moving:
            self._note_move()
            self._enter(_WITHDRAW, _LATE_COMMAND)
        else:
            self._enter(_LATCH, self._latch - _LATE_COMMAND)

    def _latched(self) -> None:
        if self.engine.take_seen() & MOVED:
            self._note_move()
            self._named = False
        self._signatures.start()
        self._enter(_NAME, 1)

    def _name(self) -> None:
        self._test += 1
        if not self._signatures.work(self.engine):
            self.engine.wait(1, 0)
            return
        record = self.record
        if not self._named:
            record[registers.EVENT_FINDING] = UNNAMED
            registers.put32(record, registers.EVENT_SIZE, 0)
        self.news = VERDICT
        finding = record[registers.EVENT_FINDING]
        if finding >> registers.FINDING_CAUSE_SHIFT in _PASSING:
            self._passing = finding | registers.FINDING_ENDED
        if not self._moving:
            self.cover = registers.COVER_RINGING
        self._calm = False
        self._doubts = 2
        # A new alarm must wait for this one's capture. An onset meanwhile is not lost.
        self._enter(_HOLD, max(_CAPTURED + 1 - self._latch - self._test, 1))

    def _withdrawn(self) -> None:
        self.engine.take_seen()
        self._listen()
