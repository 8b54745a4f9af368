"""From an engine's tests to one verdict a fault: settle, watch, latch, name.

Ringing from a leak or a move takes seconds to fade. Until it has, the tests that it reaches are
disarmed and the others watch on, with the onset test. An alarm then is left for the host to name.

An engine that is due stays so until it is told to wait, so a phase that works through the tests
gets one slice a sample. Slices make few calls: on a small board each costs as much as an observer.
"""

from array import array

from linewalker_core import registers
from linewalker_core.native import Any, const
from linewalker_core.signature import Signatures, measure, weigh
from linewalker_core.sprt import FAULTY, MOVED, ONSET

# What `run` has to tell, in `news`.
NOTHING = const(0)
ALARM = const(1)  # a test has just fired; a verdict follows unless the alarm is withdrawn
VERDICT = const(2)  # `record` holds an event

UNNAMED = const(0)  # a finding
RESTART_AFTER = const(20)  # samples from a suspension, in which nothing falls due

# Phases, in the order of `_phases`.
_RESTART = const(0)
_RESET = const(1)
_LISTEN = const(2)
_WATCH = const(3)
_JUDGE = const(4)
_ARM = const(5)
_REVIEWED = const(6)
_WITHDRAWN = const(7)
_CONFIRM = const(8)
_LATCHED = const(9)
_MEASURE = const(10)
_WEIGH = const(11)
_NAME = const(12)
_TELL = const(13)

