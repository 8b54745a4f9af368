"""Quantities as engineers write them, turned into SI."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import lru_cache

from scipy import constants

from linewalker.base.spelling import Ambiguous, Factors, readings, regular
from linewalker.base.vocabulary import ONE, PA, QUANTITIES, WORDS
from linewalker.base.vocabulary import STANDARD_K as STANDARD_K

ATMOSPHERE_PA: float = constants.atm

MAX_LENGTH = 80  # characters of a unit, a quantity or a time
_NUMBER = re.compile(r"\s*([-+]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*", re.DOTALL)
_REFERENCES = {
    "gauge": "g|ga|gauge|gage|rel|eff|e|ü",
    "absolute": "a|abs|absolute",
    "differential": "d|diff",
}
_SI_NAMES = {size.powers: name for name, size in QUANTITIES.items()}
_read: ContextVar[dict[str, "Unit"] | None] = ContextVar("read", default=None)


@dataclass(frozen=True)
class Unit:
    """SI value = gain * reading + offset. `reference` is what a pressure says of its zero."""

    gain: float
    offset: float
    dimension: tuple[int, ...]
    name: str
    reference: str = ""
    of_difference: str = ""  # the spelling without that mark: "psi" for "psig"

    def measures(self, si_unit: str) -> bool:
        return self.dimension == parse_unit(si_unit).dimension

    @property
    def si_unit(self) -> str | None:
        """None unless it is of a quantity that the trade measures."""
        return _SI_NAMES.get(self.dimension)


@lru_cache(maxsize=2048)
def parse_unit(text: str, like: str | None = None) -> Unit:
    """Where the text could be of several quantities, as mS and ms are, that of `like` is taken."""
    text = text.strip()
    if len(text) > MAX_LENGTH:
        raise ValueError(f"a unit has at most {MAX_LENGTH} characters")
    try:
        spelling = regular(text)
        options = [*_referenced(spelling), *map(_unit, readings(spelling))]
    except Ambiguous as error:
        raise Ambiguous(f'"{text}" is ambiguous: it may mean {error}') from None
    if not options:
        raise ValueError(f'"{text}" is not a unit that Linewalker knows')
    wanted = parse_unit(like).dimension if like and len(options) > 1 else None
    return min(options, key=lambda unit: (unit.dimension != wanted, unit.si_unit is None))


def _referenced(spelling: str) -> Iterator[Unit]:
    """The text as a pressure's unit followed by a mark of its zero."""
    for reference, marks in () if spelling.lower() in WORDS else _REFERENCES.items():
        pattern = rf"(.+?)[ .,-]*(?:(?:{marks})|\((?:{marks})\.?\))\.?"
        if match := re.fullmatch(pattern, spelling, re.IGNORECASE):
            try:
                units = list(map(_unit, readings(match[1])))
            except Ambiguous:
                continue
            offset = ATMOSPHERE_PA if reference == "gauge" else 0.0
            for unit in units:
                if unit.dimension == PA.powers:
                    yield replace(unit, offset=offset, reference=reference, of_difference=match[1])


def _unit(factors: Factors) -> Unit:
    size, names = ONE, []
    for word, power in factors:
        size *= word.size**power
        shape = {1: "", 2: "square ", 3: "cubic "}.get(abs(power))
        name = f"{word.name}^{abs(power)}" if shape is None else shape + word.name
        names.append(f"per {name}" if power < 0 else name)
    # In a product, a degree is a difference.
    zero = factors[0][0].zero if [power for _, power in factors] == [1] else 0.0
    # Rounded, so that a unit's gain is the same however it is written. Sites' checksums rest on it.
    return Unit(float(f"{size.gain + zero - zero:.13g}"), zero, size.powers, " ".join(names))


@contextmanager
def noting_units() -> Iterator[dict[str, Unit]]:
    """Collects how the unit of each quantity is read, by its spelling."""
    read: dict[str, Unit] = {}
    token = _read.set(read)
    try:
        yield read
    finally:
        _read.reset(token)


def split_quantity(text: object, example: str) -> tuple[float, Unit]:
    """The number and unit of a string such as "6 bar"; `example` is a unit for the message."""
    if not isinstance(text, str):
        shown = text if isinstance(text, int | float) and not isinstance(text, bool) else 1
        raise ValueError(f'write a number and its unit in quotes, such as "{shown} {example}"')
    if len(text) > MAX_LENGTH:
        raise ValueError(f"a quantity has at most {MAX_LENGTH} characters")
    match = _NUMBER.fullmatch(text)
    if not match:
        raise ValueError(f'"{text}" is not a number with a unit, such as "1 {example}"')
    if re.match(r",\d", match[2]):
        raise ValueError(f'"{text}" has a comma; write a decimal point and no thousands separator')
    if not match[2]:
        raise ValueError(f'"{text}" needs a unit, such as "{text.strip()} {example}"')
    number = float(match[1].replace("_", ""))
    if not math.isfinite(number):
        raise ValueError(f'"{text}" is too large')
    unit = parse_unit(match[2], example)
    if (read := _read.get()) is not None:
        read.setdefault(match[2], unit)
    return number, unit


def to_si(text: object, si_unit: str, *, difference: bool = False) -> float:
    """A quantity's value in `si_unit`. A difference ignores the zero of °C or barg."""
    number, unit = split_quantity(text, si_unit)
    if not unit.measures(si_unit):
        raise ValueError(f'"{text}" cannot be converted to {si_unit}')
    return number * unit.gain + (0.0 if difference else unit.offset)
