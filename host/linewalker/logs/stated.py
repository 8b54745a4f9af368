"""Units that a log states, held against those of the site file."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from linewalker.base.samples import Floats
from linewalker.base.spelling import Ambiguous, meanings
from linewalker.base.units import parse_unit
from linewalker.logs.names import key, split_ending, split_labels
from linewalker.logs.remarks import Remarks, quoted, refusal
from linewalker.logs.text import is_value
from linewalker.site.channel import Channel
from linewalker.site.conversion import (
    Conversion,
    amount_unit,
    could_be_total,
    looks_like_total,
    rescaling,
)
from linewalker.site.file import Site
from linewalker.site.log import TIME_UNITS_S

# Beside a name these say which value, end or pump it is, not minutes, inches or amperes.
_NOT_UNITS = ("min", "in", *"adghjlnpstwy")
_NO_UNIT = ("", "-", "--", "none", "n/a")
_STATISTICS = ("value", "avg", "average", "mean", "min", "max", "smp", "inst", "pv")
_SHORT_UNITS = {"millis": "ms", "micros": "us", "nanos": "ns", "mm:ss": "min", "hh:mm": "h"}
_REFERENCE = re.compile(r"(?i)\b(?:gauge|gage|abs|absolute)\b|\([ga]\)")


def bare_unit(cell: str) -> str:
    text = cell.strip()
    return text[1:-1].strip() if text[:1] + text[-1:] in ("()", "[]", "{}") else text


def _pieces(label: str) -> Iterator[str]:
    """The whole, as in "(bar(g))", and then each part, as in ", °F (S/N 12)"."""
    label = bare_unit(label[:300].lstrip(" ,/"))
    yield label
    yield from (piece.strip() for piece in re.findall(r"[(\[](?:[^()\[\]]|\(\w+\))*[)\]]", label))
    yield from (piece.strip() for piece in re.split(r"[,;:=()\[\]{}]|\s/\s", label))


def unit_text(label: str) -> str:
    """The part of a label that is a unit, even an ambiguous one; empty if none is."""
    for piece in map(bare_unit, _pieces(label)):
        try:
            unit = parse_unit(piece) if piece and "[" not in piece else None
            if unit and unit.si_unit is not None and key(piece) not in _NOT_UNITS:
                apart = unit.si_unit == "Pa" and not unit.reference and _REFERENCE.search(label)
                return f"{piece} {apart[0]}" if apart else piece
        except Ambiguous:
            return piece
        except ValueError:
            continue
    return ""


def time_unit(word: str) -> str | None:
    with suppress(ValueError):
        unit = parse_unit(_SHORT_UNITS.get(key(word), word), "s")
        sizes = TIME_UNITS_S.items() if unit.measures("s") else ()
        return next((name for name, size_s in sizes if size_s == unit.gain), None)
    return None


def is_units_row(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells[:100] if key(bare_unit(cell)) not in _NO_UNIT]
    if any(map(is_value, filled)):
        return False
    bare = [cell.strip() for cell in filled if bare_unit(cell) == cell.strip()]
    unknown = sum("[" in cell or (cell != "s" and unit_text(cell) != cell) for cell in bare)
    return bool(filled) and 2 * unknown <= len(filled)


def _form(channel: Channel, text: str) -> str | None:
    try:
        return channel.form_of(text)
    except ValueError as error:
        return "value" if isinstance(error, Ambiguous) else None


def could_measure(channel: Channel, text: str) -> bool:
    return _form(channel, text) is not None


def _agrees(text: str, channel: Channel) -> bool:
    with suppress(ValueError):
        if scale := rescaling(parse_unit(text), parse_unit(channel.unit)):
            # Columns of water at different temperatures are the nearest units that differ.
            return math.isclose(scale[0], 1, rel_tol=1e-5) and abs(scale[1]) < 1e-6
    return False


def check_unit(channel: Channel, label: str, line: int | None, remarks: Remarks) -> None:
    """Either the log or the site could be the wrong one, so neither is preferred.

    A total, a signal or a head that the channel leaves no doubt about is noted for `conversion`.
    """
    whole, name = bare_unit(label.lstrip(" ,/")), channel.name
    if key(whole) in (*_NO_UNIT, *_STATISTICS) or name in remarks.settled:
        return
    text = whole if whole == channel.unit or _form(channel, whole) == "total" else unit_text(label)
    remark = f'{quoted(text or whole)} beside "{name}" is not understood as a unit'
    try:
        _ = text and parse_unit(text)
    except Ambiguous as error:
        if key(text) == key(channel.unit):
            return
        if not any(_agrees(meaning, channel) for meaning in meanings(text)):
            raise refusal(line, f'{error}, and the site file says "{channel.unit}"') from None
        text, remark = "", str(error)
    if not text:
        remarks.note(f'{remark}. The values of "{name}" are taken to be in {channel.unit}.')
        return
    form, given = _form(channel, text), channel.unit if _agrees(text, channel) else text
    plain = form in ("total", "signal") or form == "head" and channel.is_water_column
    if not (plain or given == channel.unit) or remarks.units.setdefault(name, given) != given:
        advice = f", or {_set_unit(name, text)}" if form else ""
        if not form and channel.measures != "redox" and parse_unit(text).si_unit in ("A", "V"):
            advice = ", or give the channel its signal and range"
        cause = f'the log gives "{name}" in {quoted(text)}, but the site file says unit ='
        raise refusal(line, f'{cause} "{channel.unit}"; correct whichever is wrong{advice}')


def _set_unit(name: str, unit: str) -> str:
    return f"set units = {{ {quoted(name)} = {quoted(unit)} }} in the site file's [log] table"


def conversion(site: Site, column: int, remarks: Remarks, sample: Floats) -> Conversion | None:
    """For readings that are not in the channel's unit. `sample` has some, in their order."""
    channel = site.channels[column]
    name, stated = channel.name, remarks.units.get(channel.name, channel.unit)
    unsettled = channel.measures == "flow" and name not in remarks.settled
    guess = unsettled and stated == channel.unit and looks_like_total(sample)
    if unsettled and _form(channel, stated) == "total" and not could_be_total(sample):
        cause = f'"{name}" is given in {stated}, but it rises and falls as no total does'
        raise refusal(None, f"{cause}; if it is a rate, {_set_unit(name, channel.unit)}")
    if guess:
        advice = _set_unit(name, channel.unit)
        remarks.note(f'"{name}" only ever rises, as a total does. If it is a rate, {advice}.')
    given = amount_unit(channel) if guess else remarks.settled.get(name, stated)
    if given == channel.unit and not guess:
        return None
    try:
        step = Conversion(site, column, given)
    except ValueError as error:
        raise refusal(None, f'"{name}" cannot be read in {given}: {error}') from None
    remarks.note(f'"{name}" is read as a {step.form} in {given}, and converted to {channel.unit}.')
    return step


def check_heading(channel: Channel, cell: str, line: int | None, remarks: Remarks) -> None:
    """What follows the name in a header's cell or a tag, and a unit that is part of the name."""
    label = split_labels(cell)[1]
    if key(cell) != key(channel.name) and label:
        own = split_labels(channel.name)[1]
        check_unit(channel, label[len(own) * key(label).startswith(key(own)) :], line, remarks)
    elif could_measure(channel, unit_text(label)):
        check_unit(channel, label, line, remarks)
    elif ending := split_ending(cell.strip())[1]:
        if key(cell) != key(channel.name):
            check_unit(channel, ending, line, remarks)
        elif _form(channel, ending) == "value" and not _agrees(ending, channel):
            # Only a note, since P_PA may be pump A's pressure.
            cause = f'The name "{channel.name}" suggests {ending}, but its values are taken to be'
            remarks.note(f"{cause} in {channel.unit}, as the site file says.")
