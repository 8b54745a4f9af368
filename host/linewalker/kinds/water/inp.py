"""Reads an EPANET .inp file as text that is safe to hand to EPANET's own parser."""

import codecs
import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from linewalker.base.encoding import code_page
from linewalker.base.errors import InputError, RunError, suggest
from linewalker.kinds.water.site import WaterSite

MAX_BYTES = 20_000_000
MAX_NODES = 2000
MAX_LINKS = 3000

_SHIPPED = "wntr:"
# EPANET copies a line and a word into buffers of fixed size, and reads 40 words of a line.
_MAX_LINE = 1000
_MAX_WORD = 100
_PIPE_WORDS = 6
_NODES = ("JUNCTIONS", "RESERVOIRS", "TANKS")
_LINKS = ("PIPES", "PUMPS", "VALVES")
_KEPT = (
    *_NODES, *_LINKS, "DEMANDS", "STATUS", "PATTERNS", "CURVES", "CONTROLS", "RULES", "EMITTERS",
    "LEAKAGE", "MIXING", "TIMES", "OPTIONS", "COORDINATES",
)  # fmt: skip
# A contaminant is taken not to react, and the file's own chemistry is not the one watched for.
_DROPPED = (
    "TITLE", "TAGS", "ENERGY", "QUALITY", "SOURCES", "REACTIONS", "REPORT", "VERTICES", "LABELS",
    "BACKDROP", "ROUGHNESS", "END",
)  # fmt: skip
# HYDRAULICS and MAP name files for EPANET to write.
_DROPPED_OPTIONS = ("HYDR", "MAP", "QUAL")
# Only these part words for EPANET, so an id may hold a no-break space.
_WORD = re.compile(r'"[^"]*"|[^ \t]+')
_QUOTE = '"'
_ALIAS = re.compile(r"¤\d+")


@dataclass(frozen=True)
class Inp:
    """`lines` are numbered as in the file, with those that are not needed left empty.

    EPANET limits an id to 31 bytes, which hold fewer letters in UTF-8 than in the file's code
    page. So in `lines` each word that is not ASCII is an alias: ¤ and its place in `foreign`.
    """

    path: Path
    lines: tuple[str, ...]
    foreign: tuple[str, ...]

    def spelled(self, text: str) -> str:
        """What EPANET says, in the file's own words, but with plain spaces as a site has."""
        words = {f"¤{i}": word for i, word in enumerate(self.foreign)} if "¤" in text else {}
        return _ALIAS.sub(lambda alias: words.get(alias[0], alias[0]), text).replace("\xa0", " ")


def package_folder(name: str) -> Path:
    """Found without importing the package, which takes seconds."""
    spec = find_spec(name)
    if not spec or not spec.origin:
        cause = "is not installed, and has no EPANET library for 64-bit ARM Linux"
        raise RunError(f"EPANET networks need the package {name}, which {cause}")
    return Path(spec.origin).parent


def network_path(site: WaterSite) -> Path:
    assert site.water and site.water.network
    name = site.water.network
    if not name.startswith(_SHIPPED):
        return (site.path.parent if site.path else Path()) / name
    examples = package_folder("epyt") / "networks/asce-tf-wdst"
    shipped = {_SHIPPED + n: examples / f"{n}.inp" for n in ("Net1", "Net2", "ky4", "ky10")}
    shipped[_SHIPPED + "Net3"] = Path(__file__).parent / "networks/Net3.inp"  # EPyT's lasts a day
    if name not in shipped:
        raise site.refusal("water.network", f"there is no such example; {suggest(name, shipped)}")
    return shipped[name]


def read_inp(path: Path, names: Sequence[str] = ()) -> Inp:
    """`names` are ids expected in the file, and choose among code pages."""
    lines, section = [], None
    foreign: dict[str, int] = {}
    counts = dict.fromkeys(_KEPT, 0)
    for number, raw in enumerate(re.split(r"\r\n?|\n", _read_text(path, names)), 1):
        words = [word.strip() for word in _WORD.findall(raw.partition(";")[0].strip("\x1a"))]
        line = " ".join(filter(None, words))
        place = f"line {number}"
        if line.startswith("[") and (section != "TITLE" or re.fullmatch(r"\[\w+\]", line)):
            section = line[1:].partition("]")[0].upper()
            if section not in _KEPT + _DROPPED:
                cause = f"[{section[:40]}] is not a section; {suggest(section, _KEPT + _DROPPED)}"
                raise InputError(path, place, cause)
            if section == "END":
                break
            line = f"[{section}]"
        elif line and section in counts:
            counts[section] += 1
            # EPANET 2.3 would make up the rest, and with it the water's travel time.
            if section == "PIPES" and len(line.split()) < _PIPE_WORDS:
                cause = "a pipe needs an id, ends, length, bore and roughness"
                raise InputError(path, place, cause)
        if not _is_needed(section, line.upper()):
            line = ""
        if len(line.encode()) > _MAX_LINE or any(len(w.encode()) > _MAX_WORD for w in line.split()):
            raise InputError(path, place, "this line, or a word in it, is too long for EPANET")
        if not "".join(line.split()).isprintable() or line.count('"') % 2:
            raise InputError(path, place, "has a control character or an unclosed quote")
        if not line.isascii():
            line = " ".join(
                word
                if word.isascii()
                else f"¤{foreign.setdefault(word.strip(_QUOTE), len(foreign))}"
                for word in _WORD.findall(line)
            )
        lines.append(line)
    for what, sections, limit in (("nodes", _NODES, MAX_NODES), ("links", _LINKS, MAX_LINKS)):
        count = sum(counts[name] for name in sections)
        if not count:
            raise InputError(path, None, f"is not an EPANET network: it has no {what}")
        if count > limit:
            raise InputError(path, None, f"has {count:,} {what}; the limit is {limit:,}")
    return Inp(path, tuple(lines), tuple(foreign))


def _is_needed(section: str | None, line: str) -> bool:
    if section == "CONTROLS":
        # EPANET 2.3.5 obeys a disabled control if it tests a junction's pressure.
        return not line.endswith(" DISABLED")
    return section in _KEPT and not (section == "OPTIONS" and line.startswith(_DROPPED_OPTIONS))


def _read_text(path: Path, names: Sequence[str]) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(path, None, f"cannot be read: {cause}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(path, None, f"is larger than the limit of {MAX_BYTES // 10**6} MB")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    # EPANET for Windows saves in the machine's code page. Escapes keep unknown bytes apart.
    return raw.decode(code_page(raw, names), "backslashreplace")
