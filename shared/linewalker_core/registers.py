"""The node's Modbus register map. docs/registers.md explains it.

Numbers wider than a register put their high word first.
"""

from linewalker_core.native import Any, const

MAP_VERSION = const(1)

# Status, from address 0.
VERSION = const(0)
RUNTIME = const(1)
ENGINE = const(2)
PLAN_STATE = const(3)
PLAN_CHECKSUM = const(4)
SITE_DIGEST = const(6)
BOOT_ID = const(8)
CHANNELS = const(10)
PERIOD_US = const(11)
BLOCK_SAMPLES = const(13)
COVER = const(14)
SAMPLES = const(15)
LAST_EVENT = const(18)
LAST_BLOCK = const(20)
MISSED_SAMPLES = const(22)
WORST_BACKLOG = const(24)
REQUESTS = const(25)
BAD_FRAMES = const(26)
EXCEPTIONS = const(27)
STATUS_WORDS = const(48)

RUNTIMES = ("", "micropython", "cpython")
ENGINES = ("none", "fixed", "float")

COVER_NONE = const(0)
COVER_FULL = const(1)
COVER_SETTLING = const(2)
COVER_RINGING = const(3)
COVER_MOVING = const(4)
COVER_DEGRADED = const(5)

# The latest block means, as a float32 a channel, in the channel's unit.
READINGS = const(100)
MAX_CHANNELS = const(64)

# Event n is in slot n % EVENT_SLOTS, and stays until it is overwritten.
EVENTS = const(1000)
EVENT_SLOTS = const(32)
EVENT_WORDS = const(24)
EVENT_NUMBER = const(0)
EVENT_SAMPLE = const(2)
EVENT_FINDING = const(5)
EVENT_SIZE = const(6)
EVENT_EVIDENCE = const(8)

MAX_SCHEMES = const(4)
EVIDENCE_WORDS = const(4)
EVIDENCE_SCHEME = const(0)
EVIDENCE_FINDING = const(1)
EVIDENCE_FLAGS = const(2)
EVIDENCE_STRENGTH = const(3)
SCHEMES = ("", "luenberger", "hgo", "thermal", "resonator", "uio")

# A finding is a cause, and in its low byte the pipe (for a leak) or the node's channel.
FINDING_CAUSE_SHIFT = const(8)
FINDING_ENDED = const(0x8000)
CAUSES = ("", "leak", "bias", "noise", "range", "frozen", "spike", "dropout")
CAUSE_LEAK = const(1)
CAUSE_BIAS = const(2)
CAUSE_NOISE = const(3)
CAUSE_SPIKE = const(6)

# Block n is in slot n % BLOCK_SLOTS: a header, then two words a channel.
BLOCKS = const(2000)
BLOCK_SLOTS = const(32)
BLOCK_NUMBER = const(0)
BLOCK_SAMPLE = const(2)
BLOCK_MEANS = const(5)

# Each capture is a header, then CAPTURE_FRAMES frames of one code a channel.
CAPTURES = (16000, 32000)
CAPTURE_FRAMES = const(512)
CAPTURE_BEFORE = const(192)
CAPTURE_READY = const(0)
CAPTURE_SAMPLE = const(1)
CAPTURE_CODES = const(4)


def put32(words: Any, at: int, value: int) -> None:
    words[at] = value >> 16 & 0xFFFF
    words[at + 1] = value & 0xFFFF


def add(words: Any, at: int, width: int, amount: int) -> None:
    """Add to a counter of `width` words, which may outgrow what MicroPython holds unallocated."""
    at += width
    while amount and width:
        at -= 1
        width -= 1
        amount += words[at]
        words[at] = amount & 0xFFFF
        amount >>= 16


def number(words: Any, at: int, width: int) -> int:
    value = 0
    for i in range(width):
        value = value << 16 | words[at + i]
    return value
