"""Each channel's NAMUR NE 107 status, worked out when a master asks."""

from array import array

from linewalker_core import codes, registers
from linewalker_core.checks import Checks
from linewalker_core.native import Any


class Health:
    """`ages_ms` has an entry a channel, which whatever polls the channel keeps up."""

    def __init__(self, checks: Checks, status: Any) -> None:
        self.ages_ms = array("i", [0] * len(checks.marks))
        self.words = array("H", [0] * (registers.HEALTH_WORDS * len(self.ages_ms)))
        self._checks = checks
        self._status = status

    def refresh(self) -> None:
        for i in range(len(self.ages_ms)):
            at = registers.HEALTH_WORDS * i
            self.words[at + registers.HEALTH_STATUS] = self._judge(i)
            self.words[at + registers.HEALTH_CAUSE] = self._checks.fault(i)
            self.words[at + registers.HEALTH_AGE] = min(self.ages_ms[i] // 100, 0xFFFF)

    def _judge(self, channel: int) -> int:
        checks = self._checks
        if checks.failed(channel):
            return registers.STATUS_FAILURE
        if self._status[registers.INJECTED]:
            return registers.STATUS_FUNCTION_CHECK
        if not codes.VALID_LOW <= checks.code(channel) <= codes.VALID_HIGH:
            return registers.STATUS_OUT_OF_SPECIFICATION
        return registers.STATUS_MAINTENANCE if checks.fault(channel) else registers.STATUS_GOOD
