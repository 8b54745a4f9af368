"""How a node takes its samples and works them off, which the host's budget must know too."""

from linewalker_core.native import const

BATCH = const(64)  # frames; a call costs as much as a frame does, so many go in one
TRIP_BATCH = const(32)  # a trip's limits are not looked at during a batch
PACED_BATCH = const(8)  # each stage of a batch delays a paced sample, so it is kept short
LONGEST_BATCH_US = const(60000)
MOST_DMA_CHIPS = const(2)  # a state machine has two groups of outputs besides the clock
