"""The words that units are made of. A word that is not here is not a unit: no prefix is assumed."""

import math
from dataclasses import dataclass

from scipy import constants

from linewalker.base.durations import DAY_S, HOUR_S


@dataclass(frozen=True)
class Measure:
    """In SI. The powers are of m, kg, s, K, A, Sm3, pH and NTU."""

    gain: float
    powers: tuple[int, ...] = (0,) * 8

    def __mul__(self, other: "Measure") -> "Measure":
        powers = (a + b for a, b in zip(self.powers, other.powers, strict=True))
        return Measure(self.gain * other.gain, tuple(powers))

    def __rmul__(self, factor: float) -> "Measure":
        return Measure(factor * self.gain, self.powers)

    def __pow__(self, power: int) -> "Measure":
        return Measure(self.gain**power, tuple(power * own for own in self.powers))

    def __truediv__(self, other: "Measure") -> "Measure":
        return self * other**-1


@dataclass(frozen=True)
class Word:
    """`zero` is where a scale of temperature starts, in kelvin."""

    name: str
    size: Measure
    zero: float = 0.0


STANDARD_K = 288.15  # of Sm3
ONE = Measure(1.0)
M, KG, S, K, A, SM3, PH, NTU = (
    Measure(1.0, tuple(int(i == j) for j in range(8))) for i in range(8)
)
N = KG * M / S**2
PA, J, W = N / M**2, N * M, N * M / S
V, M3 = W / A, M**3
_G = constants.g * M / S**2
_INCH, _FOOT, _SURVEY_FOOT = constants.inch * M, constants.foot * M, constants.survey_foot * M
_LITRE, _GALLON, _BARREL = constants.litre * M3, constants.gallon * M3, constants.barrel * M3
_POUND, _PSI = constants.pound * KG, constants.psi * PA
_WATER, _MERCURY = 1000 * KG / M3 * _G, 13595.1 * KG / M3 * _G
_NM3 = STANDARD_K / constants.zero_Celsius * SM3
_SCF = constants.foot**3 * STANDARD_K / 288.7056 * SM3  # at 60 °F
_BTU, _YEAR = constants.Btu * J, constants.Julian_year * S

# What the trade measures. Of a spelling's readings, the one that gives one of these is taken.
QUANTITIES = {
    "": ONE, "m": M, "m2": M**2, "m3": M**3, "Sm3": SM3, "kg": KG, "s": S, "K": K, "Pa": PA,
    "1/s": S**-1, "m/s": M / S, "kg/s": KG / S, "m3/s": M**3 / S, "Sm3/s": SM3 / S,
    "kg/m3": KG / M**3, "kg/Sm3": KG / SM3, "Pa*s": PA * S, "m2/s": M**2 / S, "Pa/s": PA / S,
    "K/s": K / S, "1/K": K**-1, "1/Pa": PA**-1, "K/Pa": K / PA, "N": N, "J": J, "W": W,
    "W/m2/K": W / M**2 / K, "W/m/K": W / M / K, "J/kg/K": J / KG / K, "A": A, "V": V,
    "ohm": V / A, "S/m": A / V / M, "pH": PH, "NTU": NTU,
}  # fmt: skip

