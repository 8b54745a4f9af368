"""Quality flags: which columns hold them, whose they are, and which of their codes are good."""

import re
from bisect import bisect
from collections import Counter, defaultdict
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from linewalker.base.samples import Floats
from linewalker.logs.cells import Mask, Places
from linewalker.logs.grid import CellGrid
from linewalker.logs.limits import MAX_DISTINCT
from linewalker.logs.names import key, parts
from linewalker.logs.remarks import Remarks, quoted, refusal
from linewalker.logs.time_columns import companions
from linewalker.site.log import LogSettings
from linewalker.sources.payload import OPC_GOOD, OPC_UA_BAD

_CODES = (
    "quality qual opcquality qualitycode qualityflag dataquality dataintegrity statuscode qc qf "
    "qcflag qualifier qualität"
)
_TRUE_IF_GOOD = "good isgood valid isvalid validity ok"
_TRUE_IF_BAD = "bad isbad questionable isquestionable invalid suspect"
# These may speak of the plant, unless they belong to one tag.
_VAGUE = "status sts flag flags"
_OF_A_TAG = "q error err fault"
_TRUE = ("true", "1", "-1", "yes", "y", "t", "wahr")
_FALSE = ("false", "0", "no", "n", "f", "falsch")
_GOOD_WORDS = re.compile(r"good(?!.*override).*|ok|okay|valid|normal|gut|g|approved|provisional")
_BAD_WORDS = re.compile(r"(bad|uncertain|invalid|question|suspect|stale|comm.*(fail|err|los)).*")
# A process alarm or a pump's state leaves the reading sound, and a leak raises an alarm.
_ALARM_WORDS = re.compile(
    r"(?:high|hi|low|lo|[ _-]|hh|ll|alarm|alert|warning|warn){1,6}|run(?:ning)?|stop(?:ped)?|on|off"
)
_INITIAL_VALUE = "133"  # a historian's value at the start of a query; OPC has no such code
_MOST_TO_GUESS = 8  # more different numbers than this are a measure, such as a signal's strength
_CLEAR_MAJORITY = 0.8


class Flag(NamedTuple):
    """Columns of one `kind` share their codes. One that is `shared` is for several tags."""

    column: int
    kind: str
    shared: bool = False


