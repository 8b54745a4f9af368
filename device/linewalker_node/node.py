"""Puts a node together from a board and a plan, and runs it."""

import gc
import os
from array import array

from linewalker_core import plan as plans
from linewalker_core import registers
from linewalker_core.known_answer import answers
from linewalker_core.native import MICROPYTHON, Any, micropython
from linewalker_node import tidy_heap
from linewalker_node.health import Health
from linewalker_node.pipeline import Pipeline
from linewalker_node.readings import Readings
from linewalker_node.rtu import TICKS_MASK
from linewalker_node.server import BUSY, IDLE_MS, ILLEGAL_VALUE, Area, Server
from linewalker_node.supervisor import Supervisor

_COMMANDS = (registers.COMMAND_RESTART, registers.COMMAND_MAINTENANCE, registers.COMMAND_INJECT)


def serve(board: Any, folder: str) -> None:
    """Run the plan in `folder`, afresh after each command, until maintenance or the board's end."""
    command = registers.COMMAND_RESTART
    while command and command != registers.COMMAND_MAINTENANCE:
        tidy_heap(True)
        command = Firmware(board, folder, command == registers.COMMAND_INJECT).run()


class Firmware:
    def __init__(self, board: Any, folder: str, injected: bool = False) -> None:
        self.board = board
        self.status = status = array("H", [0] * registers.STATUS_WORDS)
        status[registers.VERSION] = registers.MAP_VERSION
        status[registers.RUNTIME] = 1 if MICROPYTHON else 2
        status[registers.INJECTED] = injected
        registers.put32(status, registers.BOOT_ID, int.from_bytes(os.urandom(4), "big"))
        self.pipeline: Pipeline | None = None
        self.supervisor: Any = None
        self._injection: Any = None
        self.sampling = array("H", [0] * registers.SAMPLING_WORDS)
        self.sampling[registers.SAMPLING_OVERSAMPLE] = 1
        self._command = 0
        areas = [
            Area(0, status),
            Area(registers.SAMPLING, self.sampling),
            Area(registers.COMMAND, array("H", (0,)), write=self._obey),
        ]
        plan = None
        try:
            plan = _addressed(plans.load(folder + "/plan.lwp"))
            areas += self._start(plan, folder, injected)
        except plans.PlanError as error:
            status[registers.PLAN_STATE] = error.args[0]
        except (ImportError, MemoryError, OSError, ValueError) as error:
            print("This board cannot run its plan:", repr(error))
            status[registers.PLAN_STATE] = plans.UNSUPPORTED
        except Exception:  # noqa: BLE001  Its checksum is right, but no host of ours made it.
            status[registers.PLAN_STATE], plan = plans.DAMAGED, None
        if status[registers.PLAN_STATE] or not self.pipeline:
            self.pipeline = self.supervisor = None
            board.stop()
            plan = _link_settings(folder) or plan
        else:
            areas[0].refresh, areas[1].refresh = self._refresh, self.supervisor.refresh
        unit = plan["unit"] if plan else 1
        self.servers = [
            Server(port, unit, baud, areas + [_speed(port)], status, board.tend)
            for port, baud in board.open_links(plan)
        ]
        self._on_buses = [server for server in self.servers if server.port.shared]
        for server in self.servers:
            if not server.port.shared:
                server.port.meanwhile = self._turn_on_buses

    def _start(self, plan: dict[str, Any], folder: str, injected: bool) -> list[Area]:
        status = self.status
        self.pipeline = pipeline = Pipeline(plan, status, self.board.tend)
        self._check_kernel(plan, folder)
        self.sampling[registers.SAMPLING_OVERSAMPLE] = pipeline.ring.oversample
        kind: Any = Supervisor
        if pipeline.trip:
            from linewalker_node.trip import TripSupervisor

            kind = TripSupervisor
        self.supervisor = kind(self.board, pipeline, plan["period_us"], self.sampling)
        self.health = Health(pipeline.checks, status, self.supervisor)
        readings = Readings(plan["channels"], pipeline.blocks, self.supervisor)
        recent = registers.RECENT_FRAMES * pipeline.ring.channels
        demands, width = pipeline.demands, registers.DEMAND_WORDS * pipeline.ring.channels
        targets = demands.words if demands else array("H", [0] * width)
        areas = [
            Area(registers.READINGS, readings.words, readings.refresh),
            Area(registers.HEALTH, self.health.words, self.health.refresh),
            Area(registers.DEMANDS, targets, write=demands and demands.write),
            Area(registers.EVENTS, pipeline.events.words),
            Area(registers.BLOCKS, pipeline.blocks.words),
            Area(registers.RECENT, memoryview(pipeline.ring.codes)[:recent]),
        ]
        if pipeline.captures:
            areas += [Area(registers.CAPTURES[i], s) for i, s in enumerate(pipeline.captures.slots)]
        if pipeline.history:
            areas.append(Area(registers.HISTORY, pipeline.history.words, self._refresh))
        if pipeline.trip:
            areas.append(Area(registers.TRIP, pipeline.trip.words, pipeline.trip.refresh))
        if injected:
            from linewalker_node.injection import Injection

            self._injection = injection = Injection(pipeline.ring, self.board.now_us())
            areas.append(Area(registers.INJECTION, injection.words, write=injection.write))
        else:
            self.board.start(plan, self)
        status[registers.ENGINE] = registers.ENGINES.index(plan["engine"])
        status[registers.CHANNELS] = len(plan["channels"])
        status[registers.BLOCK_SAMPLES] = plan["block"]
        registers.put32(status, registers.PLAN_CHECKSUM, plan["checksum"])
        registers.put32(status, registers.SITE_DIGEST, plan["digest"])
        registers.put32(status, registers.PERIOD_US, plan["period_us"])
        for i, word in enumerate(plan.get("notes", ())):
            status[registers.PLAN_NOTES + i] = word
        return areas

    def _check_kernel(self, plan: dict[str, Any], folder: str) -> None:
        """A kernel that computes wrongly would give confident wrong verdicts, so it may not run."""
        try:
            known = plans.load(folder + "/answer.lwp")
        except plans.PlanError:
            return
        if self.pipeline and known["plan"] == plan["checksum"]:
            detector = self.pipeline.detector
            agrees = known["answer"] == answers(plan, detector and detector.engine)
            verdict = registers.KERNEL_AGREES if agrees else registers.KERNEL_DIFFERS
            self.sampling[registers.SAMPLING_KERNEL] = verdict
            if not agrees:
                raise ValueError("its kernel's integers are not the host's")

    def _refresh(self) -> None:
        if self.pipeline:
            self.pipeline.refresh(self.board.waiting())
            if self.supervisor.stalled and self.pipeline.detector:
                self.status[registers.COVER] = registers.COVER_DEGRADED

    def _obey(self, index: int, count: int, data: bytearray, at: int) -> int:
        command = data[at] << 8 | data[at + 1]
        trip, cause = self.pipeline and self.pipeline.trip, command - registers.COMMAND_TRIP
        if command in _COMMANDS:
            self._command = command
        elif trip and command == registers.COMMAND_RESET_TRIP:
            return 0 if trip.reset() else BUSY
        elif trip and registers.TRIP_LEAK <= cause <= registers.TRIP_COMMAND:
            trip.latch(cause)
        else:
            return ILLEGAL_VALUE
        return 0

    @micropython.native
    def turn(self) -> bool:
        """One turn of the main loop. False when it should end."""
        board, supervisor = self.board, self.supervisor
        now_us, sleep_ms = board.now_us(), IDLE_MS
        if supervisor is None:
            board.feed_watchdog()
        elif supervisor.behind or (now_us - supervisor.worked_us) & TICKS_MASK >= board.batch_us:
            supervisor.work()
            now_us, sleep_ms = board.now_us(), 0 if supervisor.behind else IDLE_MS
        for server in self.servers:
            if supervisor is not None and supervisor.trip is not None:
                supervisor.watch_if_due()
            patience_ms = server.poll(now_us)
            if patience_ms < sleep_ms:
                sleep_ms = patience_ms
        if self._injection is not None and self._injection.abandoned(now_us):
            self._command = registers.COMMAND_RESTART
        return not (self._command and self._is_silent()) and board.idle(sleep_ms)

    def _turn_on_buses(self) -> None:
        """A turn that leaves out the USB port, which calls it from within a write that waits."""
        servers, self.servers = self.servers, self._on_buses
        try:
            self.turn()
        finally:
            self.servers = servers

    def _is_silent(self) -> bool:
        sending = 0
        for server in self.servers:
            sending |= server.port.sending
        return not sending

    def run(self) -> int:
        """Returns the command that ended it, or 0."""
        tidy_heap(False)
        if MICROPYTHON:
            self.status[registers.FREE_HEAP_KB] = min(gc.mem_free() // 1000, 0xFFFF)
        try:
            while self.turn():
                pass
        finally:
            self.board.stop()
        return self._command


def _speed(port: Any) -> Area:
    return Area(registers.FAST_PORT, array("H", (port.is_fast,)))


def _addressed(plan: dict[str, Any]) -> dict[str, Any]:
    """The plan, if it gives a unit and a baud rate at which a node can answer."""
    if not (1 <= plan["unit"] <= 247 and plan["link"]["baud"] >= 1200):
        raise plans.PlanError(plans.DAMAGED, "the plan's unit or baud rate is none")
    return plan


def _link_settings(folder: str) -> dict[str, Any] | None:
    """Kept apart from the plan, so that a node that has lost its plan keeps its place on a bus."""
    try:
        return _addressed(plans.load(folder + "/link.lwp"))
    except (plans.PlanError, LookupError, TypeError):
        return None