# A name, a size, and further spellings. Letter case and a plural's s do not count. Where a spelling
# stands twice, the earlier is preferred.
_WORDS: list[tuple[str, Measure, str]] = [
    ("metre", M, "m meter mtr"),
    ("kilometre", 1e3 * M, "km"),
    ("hectometre", 100 * M, "hm"),
    ("decimetre", 0.1 * M, "dm"),
    ("centimetre", 1e-2 * M, "cm"),
    ("millimetre", 1e-3 * M, "mm"),
    ("micrometre", 1e-6 * M, "um micron"),
    ("nanometre", 1e-9 * M, "nm"),
    ("inch", _INCH, "in inches"),
    ("thousandth of an inch", 1e-3 * _INCH, "thou mil"),
    ("millionth of an inch", 1e-6 * _INCH, "uin microinch microinches"),
    ("foot", _FOOT, "ft feet"),
    ("thousand feet", 1e3 * _FOOT, "kft"),
    ("US survey foot", _SURVEY_FOOT, "surveyfoot sft ftus"),
    ("yard", 3 * _FOOT, "yd"),
    ("mile", 5280 * _FOOT, "mi"),
    ("fathom", 6 * _SURVEY_FOOT, ""),
    ("furlong", 660 * _SURVEY_FOOT, ""),
    ("angstrom", 1e-10 * M, ""),
    ("nautical mile", 1852 * M, "nmi"),
    ("acre", 43560 * _SURVEY_FOOT**2, "ac"),
    ("acre-foot", 43560 * _SURVEY_FOOT**3, "acrefeet af"),
    ("second", S, "s sec"),
    ("millisecond", 1e-3 * S, "ms msec millisec"),
    ("microsecond", 1e-6 * S, "us usec microsec"),
    ("nanosecond", 1e-9 * S, "ns nsec"),
    ("kilosecond", 1e3 * S, "ks"),
    ("minute", 60 * S, "min mn"),
    ("hour", HOUR_S * S, "h hr"),
    ("day", DAY_S * S, "d dy"),
    ("week", 7 * DAY_S * S, "wk"),
    ("month", 1 / 12 * _YEAR, ""),
    ("ampere", A, "a amp"),
    ("year", _YEAR, "a y yr annum"),
    ("hertz", S**-1, "hz rps"),
    ("kilohertz", 1e3 * S**-1, "khz"),
    ("revolution", ONE, "rev cycle count sample"),
    ("revolutions a minute", 1 / 60 * S**-1, "rpm cpm"),
    ("radian", 0.5 / math.pi * ONE, "rad"),
    ("miles an hour", 5280 / HOUR_S * _FOOT / S, "mph"),
    ("kilometres an hour", 1 / 3.6 * M / S, "kph kmh"),
    ("metres a second", M / S, "mps"),
    ("feet a second", _FOOT / S, "fps"),
    ("feet a minute", 1 / 60 * _FOOT / S, "fpm"),
    ("gram", 1e-3 * KG, "g gm gramme"),
    ("kilogram", KG, "kg kilo"),
    ("milligram", 1e-6 * KG, "mg"),
    ("microgram", 1e-9 * KG, "ug mcg"),
    ("nanogram", 1e-12 * KG, "ng"),
    ("tonne", 1e3 * KG, "t te mt metricton metrictonne megagram"),
    ("thousand tonnes", 1e6 * KG, "kt kte ktonne"),
    ("knot", 1852 / HOUR_S * M / S, "kn kt"),
    ("pound", _POUND, "lb lbm poundmass"),
    ("thousand pounds", 1e3 * _POUND, "klb klbm"),
    ("million pounds", 1e6 * _POUND, "mmlb"),
    ("ounce", 1 / 16 * _POUND, "oz"),
    ("grain", 1 / 7000 * _POUND, "gr"),
    ("slug", _POUND * _G / _FOOT * S**2, ""),
    ("short ton", 2000 * _POUND, "uston ston"),
    ("long ton", 2240 * _POUND, "ukton imperialton"),
    ("litre", _LITRE, "l lt ltr lit liter"),
    ("millilitre", 1e-3 * _LITRE, "ml cc ccm"),
    ("microlitre", 1e-6 * _LITRE, "ul"),
    ("centilitre", 1e-2 * _LITRE, "cl"),
    ("decilitre", 0.1 * _LITRE, "dl"),
    ("hectolitre", 100 * _LITRE, "hl"),
    ("kilolitre", M**3, "kl"),
    ("gigalitre", 1e9 * _LITRE, "gl"),
    ("cubic metre", M**3, "cbm cum am3 acm"),
    ("cubic decametre", 1e3 * M**3, "dam3"),
    ("cubic hectometre", 1e6 * M**3, "hm3"),
    ("cubic foot", _FOOT**3, "cf cft acf"),
    ("US gallon", _GALLON, "gal gallon usg usgal galus liquidgallon usliquidgallon"),
    ("thousand US gallons", 1e3 * _GALLON, "kgal"),
    ("million US gallons", 1e6 * _GALLON, "mmgal"),
    ("imperial gallon", 4.54609 * _LITRE, "igal impgal impgallon ukgal ukgallon galuk galimp ig"),
    ("oil barrel", _BARREL, "bbl barrel bl oilbbl stb"),
    ("thousand oil barrels", 1e3 * _BARREL, "kbbl kb"),
    ("million oil barrels", 1e6 * _BARREL, "mmbbl mmb mmstb"),
    ("standard m3 at 15 °C", SM3, "sm3 scm"),
    ("thousand standard m3 at 15 °C", 1e3 * SM3, "ksm3 kscm"),
    ("million standard m3 at 15 °C", 1e6 * SM3, "msm3 mmsm3 mmscm"),
    ("billion standard m3 at 15 °C", 1e9 * SM3, "gsm3 bscm bcm"),
    ("normal m3 at 0 °C", _NM3, "nm3 ncm"),
    ("thousand normal m3 at 0 °C", 1e3 * _NM3, "knm3"),
    ("million normal m3 at 0 °C", 1e6 * _NM3, "mnm3 mmnm3"),
    ("normal litre at 0 °C", 1e-3 * _NM3, "nl"),
    ("standard ft3 at 60 °F", _SCF, "scf sft3"),
    ("thousand standard ft3 at 60 °F", 1e3 * _SCF, "mscf kscf mcf kcf"),
    ("million standard ft3 at 60 °F", 1e6 * _SCF, "mmscf mmcf"),
    ("billion standard ft3 at 60 °F", 1e9 * _SCF, "bscf bcf"),
    ("pascal", PA, "pa"),
    ("decapascal", 10 * PA, "dapa"),
    ("hectopascal", 100 * PA, "hpa"),
    ("kilopascal", 1e3 * PA, "kpa"),
    ("megapascal", 1e6 * PA, "mpa"),
    ("gigapascal", 1e9 * PA, "gpa"),
    ("bar", 1e5 * PA, ""),
    ("millibar", 100 * PA, "mbar"),
    ("microbar", 0.1 * PA, "ubar"),
    ("centibar", 1e3 * PA, "cbar"),
    ("decibar", 1e4 * PA, "dbar"),
    ("kilobar", 1e8 * PA, "kbar"),
    ("psi", _PSI, ""),
    ("thousand psi", 1e3 * _PSI, "ksi kpsi"),
    ("pound-force per ft2", _POUND * _G / _FOOT**2, "psf"),
    ("atmosphere", 101325 * PA, "atm"),
    ("kgf per cm2", 98066.5 * PA, "at ksc technicalatmosphere"),
    ("torr", 101325 / 760 * PA, ""),
    ("mm of mercury", 1e-3 * M * _MERCURY, "mmhg"),
    ("cm of mercury", 1e-2 * M * _MERCURY, "cmhg"),
    ("inch of mercury", _INCH * _MERCURY, "inhg"),
    ("metre of water", M * _WATER, "mwc"),
    ("cm of water", 1e-2 * M * _WATER, "cmwc"),
    ("mm of water", 1e-3 * M * _WATER, "mmwc"),
    ("inch of water", 249.0889 * PA, "inwc iwc"),
    ("foot of water", _FOOT * _WATER, "ftwc"),
    ("at 60 °F", 0.999017 * ONE, "sixtyf"),  # a column of water, beside one at 4 °C
    ("at 20 °C", 0.998207 * ONE, "twentyc"),
    ("newton", N, "n"),
    ("kilonewton", 1e3 * N, "kn"),
    ("meganewton", 1e6 * N, "mn"),
    ("dyne", 1e-5 * N, "dyn"),
    ("kilogram-force", KG * _G, "kgf kp"),
    ("pound-force", _POUND * _G, "lbf"),
    ("pascal-second", PA * S, "pas"),
    ("millipascal-second", 1e-3 * PA * S, "mpas"),
    ("micropascal-second", 1e-6 * PA * S, "upas"),
    ("poise", 0.1 * PA * S, "p"),
    ("centipoise", 1e-3 * PA * S, "cp cps cpoise"),
    ("millipoise", 1e-4 * PA * S, "mp"),
    ("reyn", _PSI * S, ""),
    ("micropoise", 1e-7 * PA * S, "up"),
    ("cycles a second", S**-1, "cps sps"),
    ("stokes", 1e-4 * M**2 / S, "st stoke"),
    ("centistokes", 1e-6 * M**2 / S, "cst centistoke"),
    ("kelvin", K, "k degk deltadegc"),
    ("millikelvin", 1e-3 * K, "mk"),
    ("degree Rankine", 5 / 9 * K, "degr rankine deltadegf"),
    ("joule", J, "j"),
    ("kilojoule", 1e3 * J, "kj"),
    ("megajoule", 1e6 * J, "mj"),
    ("gigajoule", 1e9 * J, "gj"),
    ("terajoule", 1e12 * J, "tj"),
    ("calorie", 4.184 * J, "cal"),
    ("kilocalorie", 4184 * J, "kcal"),
    ("Btu", _BTU, ""),
    ("therm", 1e5 * _BTU, ""),
    ("million Btu", 1e6 * _BTU, "mmbtu dth dekatherm"),
    ("kilowatt-hour", 3.6e6 * J, "kwh"),
    ("megawatt-hour", 3.6e9 * J, "mwh"),
    ("gigawatt-hour", 3.6e12 * J, "gwh"),
    ("watt", W, "w"),
    ("kilowatt", 1e3 * W, "kw"),
    ("milliampere", 1e-3 * A, "ma milliamp madc"),
    ("microampere", 1e-6 * A, "ua microamp"),
    ("volt", V, "v vdc"),
    ("millivolt", 1e-3 * V, "mv"),
    ("microvolt", 1e-6 * V, "uv"),
    ("kilovolt", 1e3 * V, "kv"),
    ("ohm", V / A, ""),
    ("kilohm", 1e3 * V / A, "kohm"),
    ("siemens", A / V, "s mho"),
    ("decisiemens", 0.1 * A / V, "ds"),
    ("millisiemens", 1e-3 * A / V, "ms mmho"),
    ("microsiemens", 1e-6 * A / V, "us umho"),
    ("mg per litre", 1e-3 * KG / M**3, "ppm ppmw mgl"),
    ("µg per litre", 1e-6 * KG / M**3, "ppb ppbw"),
    ("pounds per US gallon", _POUND / _GALLON, "ppg"),
    ("pounds per ft3", _POUND / _FOOT**3, "pcf"),
    ("percent", 1e-2 * ONE, "% pct"),
    ("per mille", 1e-3 * ONE, "‰ permille"),
    ("thousand", 1e3 * ONE, ""),
    ("million", 1e6 * ONE, ""),
    ("billion", 1e9 * ONE, ""),
    ("pH", PH, "su phunit"),
    ("NTU", NTU, "fnu ftu ntru fau"),
]

