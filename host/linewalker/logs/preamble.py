"""The start and the sampling interval, where the rows above a table or a file's name give them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from linewalker.base.stamps import Form, Stamps, form_of
from linewalker.base.units import parse_unit
from linewalker.logs.numbers import is_number

_SAMPLING = r"(?:sampl(?:e|ing)|scan|log(?:ging)?|record(?:ing)?|acquisition|storage|data|time)"
_LABELS = {
    "rate": rf"{_SAMPLING} ?(?:rate|freq(?:uency)?)|fs|abtastrate",
    "step": r"delta ?[xt]|dt|tinterval|(?:wf |x ?)?increment",
    # These say nothing without a unit.
    "interval": rf"{_SAMPLING} ?(?:interval|period|step)|sampl(?:e|ing) ?time|sampling|interval"
    "|rate|intervall",
    "offset": "x0",
    "axis": "x unit label|x unit|time unit",
    "start": r"(?:(?:log(?:ging)?|record(?:ing)?|measurement|acquisition|wf) ?)?start(?:ed)?"
    r"(?: ?(?:date ?/? ?time|date|time|at|zeit))?|t0|begin|date(?: ?[/&]? ?time)?|time",
}
_LABEL = re.compile(
    r"(?<![^\s#;])(?:{})(?![a-z\d])\s*(?:[(\[](?P<unit>[^)\]]*)[)\]])?\s*[:=]?".format(
        "|".join(f"(?P<{kind}>{pattern})" for kind, pattern in _LABELS.items())
    ),
    re.IGNORECASE,
)
_UNITS_AND_ZONES = ("s", "min", "utc", "z", "am", "pm")  # how they end
_AMOUNT = re.compile(r"(?P<number>[-+]?\d*[.,]?\d+(?:e[-+]?\d+)?)\s*(?P<unit>[^\d\s]\S*)?", re.I)
_IN_TITLE = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_.]?([01]\d)[-_.]?([0-3]\d)"
    r"(?:[-_T ]?([0-2]\d)[-_.:h]?([0-5]\d)(?:[-_.:m]?([0-5]\d))?)?(?!\d)"
)


@dataclass
class Preamble:
    """`date` and `clock` are as written; `date` may hold the time of day too."""

    interval_s: float | None = None
    offset_s: float = 0.0
    time_unit: str = ""
    intervals_differ: bool = False
    date: str = ""
    clock: str = ""

    @property
    def start(self) -> str:
        """Empty unless the time of day is given."""
        if ":" in self.date:
            return self.date
        return f"{self.date} {self.clock}" if self.date and self.clock else ""

    def read(self, *rows: Sequence[str]) -> Self:
        """A later row overrules an earlier one, as a segment's heading does the file's."""
        for row in rows:
            self._read(row)
        return self

    def _read(self, row: Sequence[str]) -> None:
        text = " ".join(" ".join(row[:200]).replace("_", " ").split())[:5000].lstrip("#;/% ")
        labels = list(_LABEL.finditer(text))
        for label, end in zip(labels, [*(one.start() for one in labels[1:]), None], strict=False):
            # "End time" and "Export date" are not the start.
            before, value = text[: label.start()].rstrip(), text[label.end() : end].strip(" ,;")
            if before[-1:].isalpha() and not before.lower().endswith(_UNITS_AND_ZONES):
                continue
            if label["start"]:
                self._read_start(value)
            elif label["axis"]:
                self.time_unit = value.split(" ")[0]
            elif label["step"] and len(own := {*value.split()}) > 1 and all(map(is_number, own)):
                self.intervals_differ = True
            elif (amount := _seconds(value, label, self.time_unit or "s")) is not None:
                if label["offset"]:
                    self.offset_s = amount
                elif 0 < amount < 1e8:
                    self.interval_s = amount

    def _read_start(self, value: str) -> None:
        words = value.split()
        for count in range(min(len(words), 7), 0, -1):
            form = form_of(text := " ".join(words[:count]).rstrip(",;"))
            if form:
                setattr(self, "date" if form is Form.DATE else "clock", text)
                return


def _seconds(value: str, label: re.Match[str], usual: str) -> float | None:
    """None unless every column states the same."""
    first = value.split(" ")[0]
    if form_of(first) is Form.CLOCK:
        return float(Stamps([first], Form.CLOCK).seconds()[0])
    amounts = {(found["number"], found["unit"]) for found in _AMOUNT.finditer(value)}
    if len(amounts) != 1 or not _AMOUNT.match(value):
        return None
    ((number, unit),) = amounts
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", number):
        return None  # the comma could stand between thousands
    unit = unit or label["unit"] or ("Hz" if label["rate"] else "" if label["interval"] else usual)
    amount = float(number.replace(",", "."))
    with suppress(ValueError, ZeroDivisionError):
        known = parse_unit(re.sub(r"^(k?)Sa?/s", r"\1Hz", unit.rstrip(",;")), "s")
        if known.measures("s"):
            return amount * known.gain
        if known.measures("Hz"):
            return 1 / (amount * known.gain)
    return None


def start_in(titles: Sequence[str]) -> str:
    """The date, and any time of day, in a name such as "log_20240514_0800.csv"."""
    for match in filter(None, map(_IN_TITLE.search, titles)):
        return "{}-{}-{} {}:{}:{}".format(*match.groups("00"))
    return ""


def without_date(title: str) -> str:
    return _IN_TITLE.sub("", title).strip(" -_.")
