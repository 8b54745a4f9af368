"""How much of a log must agree for a guess at its form to stand."""

MOST, NEARLY_ALL = 0.7, 0.9  # of the rows or cells, as some hold a word, a gap or a clock change
OFTEN = 0.2  # of the rows; a state of the plant changes, and a clock turns back, more seldom
JITTER = 0.25  # of a step: the most by which a steady log's rows are early or late
AT_AN_END = 3  # rows at the start or the end of an export, that may be interpolated or misdated
SAME_STEP = 0.1  # by which two steps may differ, through jitter or rounding