# Written out, a prefix leaves no doubt.
_PREFIXES = {"giga": 1e9, "mega": 1e6, "kilo": 1e3, "hecto": 100, "deca": 10, "deci": 0.1,
             "centi": 1e-2, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9}  # fmt: skip
_PREFIXED = (
    "metre meter litre liter gram gramme tonne second hertz pascal bar newton poise joule watt "
    "ampere volt ohm siemens mho kelvin torr"
)
# Where only the letter case tells milli from mega.
BY_CASE = {
    "mHz": "millihertz", "MHz": "megahertz", "mW": "milliwatt", "MW": "megawatt",
    "mohm": "milliohm", "mOhm": "milliohm", "Mohm": "megaohm", "MOhm": "megaohm",
}  # fmt: skip
_THOUSAND_OR_MILLION = {
    "mbbl mb mstb mbarrel": ("barrels", "kbbl", "MMbbl"),
    "mlb mlbm": ("pounds", "klb", "MMlb"),
    "mgal mgallon": ("gallons", "kgal", "MMgal"),
    "mscm mcm": ("standard cubic metres", "kSm3", "MMSm3"),
    "mbtu": ("Btu", "thousand Btu", "MMBtu"),
}
# Spellings with two readings in the trade, and how to write each.
AMBIGUOUS = {
    "ton": "a metric tonne (t), a short ton of 2000 lb (short ton) or a long ton (long ton)",
    "kton": "a thousand metric tonnes (kt) or a thousand short tons (thousand short ton)",
    "km3": "a thousand cubic metres (e3m3, or kSm3 of gas) or a cubic kilometre",
    "mmm3": "a million cubic metres (e6m3) or a million standard ones (MMSm3)",
    "ccf": "a hundred standard cubic feet of gas (scf) or a hundred cubic feet of water (ft3)",
    "sl": "a standard litre at 0 °C (NL) or at 20 °C or 25 °C",
    "scc": "a standard cm3 at 0 °C (a thousandth of NL) or at 20 °C or 25 °C",
    "ppt": "parts per thousand (g/L) or parts per trillion (ng/L)",
    "sg": "a density relative to water or to air; use kg/m3",
    "mhz": "millihertz (mHz) or megahertz (MHz)",
    "mw": "milliwatts (mW) or megawatts (MW)",
} | {
    spelling: f"a thousand {what} ({thousand}) or a million {what} ({million})"
    for spellings, (what, thousand, million) in _THOUSAND_OR_MILLION.items()
    for spelling in spellings.split()
}

