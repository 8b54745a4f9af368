"""EPANET's calibration files, rewritten as a list of tags.

A line has a location, a time in hours and a value. The location may be left out to repeat the
last, and a semicolon starts a comment.
"""

import re
from collections.abc import Sequence
from itertools import compress
from pathlib import Path

from linewalker.base.durations import HOUR_S
from linewalker.logs.grid import Grid
from linewalker.logs.layout import Field, Layout
from linewalker.logs.names import key
from linewalker.logs.numbers import is_number
from linewalker.logs.preamble import Preamble
from linewalker.logs.remarks import quoted, refusal
from linewalker.logs.text import HEAD_ROWS, Text, is_value
from linewalker.logs.time_columns import TimeColumns
from linewalker.site.channel import Channel
from linewalker.site.log import TIME_UNITS_S, LogSettings

ANALYSES = ("concentration", "conductivity", "ph", "turbidity")
_TIME = re.compile(r"([0-9]{1,9}(?:[.,][0-9]*)?|[.,][0-9]+)(?::([0-9]{1,2})(?::([0-9]{1,2}))?)?")
_LONGEST_RUN_H = 2000  # beyond this, bare numbers are seconds
_NUMBERED_SHARE = 0.7  # of the rows; a laboratory's list has some words, such as "ND"
_PLACED_SHARE = 0.9  # with fewer, rows leave out a place that repeats, as only this form does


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
    if sum(is_number(row[-1]) for row in sound) < _NUMBERED_SHARE * (len(rows) - 1):
        return False
    places = [key(row[0]) for row in sound if len(row) == 3]
    known = {key(name) for channel in channels for name in (channel.name, channel.at)}
    repeated = len(places) < _PLACED_SHARE * len(sound) or len(set(places)) <= len(places) / 2
    if not (repeated or known >= set(places) or not any(map(is_number, places))):
        return False  # the first column is the time
    commented = any(line.lstrip().startswith(";") for line in lines)
    if channels and known.isdisjoint(places) and (not commented or any(map(is_value, places))):
        return False
    if commented or len(places) < _PLACED_SHARE * len(sound):
        return True
    analysed = bool(channels) and all(channel.measures in ANALYSES for channel in channels)
    in_hours = max(_seconds(row[-2], HOUR_S) or 0 for row in sound) <= HOUR_S * _LONGEST_RUN_H
    return sound[0] == rows[0] and (
        title.lower().endswith((".dat", ".cal")) or analysed and in_hours
    )


def as_tag_list(
    text: Text, path: Path, channels: Sequence[Channel], settings: LogSettings
) -> tuple[Text, Layout]:
    """Each line keeps its number. A location is a channel's name, or else its `at`."""
    unit_s = TIME_UNITS_S[settings.time_unit or "h"]
    tag, number = "", 0
    with path.open("w", encoding="utf-8-sig") as file:
        for lines, _ in text.lines():
            for words in map(_words, lines):
                number += 1
                words = [word.replace('"', "") for word in words]
                t_s = _seconds(words[-2], unit_s) if len(words) in (2, 3) else None
                if len(words) >= 3:
                    tag = _tag(words[0], channels, number)
                if t_s is not None:
                    words = [tag, f"{t_s:.12e}", words[-1]]
                elif words:
                    words = ["?", "?", "?"]
                file.write("\t".join(words) + "\n")
    text = Text(path, aligned=True)
    grid = Grid(["tag", "time [s]", "value"], 1, [], [], text.head.rows, 1)
    fields = dict.fromkeys(range(max(len(channels), 1)), Field([2], TimeColumns((1,))))
    note = f"It is read as an EPANET calibration file, with times in {settings.time_unit or 'h'}."
    return text, Layout(grid, Preamble(), fields, [], 0, [note])


def _tag(location: str, channels: Sequence[Channel], line: int) -> str:
    if any(key(channel.name) == key(location) for channel in channels):
        return location
    there = [channel for channel in channels if key(channel.at) == key(location)]
    there = [channel for channel in there if channel.measures == "concentration"] or there
    if len(there) > 1:
        cause = f'"{there[0].name}" and "{there[1].name}" are both at {quoted(location)}'
        raise refusal(line, f"{cause}; write a channel's name in place of the location")
    return there[0].name if there else location
