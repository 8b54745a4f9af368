"""Puts a node together from a board and a plan, and runs it."""

import gc
import os
from array import array

from linewalker_core import plan as plans
from linewalker_core import registers
from linewalker_core.native import MICROPYTHON, Any, const
from linewalker_node.health import Health
from linewalker_node.pipeline import Pipeline
from linewalker_node.readings import Readings
from linewalker_node.server import Area, Server

_SAMPLES_A_TURN = const(32)  # a backlog must not keep the host waiting

# Where a node with no usable plan answers.
_FALLBACK_UNIT = const(1)
_FALLBACK_BAUD = const(115200)


class Node:
    def __init__(self, board: Any, plan_path: str) -> None:
        self.board = board
        self.status = status = array("H", bytearray(2 * registers.STATUS_WORDS))
        status[registers.VERSION] = registers.MAP_VERSION
        status[registers.RUNTIME] = 1 if MICROPYTHON else 2
        registers.put32(status, registers.BOOT_ID, int.from_bytes(os.urandom(4), "big"))
        self.pipeline: Pipeline | None = None
        areas = [Area(0, status)]
        plan = None
        try:
            plan = plans.load(plan_path)
            self.pipeline = Pipeline(plan, status)
            areas += self._publish(plan, self.pipeline)
        except plans.PlanError as error:
            status[registers.PLAN_STATE] = error.args[0]
        except (ImportError, MemoryError):
            status[registers.PLAN_STATE] = plans.UNSUPPORTED
        unit, baud = (
            (plan["unit"], plan["link"]["baud"]) if plan else (_FALLBACK_UNIT, _FALLBACK_BAUD)
        )
        self.server = Server(board.open_link(plan), unit, baud, areas, status)
        if self.pipeline:
            board.start(plan, self.pipeline.ring)

    def _publish(self, plan: dict[str, Any], pipeline: Pipeline) -> list[Area]:
        status = self.status
        status[registers.ENGINE] = registers.ENGINES.index(plan["engine"])
        status[registers.CHANNELS] = len(plan["channels"])
        status[registers.BLOCK_SAMPLES] = plan["block"]
        registers.put32(status, registers.PLAN_CHECKSUM, plan["checksum"])
        registers.put32(status, registers.SITE_DIGEST, plan["digest"])
        registers.put32(status, registers.PERIOD_US, plan["period_us"])
        readings = Readings(plan["channels"], pipeline.blocks.latest)
        self.health = Health(pipeline.checks, status)
        return [
            Area(registers.READINGS, readings.words, readings.refresh),
            Area(registers.HEALTH, self.health.words, self.health.refresh),
            Area(registers.DEMANDS, pipeline.demands.words, write=pipeline.demands.write),
            Area(registers.EVENTS, pipeline.events.words),
            Area(registers.BLOCKS, pipeline.blocks.journal.words),
        ] + [Area(registers.CAPTURES[i], slot) for i, slot in enumerate(pipeline.captures.slots)]

    def turn(self) -> bool:
        """One turn of the main loop. False when the board wants it to end."""
        busy = self.pipeline.drain(_SAMPLES_A_TURN) if self.pipeline else False
        self.server.poll(self.board.now_us())
        return self.board.idle(busy or self.server.framer.receiving())

    def run(self) -> None:
        gc.collect()
        while self.turn():
            pass
