"""How much of a log must agree for a guess at its form to stand."""

MOST, NEARLY_ALL = 0.7, 0.9  # of the rows or cells, as some hold a word, a gap or a clock change
SAME_STEP = 0.1  # by which two steps may differ, through jitter or rounding