# Flows written as one word: an amount, then s, m, h or d.
FLOW_STEMS = {
    "lp": "L", "klp": "kL", "cm": "m3", "acm": "m3", "m3p": "m3", "m3": "m3",
    "gp": "gal", "usgp": "gal", "kgp": "kgal", "igp": "igal", "ukgp": "igal", "cf": "ft3",
    "acf": "ft3", "tp": "t", "mtp": "t", "ktp": "kt", "pp": "lb", "kpp": "klb", "bp": "bbl",
    "bop": "bbl", "bwp": "bbl", "blp": "bbl", "bfp": "bbl", "bblp": "bbl", "nlp": "NL",
    "slp": "sl", "sl": "sl", "mbp": "mbbl", "mbop": "mbbl", "kbp": "kbbl", "kbop": "kbbl",
    "mmbp": "mmbbl", "mmbop": "mmbbl",
} | {
    stem + joint: stem
    for stem in ("scf", "mscf", "kscf", "mmscf", "bscf", "mcf", "mmcf", "bcf", "scm", "kscm",
                 "mscm", "mmscm", "mcm", "ncm", "nm3", "sm3", "stb", "scc", "kb", "mb", "mmb")
    for joint in ("", "p")
    if stem + joint not in ("kbp", "mbp", "mmbp")
}  # fmt: skip
FLOWS = {
    "mgd": "mmgal/d", "usmgd": "mmgal/d", "imgd": "million igal/d", "migd": "million igal/d",
    "kld": "kL/d", "mld": "megalitre/d", "afd": "af/d", "cumec": "m3/s", "cumecs": "m3/s",
    "cusec": "ft3/s", "cusecs": "ft3/s", "mtpa": "million t/year", "ktpa": "kt/year",
    "tpa": "t/year", "tpy": "t/year", "bcma": "bcm/year", "kgh": "kg/h",
}  # fmt: skip


def _index() -> dict[str, list[Word]]:
    index: dict[str, list[Word]] = {}
    for name, size, spellings in _WORDS:
        whole = name.lower().replace(" ", "").replace("-", "")
        for spelling in (whole, *spellings.split()):
            index.setdefault(spelling, []).append(Word(name, size))
    for stem in _PREFIXED.split():
        (word, *_) = index[stem]
        for prefix, factor in _PREFIXES.items():
            index.setdefault(prefix + stem, [Word(prefix + word.name, factor * word.size)])
    celsius = [Word("degree Celsius", K, 273.15)]
    fahrenheit = [Word("degree Fahrenheit", 5 / 9 * K, 255.37222222222223)]
    index |= dict.fromkeys(("c", "degc", "celsius", "centigrade"), celsius)
    return index | dict.fromkeys(("f", "degf", "fahrenheit"), fahrenheit)


WORDS = _index()
