"""The lengths of an hour and a day."""

HOUR_S = 3600.0
DAY_S = 24 * HOUR_S
