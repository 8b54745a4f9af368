"""The sizes and the times that the rules on water quality share."""

from linewalker.base.durations import DAY_S, HOUR_S

SIDES = 1, -1  # a rise and a fall
# In deviations of Gaussian noise, which passes these once in 40 and 5e7 tries.
USUAL, RARE = 2.0, 5.5
CLEAR = 1.8  # times its limit: further than the routine at its worst is likely to go

LEAST_READINGS = 3  # in a median, to outvote one spike
GAP_INTERVALS = 4  # with no reading, from which a signal has been silent
ROW_S = 60.0  # faster samples are averaged to this, unless the water is faster still
SLOT_S = 600.0  # of a network's flows, and of an injection's start and end
GRAB_S = 1500.0  # samples further apart than this are few, and may catch a plume only once
SPARSE_S = 1.1 * HOUR_S  # and further apart than this, they show nothing of its front

SPIKE_S = 750.0  # in one signal alone, anything shorter may be a bubble or a flake
WINDOW_S = 2400.0  # of the readings that a running median holds
SLIP_H = 2  # by which a pump may be early or late, or an alarm come after its onset
PULSE_S = 3 * HOUR_S  # a brief change is over by then
SETTLED_S = 6 * HOUR_S  # a change that has lasted this long is a new level
PLUME_S = 12 * HOUR_S  # in which one plume passes the sensors
OUTLASTING_S = 2 * DAY_S  # whole daily cycles, and more than any plume lasts
MOST_OF_A_DAY_H = 20  # a record of so many hours has shown a day's routine
TURNOVER_S = 3 * DAY_S  # in which tanks have filled and drained
WEEK_S = 7 * DAY_S  # for which a change is remembered, as it may come back or be undone
ROUTINE_DAYS = 14  # in which whatever is routine has recurred
SETTLINGS = 3  # times the water's time of passage, after which nearly all of it has left
