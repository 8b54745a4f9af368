"""Takes a unit's text apart into words of the vocabulary, in every way that it can be."""

import re
import unicodedata
from collections.abc import Iterator
from itertools import islice, product

from linewalker.base.vocabulary import AMBIGUOUS, BY_CASE, FLOW_STEMS, FLOWS, WORDS, Word

Factors = list[tuple[Word, int]]

_MAX_WORDS = 10
_MAX_READINGS = 200
_PERIODS = {"s": "s", "m": "min", "h": "h", "d": "d"}
_SIGNS = {"²": "^2", "³": "^3", "⁶": "^6", "⁻": "^-", "−": "-", "µ": "u", "μ": "u", "º": "°",
          "˚": "°", "·": "*", "⋅": "*", "∙": "*", "×": "*", "\u2126": "ohm", "Ω": "ohm", '"': "in ",
          "″": "in ", "\u039c": "u", "ω": "ohm",
          "ℓ": "L", "[": "(", "]": ")", "_": " "}  # fmt: skip
_LENGTHS = {
    "mm": "mm|millimet(?:er|re)s?",
    "cm": "cm|centimet(?:er|re)s?",
    "m": "m|met(?:er|re)s?",
    "in": "in|inch|inches",
    "ft": "ft|foot|feet",
}
_COLUMNS = {
    "wc": r"(?:h2o|h20|h o|w\.? ?c\.?|water(?: column)?|aq|ws|ce|ca|vs|wk)(?: head)?",
    "wc g": r"w\.? ?g\.?$",
    "hg": "(?:hg|mercury)",
}
_DAYS = r"(?=/(?i:d|days?)$)"
_YEARS = r"(?=/(?i:a|y|yr|years?|annum)$)"
# Patterns and what they become, in order. Each brings a family of spellings to one.
_REWRITES = [
    (r"(?i)(?:^| )per ", "/"),
    (r" ?([/*^]) ?", r"\1"),
    (r"\*\*|\^(?=\(?-?\d)", "^"),
    (r"\^\((-?\d)\)", r"^\1"),
    (r"\^-\^", "^-"),
    (r"(?i)^(?:x ?)?(?:10\^3|1?e3|1000)[ *]?(?=[a-z])", "thousand "),
    (r"(?i)^(?:x ?)?(?:10\^6|1?e6)[ *]?(?=[a-z])", "million "),
    (r"(?<=[a-zA-Z])\^", ""),
    (r"(?i)(?:° ?|\bo(?!f [a-z])|(?<![a-z])deg(?:\.|rees?)? ?)([cfkr])"
     r"(?:elsius|entigrade|ahrenheit|elvin|ankine)?\b", r"deg\1"),
    (r"(?i)\b(?:cubic ?|cu[. ] ?|cu(?=ft|in))([a-z]+)\.?", r"\g<1>3"),
    (r"(?i)\b(?:square ?|sq\.? ?)([a-z]+)\.?", r"\g<1>2"),
    (r"(?i) cubed\b", "3"),
    (r"(?i) squared\b", "2"),
    *((rf"(?i)\b(?:{names})(?=[23])", short) for short, names in _LENGTHS.items()),
    *(
        (rf"(?i)\b(?:{names})\.? ?(?:of )?{liquid}", short + ending)
        for short, names in _LENGTHS.items()
        for ending, liquid in _COLUMNS.items()
    ),
    (r"(?i)(?<=wc) ?(?:@|at|\() ?(?:4|39\.2) ?(?:deg)?[cf]\)?", ""),
    (r"(?i)(?<=wc) ?(?:@|at|\() ?60 ?(?:deg)?f\)?", "*sixtyf"),
    (r"(?i)(?<=wc) ?(?:@|at|\() ?(?:68 ?(?:deg)?f|20 ?(?:deg)?c)\)?", "*twentyc"),
    (r"(?i)\b(?:standard|std\.?|s) ?(m3|ft3)|\b(m3|ft3) ?\((?:s|st|std)\)", r"s\1\2"),
    (r"(?i)\b(?:normal|norm\.?|n) ?m3|\bm3 ?(?:\(n\)|n\b)", "nm3"),
    (r"(?i)\bactual ", ""),
    (r"(?i)\b(gal(?:lon)?s?) ?\((us|uk|imp)\)", r"\2 \1"),
    (r"(?i)\b(barrels?|bbls?) of (?:oil|water)", r"\1"),
    (r"(?i)^(k|m|mm)?b[ow]?(?=/)", r"\1bbl"),
    (r"(?i)^(l|gal)/m$", r"\1/min"),
    # A mass on an area is a weight.
    (r"(?i)^(?:kgs?|kilograms?)(?=/(?:cm|mm)2)", "kgf"),
    (r"(?i)^(?:lbs?|pounds?)(?=(?:[ *.-]s(?:ec)?)?/(?:in|ft)2)", "lbf"),
    # No fluid in a pipe has a viscosity of megapascal-seconds.
    (r"(?i)^([mu]?pa)[ *.-]?s(?:ec|econds?)?$", r"\1s"),
    (rf"(?i)^mgal(?:lon)?s?(?:{_DAYS}|{_YEARS})", "mmgal"),
    (r"(?i)/mk$", "/m k"),
    (r"^Mg\b(?!/(?i:[dm]?l|kg|dm))", "tonne"),
    (r"^Mt" + _YEARS, "megatonne"),
    (rf"^M[Ll]\b(?:$|(?=.[a-z])|{_DAYS}|{_YEARS})|(?<=[a-z]/)M[Ll]$", "megalitre"),
    # The analyte that follows a concentration, as in mg/L as Cl2.
    (r"(?i)^([mu]g/l|pp[mb]) (?:as \w+|cl2?|o2)$", r"\1"),
]  # fmt: skip
_TWO_READINGS = {
    r"^mPa(?![ *.-]?[sS])": "a millipascal (millipascal) or a megapascal (MPa)",
    r"^ml" + _DAYS: "millilitres (mL) or megalitres (ML)",
    r"^ML/(?:H|HR|HOUR)$": "millilitres (mL/h) or megalitres (ML/h)",
    r"^MG$|^MG" + _DAYS: "milligrams (mg) or million gallons (MMgal)",
    r"^(?i:mt)" + _YEARS: "metric tonnes (t) or million tonnes (Mt)",
    r"^M[mM]3|^(?i:mm3/[hd])": "a thousand cubic metres (e3m3, or kSm3 of gas) or a million "
    "(e6m3, or MSm3 of gas)",
}
_TOKEN = re.compile(r"([a-zA-Z]+|[%‰])(-?[1-9](?!\d))?|([/(])|\)(?:\^(-?[1-9]))?|[ *.-]")


