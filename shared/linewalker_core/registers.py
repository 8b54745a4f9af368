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
INJECTED = const(28)
SAMPLER_ERRORS = const(29)
FREE_HEAP_KB = const(30)
WAITING = const(31)  # samples that have been taken, and are not yet counted in SAMPLES
PLAN_NOTES = const(32)  # to the end: words that the plan's maker left for whoever reads the node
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

# Three words a channel: its NAMUR NE 107 status, the cause of its fault, and its value's age.
HEALTH = const(300)
HEALTH_WORDS = const(3)
HEALTH_STATUS = const(0)
HEALTH_CAUSE = const(1)
HEALTH_AGE = const(2)  # tenths of a second, up to 65535
STATUSES = ("good", "maintenance required", "out of specification", "function check", "failure")
STATUS_GOOD = const(0)
STATUS_MAINTENANCE = const(1)
STATUS_OUT_OF_SPECIFICATION = const(2)
STATUS_FUNCTION_CHECK = const(3)
STATUS_FAILURE = const(4)

# Two float32 a channel, writable for a demand: its target, and the seconds that it takes to reach.
DEMANDS = const(500)
DEMAND_WORDS = const(4)

COMMAND = const(800)
COMMAND_RESTART = const(0x5253)
COMMAND_MAINTENANCE = const(0x4D41)
COMMAND_INJECT = const(0x494A)
COMMAND_RESET_TRIP = const(0x5254)
COMMAND_TRIP = const(0x5400)  # plus a cause from TRIP_LEAK up

# A sequence number, then whole frames that take the converter's place.
INJECTION = const(810)
INJECTION_WORDS = const(123)

# How the node samples. Older firmware has no such area.
SAMPLING = const(940)
SAMPLING_OVERSAMPLE = const(0)  # conversions that are averaged into a sample
SAMPLING_CLOCK = const(1)
SAMPLING_JITTER_US = const(2)  # the most that two conversions were off a period apart
SAMPLING_CONVERSION_US = const(3)  # the processor's time for the last one, outside the batches
SAMPLING_TIMED = const(4)  # samples, and then the time spent on their batches; both wrap
SAMPLING_BUSY_US = const(6)
SAMPLING_KERNEL = const(8)
SAMPLING_WORDS = const(16)

CLOCKS = ("", "main loop", "interrupt", "hardware")
CLOCK_NONE = const(0)
CLOCK_MAIN_LOOP = const(1)
CLOCK_INTERRUPT = const(2)
CLOCK_HARDWARE = const(3)

# The known-answer test at the start.
KERNELS = ("not checked", "agrees", "differs")
KERNEL_AGREES = const(1)
KERNEL_DIFFERS = const(2)

# 1 if the port that is asked is as fast as USB, whatever its baud rate. Older firmware lacks it.
FAST_PORT = const(960)

# On a node with a trip output.
TRIP = const(970)
TRIP_CAUSE = const(0)  # 0 while the output is high
TRIP_NUMBER = const(1)  # of the plan's limit that was passed, and the code that passed it
TRIP_CODE = const(2)
TRIP_SAMPLE = const(3)
TRIP_PHASE = const(6)  # now
TRIP_WORDS = const(16)

TRIPS = ("", "start", "limit", "stalled", "no host", "leak", "blockage", "rupture", "command")
TRIP_START = const(1)
TRIP_LIMIT = const(2)
TRIP_STALLED = const(3)
TRIP_NO_HOST = const(4)
TRIP_LEAK = const(5)
TRIP_RUPTURE = const(7)
TRIP_COMMAND = const(8)

PHASE_IDLE = const(1)
PHASE_STARTING = const(2)
PHASE_RUNNING = const(4)

# Event n is in slot n % EVENT_SLOTS, and stays until it is overwritten.
EVENTS = const(1000)
EVENT_SLOTS = const(32)
EVENT_WORDS = const(24)
EVENT_NUMBER = const(0)
EVENT_SAMPLE = const(2)
EVENT_FINDING = const(5)
EVENT_SIZE = const(6)
EVENT_EVIDENCE = const(8)

EVIDENCE_WORDS = const(4)
EVIDENCE_SCHEME = const(0)
EVIDENCE_FINDING = const(1)
EVIDENCE_FLAGS = const(2)
EVIDENCE_STRENGTH = const(3)
SCHEMES = ("", "luenberger", "hgo", "thermal", "resonator", "uio", "matched", "flow")
SCHEME_FLOW = const(7)

# A finding is a cause, and in its low byte the pipe (for a leak) or the node's channel.
FINDING_CAUSE_SHIFT = const(8)
FINDING_ENDED = const(0x8000)
CAUSES = (
    "", "leak", "bias", "noise", "range", "frozen", "spike", "dropout", "blockage", "trip",
    "rupture",
)  # fmt: skip
CAUSE_LEAK = const(1)
CAUSE_BIAS = const(2)
CAUSE_NOISE = const(3)
CAUSE_RANGE = const(4)
CAUSE_FROZEN = const(5)
CAUSE_SPIKE = const(6)
CAUSE_DROPOUT = const(7)
CAUSE_BLOCKAGE = const(8)
CAUSE_TRIP = const(9)  # the low byte is its cause
CAUSE_RUPTURE = const(10)  # the low byte is which of the plan's watches found it

# Block n is in slot n % BLOCK_SLOTS: a header, then two words a channel.
BLOCKS = const(2000)
BLOCK_SLOTS = const(32)
BLOCK_NUMBER = const(0)
BLOCK_SAMPLE = const(2)
BLOCK_MEANS = const(5)
QUALITIES = ("good", "missing", "out of range", "stuck", "spike", "stale")
QUALITY_MISSING = const(1)
QUALITY_RANGE = const(2)
QUALITY_STUCK = const(3)
QUALITY_SPIKE = const(4)
QUALITY_STALE = const(5)

# Frames of one code a channel, in a circle that the node keeps writing: for a look at the noise.
RECENT = const(8000)
RECENT_FRAMES = const(120)

# Each capture is a header, then CAPTURE_FRAMES frames of one code a channel.
CAPTURES = (16000, 32000)
CAPTURE_FRAMES = const(512)
CAPTURE_BEFORE = const(192)
CAPTURE_READY = const(0)
CAPTURE_SAMPLE = const(1)
CAPTURE_CODES = const(4)

# Row n, from 1, has the means of samples (n - 1) * every + 1 to n * every, in slot (n - 1) % rows.
HISTORY = const(48000)
HISTORY_SAMPLES = const(0)  # as in the status, so that one short read tells all
HISTORY_WAITING = const(3)
HISTORY_TRIGGER = const(4)  # the sample at which a test last fired
HISTORY_EVERY = const(7)
HISTORY_ROWS = const(8)
HISTORY_CHANNELS = const(9)
HISTORY_CODES = const(10)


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
