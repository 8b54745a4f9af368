"""How much evidence a feed site's methods ask for, and how long they wait for it."""

ALARM_SDS = 6.5  # deviations, from which one sample is an alarm; noise gives one a month
SURE = 0.95  # a probability beyond which the other outcomes go unmentioned

# Twice the log of a likelihood ratio.
NO_GAIN, MOST_STEPS = 0.3, 14  # at which a close fit stops, or after so many steps
TIE = 9.0  # within which two causes fit alike
WORTH_A_TRY = 25.0
PROOF = 48.0  # noise alone gives this to one of a capture's causes about once a year
UNMISTAKABLE = 200.0

# A variance over the healthy one: within which nothing is heard, and from which something is.
QUIET, NOISIER = 1.5, 2.2
GONE = 0.3  # of a fault's size, below which it is over
SELDOM_S = 1.0  # between the values of a thermometer, a meter or a position, at most
DOUBT_S = 0.5  # in which a sensor, a move, a tie or the waves may prove a change to be otherwise
NAMING_S = 1.0  # after which a fault's kind is well known
SAME_FAULT_S = 3.0  # within which every report of one fault, or of one valve's move, comes in