class Ambiguous(ValueError):
    """The spelling has more than one reading in the trade."""


def regular(text: str) -> str:
    """One spelling for each family."""
    text = unicodedata.normalize("NFKC", text.translate(str.maketrans(_SIGNS)))
    text = " ".join(text.split())
    compact = re.sub(r"[ .^]", "", text.lower())
    if compact in FLOWS:
        return FLOWS[compact]
    if compact[:-1] in FLOW_STEMS and compact[-1] in _PERIODS and compact not in WORDS:
        return f"{FLOW_STEMS[compact[:-1]]}/{_PERIODS[compact[-1]]}"
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    return text


def meanings(text: str) -> list[str]:
    """The plain spellings that an ambiguous one might stand for, among some that it cannot."""
    amount, slash, period = regular(text).partition("/")
    lower, factors = amount.lower(), ("thousand", "million")
    options = [lower.replace("ton", ton) for ton in ("tonne", "short ton", "long ton")]
    volumes = ("m3", "Sm3") * lower.endswith(("m3", "cm"))
    options += [f"{factor} {of}" for factor in factors for of in (amount[1:], amount[2:], *volumes)]
    options += {"ml": ["mL", "megalitre"], "mg": ["MMgal"]}.get(lower, [])
    return [one + slash + period for one in options + ["MPa"] * amount.startswith("mPa")]


def readings(text: str) -> Iterator[Factors]:
    """Of a regular spelling, the likeliest first. Raises `Ambiguous`."""
    for pattern, both in _TWO_READINGS.items():
        if re.search(pattern, text):
            raise Ambiguous(both)
    ambiguities: list[str] = []
    found = False
    # In the trade W/m2 K divides by both; in algebra N/m2*s multiplies by the second.
    for lasting_slash in (True, False):
        for words in _joined(_written(text, lasting_slash), ambiguities):
            for choice in islice(product(*(options for options, _ in words)), _MAX_READINGS):
                found = True
                yield [(word, power) for word, (_, power) in zip(choice, words, strict=True)]
    if ambiguities and not found:
        raise Ambiguous(ambiguities[0])


def _written(text: str, lasting_slash: bool) -> list[tuple[str, int, int]]:
    """Each word with the digit after it and the power that its place gives it, if well formed."""
    words: list[tuple[str, int, int]] = []
    groups: list[tuple[int, int]] = []  # for each open bracket: its first word and its sign
    sign, at, wanted = 1, int(text.startswith("1/")), True
    while at < len(text):
        if not (token := _TOKEN.match(text, at)):
            return []
        at = token.end()
        if token[1]:
            words.append((token[1], int(token[2] or 1), sign))
            sign, wanted = sign if lasting_slash else 1, False
        elif token[3] == "/":
            if wanted and words:
                return []
            sign, wanted = -1, True
        elif token[3]:
            groups.append((len(words), sign))
            sign, wanted = 1, True
        elif token[0][0] == ")":
            if wanted or not groups:
                return []
            first, sign = groups.pop()
            power = sign * int(token[4] or 1)
            words[first:] = [(word, digit, power * own) for word, digit, own in words[first:]]
            sign = sign if lasting_slash else 1
    return [] if wanted or groups or len(words) > _MAX_WORDS else words


def _joined(
    written: list[tuple[str, int, int]], ambiguities: list[str]
) -> Iterator[list[tuple[list[Word], int]]]:
    """Neighbours may be one word, as in US gal or short ton."""
    # Single letters, as in kg/m s, are more likely apart.
    apart = all(len(word) == 1 for word, _, _ in written[:2])
    for count in sorted(range(1, min(len(written), 3) + 1), reverse=not apart):
        *before, (last, digit, power) = written[:count]
        if any(other[1:] != (1, power) for other in before) or (before and last in "sS"):
            continue
        spelling = "".join(word for word, _, _ in written[:count])
        # The digit is a power, unless it belongs to the word, as in Nm3.
        whole = f"{spelling}{abs(digit)}".lower()
        if abs(digit) > 1 and (whole in WORDS or whole in AMBIGUOUS):
            spelling, digit = whole, digit // abs(digit)
        if options := _look_up(spelling, ambiguities):
            rests = _joined(written[count:], ambiguities) if written[count:] else [[]]
            yield from ([(options, digit * power), *rest] for rest in rests)


def _look_up(spelling: str, ambiguities: list[str]) -> list[Word]:
    lower = BY_CASE.get(spelling, spelling).lower()
    for stem in (lower, lower.removesuffix("s")) if len(lower) > 2 else (lower,):
        if stem in WORDS:
            return WORDS[stem]
        if stem in AMBIGUOUS:
            ambiguities.append(AMBIGUOUS[stem])
            break
    return []