_IDLE_SAMPLES = const(100000)
_LATE_COMMAND = const(50)  # samples by which a command can reach the node after its valve
_NAMING = const(60)  # samples from the latch to the verdict, at least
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
        self._latch = verdict["latch"]
        self._quiet = array("i", verdict["quiet"])
        self._tests = tests = len(self._quiet)
        self._settle = max(verdict["settle"] - RESTART_AFTER - tests + 1, 1)
        self._hypotheses = len(self._signatures.hypotheses)
        self._naming = max(_NAMING - tests - self._hypotheses, _NAMING // 3)
        self._hold = max(_CAPTURED - self._latch - tests - self._hypotheses - self._naming, 1)
        # Tests from this one on have no margin for noise beyond the plan's.
        self._first_keen = verdict["first_keen"]
        self._keen_level = verdict["keen_level"]
        self._owed = bytearray([1] * tests)
        # Bound once, because binding a method allocates.
        self._phases = (
            self._restart, self._reset, self._listen, self._watch, self._judge, self._arm,
            self._reviewed, self._withdrawn, self._confirm, self._latched, self._measure,
            self._weigh, self._name, self._tell,
        )  # fmt: skip
        self._doubts = 0  # reviews that must disarm every test
        self._calm = self._moving = self._named = False
        self._passing = 0  # what to report once all is calm
        self._owing = self._trusted = self._index = self._phase = 0
        self.news = NOTHING
        self.cover = registers.COVER_SETTLING
        self.suspend(registers.COVER_SETTLING)

    def run(self, codes: Any, at: int, count: int) -> int:
        """Take up to `count` frames from `codes[at:]` and return how many; then look at `news`."""
        memory = self.engine.memory
        done: int = self.engine.kernel(memory, codes, at, count)
        self.news = self.act() if memory[0] else NOTHING
        return done

    def act(self) -> int:
        """The kernel has set `memory[DUE]`: do this sample's slice, and return the news."""
        self.news = NOTHING
        self._phases[self._phase]()
        return self.news

    def suspend(self, cover: int) -> None:
        """Distrust the samples so far: withdraw an unnamed alarm and let the observers settle."""
        self.cover = cover
        self._calm = False
        self._phase = _RESTART
        self._index = 0
        self.engine.wait(RESTART_AFTER, 0)

    def conclude(self) -> bool:
        """The samples have ended: name a pending alarm now. True if `record` holds an event."""
        if self._phase < _CONFIRM:
            return False
        self._phase = max(self._phase, _LATCHED)
        while self.act() != VERDICT:
            pass
        return True

    def _restart(self) -> None:
        self.engine.restart(self._index)
        self._index += 1
        if self._index == self._tests:
            self._phase = _RESET
            self._index = 0
            self.engine.wait(self._settle, 0)

    def _reset(self) -> None:
        test = self._index
        if test < self._tests:
            self.engine.reset(test, 0)
            self._owed[test] = self._owed[test] or 1
            self._index += 1
            return
        self.engine.limit_level(_LEVEL_AFTER_SETTLING)
        self.cover = registers.COVER_RINGING
        self._phase = _WITHDRAWN

    def _withdrawn(self) -> None:
        if self.engine.take_seen() & MOVED:
            self._note_move()
        self._phase = _LISTEN

    def _listen(self) -> None:
        self._phase = _WATCH
        self.engine.wait(
            _IDLE_SAMPLES if self.cover == registers.COVER_FULL else self._latch,
            ONSET | (0 if self._doubts else FAULTY) | (0 if self._moving else MOVED),
        )

    def _note_move(self) -> None:
        self.cover = registers.COVER_MOVING
        self._moving = True
        self._calm = False
        self._doubts = 2

    def _watch(self) -> None:
        seen = self.engine.take_seen()
        if seen & MOVED:
            self._note_move()
        if seen & ONSET or seen & FAULTY and not self._doubts:
            self.news = ALARM
            self._named = self._calm
            self._phase = _CONFIRM
            self.engine.wait(_LATE_COMMAND, 0 if self._moving else MOVED)
        elif self.cover == registers.COVER_FULL:
            self._phase = _LISTEN
        else:
            self._phase = _JUDGE
            self._index = self._owing = 0
            self.engine.wait(1, ONSET | (0 if self._doubts else FAULTY))

    def _judge(self) -> None:
        test = self._index
        owed = self._owed[test]
        if self.engine.is_loud(test, self._quiet[test]):
            owed = owed + _OWED_IF_LOUD if owed < _MOST_OWED - _OWED_IF_LOUD else _MOST_OWED
        elif owed:
            owed -= 1
        self._owed[test] = _OWED_IF_DOUBTED if self._doubts and owed < _OWED_IF_DOUBTED else owed
        self._phase = _ARM

    def _arm(self) -> None:
        engine, test = self.engine, self._index
        if not test:
            self._trusted = self._first_keen if engine.level() > self._keen_level else self._tests
        owed = self._owed[test]
        engine.arm(test, 0 if owed or test >= self._trusted else FAULTY)
        self._owing |= owed
        self._index = test = test + 1
        # An alarm does not wait for the review's end.
        self._phase = (
            _WATCH if engine.memory[0] > 1 else _JUDGE if test < self._tests else _REVIEWED
        )

    def _reviewed(self) -> None:
        if self._doubts:
            self._doubts -= 1
        if not self._doubts:
            self._moving = False
        self._calm = not self._owing
        if self._calm and self._trusted == self._tests:
            self.cover = registers.COVER_FULL
        if self._calm and self._passing:
            self.record[registers.EVENT_FINDING] = self._passing
            self._passing = 0
            self.news = VERDICT
        self._phase = _LISTEN

    def _confirm(self) -> None:
        late = self.engine.take_seen() & MOVED and not self._moving
        if late:
            self._note_move()
        self._phase = _WITHDRAWN if late else _LATCHED
        self.engine.wait(_LATE_COMMAND if late else self._latch - _LATE_COMMAND, 0)

    def _latched(self) -> None:
        if self.engine.take_seen() & MOVED:
            self._note_move()
            self._named = False
        self._phase = _MEASURE
        self._index = 0

    def _measure(self) -> None:
        engine, test = self.engine, self._index
        measure(
            self._signatures.state, self.record, test, engine.energy(test), engine.take_flag(test)
        )
        self._index = test + 1
        if self._index == self._tests:
            self._phase = _WEIGH
            self._index = 0

    def _weigh(self) -> None:
        signatures = self._signatures
        weigh(signatures.state, signatures.weights, self.record, self._index)
        self._index += 1
        if self._index == self._hypotheses:
            self._phase = _NAME
            self.engine.wait(self._naming, 0)

    def _name(self) -> None:
        if self._named:
            self._signatures.conclude(self.engine)
        else:
            self.record[registers.EVENT_FINDING] = UNNAMED
            registers.put32(self.record, registers.EVENT_SIZE, 0)
        self._phase = _TELL

    def _tell(self) -> None:
        self.news = VERDICT
        finding = self.record[registers.EVENT_FINDING]
        if finding >> registers.FINDING_CAUSE_SHIFT in _PASSING:
            self._passing = finding | registers.FINDING_ENDED
        if not self._moving:
            self.cover = registers.COVER_RINGING
        self._calm = False
        self._doubts = 2
        # A new alarm must wait for this one's capture. An onset meanwhile is not lost.
        self._phase = _LISTEN
        self.engine.wait(self._hold, 0)