def _kind(grid: CellGrid, column: int, name: Sequence[str], own: bool) -> str | None:
    kind = "".join(part for part in name if not part.isdigit())
    cells = [cell.strip().lower() for cell in grid.sample(column)]
    named = kind in f"{_CODES} {_TRUE_IF_GOOD} {_TRUE_IF_BAD} {_VAGUE} {_OF_A_TAG * own}".split()
    named = named and (kind != "q" or len(set(cells)) <= _MOST_TO_GUESS // 2)  # or else a flow
    if named and not any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*(e0)?", cell) for cell in set(cells)):
        return kind
    worded = 2 * sum(cell.startswith(("good", "bad")) for cell in cells) > len(cells)
    return "quality" if worded and (own or kind in ("", "q")) else None


def flag_columns(grid: CellGrid, columns: Sequence[int]) -> set[int]:
    """Of columns that are not yet known to be values."""
    names = f"{_CODES} {_TRUE_IF_GOOD} {_TRUE_IF_BAD} {_VAGUE} {_OF_A_TAG}".split()
    likely = {i for i in columns if set(parts(grid.name(i))).intersection(names)}
    values = [i for i in columns if i not in likely]
    flags = table_flags(grid, values, sorted(likely)) if values else []
    named = {i for i in columns if _kind(grid, i, parts(grid.name(i)), False)}
    return named | {flag.column for own in flags for flag in own}


def list_flags(grid: CellGrid, free: Sequence[int]) -> list[Flag]:
    kinds = {i: _kind(grid, i, parts(grid.name(i)), True) for i in free}
    return [Flag(i, kind) for i, kind in kinds.items() if kind]


def table_flags(grid: CellGrid, values: Sequence[int], free: Sequence[int]) -> list[list[Flag]]:
    """For each column of values. `free` are the columns that are neither values nor times."""
    flags: dict[int, list[Flag]] = {value: [] for value in values}
    unowned: dict[str, list[int]] = {}
    names, data = grid.owners(values), set(values)
    for i in free:
        owner, rest = names.find(grid.name(i))
        if owner is not None and rest and (kind := _kind(grid, i, rest, True)):
            # "PT 2 Status" is not of "PT".
            flags[owner] += [Flag(i, kind)] * (not any(map(str.isdigit, rest)))
        elif kind := _kind(grid, i, parts(grid.name(i)), False):
            unowned.setdefault(kind, []).append(i)
        elif grid.holds_values(i):
            data.add(i)
    for kind, columns in unowned.items():
        shared = len(columns) == 1 and not min(data) < columns[0] < max(data)
        owned = columns * len(values) if shared else _beside(grid, columns, values, sorted(data))
        for value, column in zip(values, owned, strict=True):
            flags[value] += [] if column is None else [Flag(column, kind, shared)]
    return [flags[value] for value in values]


def _beside(
    grid: CellGrid, columns: list[int], values: Sequence[int], data: list[int]
) -> Sequence[int | None]:
    if columns[0] > data[-1] and len(columns) == len(data):
        return [columns[data.index(value)] for value in values]
    if len(columns) == 1:
        return [columns[0] if value + 1 == columns[0] else None for value in values]
    return [
        column if column is None or bisect(data, column) - bisect(data, value) in (-1, 0) else None
        for value, column in zip(values, companions(grid, columns, values, data), strict=True)
    ]


class _Tally:
    """For one kind: each code's rows, and those whose value is not zero or missing."""

    def __init__(self) -> None:
        self.rows, self.live = Counter[str](), Counter[str]()


class Codes:
    """Collects the codes of the whole log, since a part of it may hold only bad ones."""

    def __init__(self) -> None:
        self._tallies: dict[tuple[str, bool], _Tally] = defaultdict(_Tally)
        self._numbers: dict[tuple[_Tally, str], int] = {}

    def numbered(self, flag: Flag, places: Places, cells: list[str], values: Floats) -> Floats:
        """A number for each row's code, by which `decide` answers."""
        tally = self._tallies[flag.kind, flag.shared and flag.kind in _VAGUE.split()]
        rows = np.bincount(places, minlength=len(cells))
        live = np.bincount(places, np.abs(values) > 0, len(cells))
        numbers = np.zeros(len(cells))
        for i in np.flatnonzero(rows):
            code = _code(cells[i])
            code = code if code in tally.rows or len(tally.rows) < MAX_DISTINCT else "others"
            numbers[i] = self._numbers.setdefault((tally, code), len(self._numbers))
            tally.rows[code] += int(rows[i])
            tally.live[code] += int(live[i])
        return numbers[places]

    def decide(self, settings: LogSettings, remarks: Remarks, whole: bool = True) -> Mask:
        """Whether each numbered code is good. Unless the log is `whole`, nothing is guessed."""
        wanted = [_code(code) for code in settings.good or ()]
        stated = {
            name: {c for c in tally.rows if any(c == one or fnmatchcase(c, one) for one in wanted)}
            for name, tally in self._tallies.items()
        }
        unmet = bool(wanted) and not any(stated.values())
        if unmet and stated and whole:
            seen = _listed([code for tally in self._tallies.values() for code in tally.rows])
            raise refusal(None, f"has none of the codes of log.good; its quality codes are {seen}")
        goods = {name: stated[name] or _known(*name, self._tallies[name]) for name in stated}
        # One column of known codes makes a guess at another needless.
        settled = any(
            good and kind not in _TRUE_IF_BAD.split() and not vague
            for (kind, vague), good in goods.items()
        )
        verdicts = np.ones(len(self._numbers), bool)
        for (kind, vague), tally in self._tallies.items():
            good = goods[kind, vague]
            if good is None and (vague or not unmet):
                unsure = vague or not whole
                good = set(tally.rows) if settled else _guess(kind, unsure, tally, remarks)
            bad = [code for code in tally.rows if code and code not in (good or ())]
            verdicts[[self._numbers[tally, code] for code in bad]] = False
            if bad:
                count = f" ({sum(tally.rows[code] for code in bad)})" * whole
                remarks.note(f"Values whose {quoted(kind)} is {_listed(bad)} are not used{count}.")
        return verdicts


def _code(cell: str) -> str:
    code = re.sub(r"(?<=\d)[.,]0+(?:e0)?$", "", key(cell))
    if re.fullmatch(r"0x[\da-f]{1,16}", code):
        return str(int(code, 16))
    return "" if code in ("nan", "null", "none", "-") else code


def _listed(codes: Sequence[str]) -> str:
    return ", ".join(map(quoted, codes[:6])) + ", ..." * (len(codes) > 6)


def _known(kind: str, vague: bool, tally: _Tally) -> set[str] | None:
    """The good codes, if the column's name or its codes are of a known scheme."""
    codes = set(tally.rows) - {""}
    numbers = {code: int(code) for code in codes if re.fullmatch(r"-?[0-9]{1,20}", code)}
    bad_words = set(filter(_BAD_WORDS.fullmatch, codes))
    if vague:
        return set(tally.rows) - bad_words if bad_words or not codes else None
    if kind in _TRUE_IF_GOOD.split() and codes & {*_TRUE, *_FALSE}:
        return codes & set(_TRUE)
    if kind in (*_TRUE_IF_BAD.split(), "error", "err", "fault"):
        return {"", *(codes & set(_FALSE)), *filter(_GOOD_WORDS.fullmatch, codes)}
    good = set(filter(_GOOD_WORDS.fullmatch, codes))
    if len(numbers) > 4 * _MOST_TO_GUESS and kind != "opcquality":
        return None
    good |= {code for code, number in numbers.items() if number in OPC_GOOD}
    if any(abs(number) >= OPC_UA_BAD for number in numbers.values()):
        good |= {code for code, number in numbers.items() if 0 <= number < OPC_UA_BAD}
    only_marks = "" in tally.rows and not numbers
    if good or only_marks or kind == "opcquality" or codes == bad_words:
        alarms = filter(_ALARM_WORDS.fullmatch, codes)
        return {"", *good, *alarms, *(codes & {_INITIAL_VALUE} if good else ())}
    return None


def _guess(kind: str, vague: bool, tally: _Tally, remarks: Remarks) -> set[str]:
    """Zero is good to some historians and bad to others, so the values must tell."""
    codes = [code for code in tally.rows if not _BAD_WORDS.fullmatch(code)]
    sound = {code for code in codes if code == _INITIAL_VALUE or _ALARM_WORDS.fullmatch(code)}
    setting = "good in [log] says which codes are good"
    if len(set(codes) - sound) < 2:
        return set(codes)
    if vague or len(codes) > _MOST_TO_GUESS:
        remarks.note(f"The {quoted(kind)} codes {_listed(codes)} are not used as flags; {setting}.")
        return set(codes)
    live = [code for code in codes if tally.live[code] and code not in sound] or codes
    usual = max(live, key=tally.rows.__getitem__)
    if tally.rows[usual] < _CLEAR_MAJORITY * sum(tally.rows[code] for code in live):
        cause = f"which of the {quoted(kind)} codes {_listed(codes)} mark a good value?"
        advice = f"Set good = [{quoted(usual)}] or the like in the site file's [log] table"
        raise refusal(None, f'{cause} {advice}, or good = ["*"] to use every value')
    remarks.note(f"A {quoted(kind)} of {quoted(usual)} is taken as good; {setting}.")
    return {usual, *sound}
