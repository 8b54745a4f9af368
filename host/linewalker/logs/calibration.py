"""EPANET's calibration files, rewritten as a list of tags.

A line has a location, a time in hours and a value. The location may be left out to repeat the
last, and a semicolon starts a comment.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import compress

from linewalker.base.durations import HOUR_S
from linewalker.logs.names import key
from linewalker.logs.numbers import is_number
from linewalker.logs.remarks import quoted, refusal
from linewalker.logs.shares import MOST, NEARLY_ALL
from linewalker.logs.text import HEAD_ROWS, Text, is_value
from linewalker.site.channel import Channel
from linewalker.site.log import TIME_UNITS_S

ANALYSES = ("concentration", "conductivity", "ph", "turbidity")
_TIME = re.compile(r"([0-9]{1,9}(?:[.,][0-9]*)?|[.,][0-9]+)(?::([0-9]{1,2})(?::([0-9]{1,2}))?)?")
_UNREADABLE = ["?", 1e99, 1e99]  # a row of data, which is counted as having no time
_LONGEST_RUN_H = 2000  # beyond this, bare numbers are seconds


def _words(line: str) -> list[str]:
    return line.partition(";")[0].split()


def _seconds(word: str, unit_s: float) -> float | None:
    if not (match := _TIME.fullmatch(word)):
        return None
    hours, minutes, seconds = (float(part.replace(",", ".")) for part in match.groups("0"))
    return hours * (HOUR_S if match[2] else unit_s) + minutes * 60 + seconds


def is_calibration(text: Text, title: str, channels: Sequence[Channel]) -> bool:
    lines = next(text.lines())[0][: 2 * HEAD_ROWS]
    rows = list(filter(None, map(_words, lines)))
    shaped = [len(row) in (2, 3) and _seconds(row[-2], 1) is not None for row in rows]
    sound = list(compress(rows, shaped))
    if text.aligned or not sound or len(sound[0]) < 3 or not all(shaped[1:5]):
        return False
    if sum(is_number(row[-1]) for row in sound) < MOST * (len(rows) - 1):
        return False
    places = [key(row[0]) for row in sound if len(row) == 3]
    known = {key(name) for channel in channels for name in (channel.name, channel.at)}
    repeated = len(places) < NEARLY_ALL * len(sound) or len(set(places)) <= len(places) / 2
    if not (repeated or known >= set(places) or not any(map(is_number, places))):
        return False  # the first column is the time
    commented = any(line.lstrip().startswith(";") for line in lines)
    if channels and known.isdisjoint(places) and (not commented or any(map(is_value, places))):
        return False
    if commented or len(places) < NEARLY_ALL * len(sound):
        return True
    analysed = bool(channels) and all(channel.measures in ANALYSES for channel in channels)
    in_hours = max(_seconds(row[-2], HOUR_S) or 0 for row in sound) <= HOUR_S * _LONGEST_RUN_H
    return sound[0] == rows[0] and (
        title.lower().endswith((".dat", ".cal")) or analysed and in_hours
    )


def as_tag_list(text: Text, channels: Sequence[Channel], unit: str) -> Iterator[Sequence[object]]:
    """A header, and a row for each line. A location is a channel's name, or else its `at`."""
    yield "tag", "time [s]", "value"
    tag, unit_s = "", TIME_UNITS_S[unit]
    for number, line in enumerate((line for lines, _ in text.lines() for line in lines), 1):
        words = _words(line.replace('"', ""))
        tag = _tag(words[0], channels, number) if len(words) >= 3 else tag
        t_s = _seconds(words[-2], unit_s) if len(words) in (2, 3) else None
        yield _UNREADABLE * bool(words) if t_s is None else [tag, t_s, words[-1]]


def _tag(location: str, channels: Sequence[Channel], line: int) -> str:
    if any(key(channel.name) == key(location) for channel in channels):
        return location
    there = [channel for channel in channels if key(channel.at) == key(location)]
    there = [channel for channel in there if channel.measures == "concentration"] or there
    if len(there) > 1:
        cause = f'"{there[0].name}" and "{there[1].name}" are both at {quoted(location)}'
        raise refusal(line, f"{cause}; write a channel's name in place of the location")
    return there[0].name if there else location
