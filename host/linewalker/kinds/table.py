"""The one table that names the kinds of site, and the ways in that go through it."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from linewalker.base.diagnosis import Capability, Diagnosis
from linewalker.base.errors import InputError, suggest
from linewalker.base.samples import Block
from linewalker.kinds.feed.kind import FeedKind
from linewalker.kinds.kind import Corrected, Kind
from linewalker.kinds.line.kind import LineKind
from linewalker.kinds.water.kind import WaterKind
from linewalker.nodes.design import NodeDesign
from linewalker.site.file import Site
from linewalker.site.tables import checked_table, read_toml

# By the name of the kind's table in a site file.
KINDS: dict[str, Kind[Any]] = {"feed": FeedKind(), "line": LineKind(), "water": WaterKind()}


def load_site(path: str | Path) -> Site:
    """Read a site file, or raise `InputError`."""
    return parse_site(read_toml(Path(path)), Path(path))


def parse_site(data: dict[str, Any], path: Path | None = None) -> Site:
    present = [name for name in KINDS if name in data]
    if len(present) == 1:
        return checked_table(path, data, KINDS[present[0]].form(data[present[0]]))
    known = [*KINDS, *(field.alias or name for name, field in Site.model_fields.items())]
    for key in data:
        if key not in known:
            raise InputError(path, key[:100], f"unknown key; {suggest(key, known)}")
    *others, last = (f"[{name}]" for name in KINDS)
    cause = f"a site has exactly one of the tables {', '.join(others)} and {last}"
    raise InputError(path, None, cause)


def kind_of(site: Site) -> Kind[Any]:
    return next(kind for kind in KINDS.values() if isinstance(site, kind.site))


def assess(site: Site) -> Capability:
    return kind_of(site).capability(site)


def design_nodes(site: Site, healthy: Iterable[Block] | None = None) -> list[NodeDesign]:
    return kind_of(site).design_nodes(site, healthy)


def start_diagnosis(
    site: Site, baseline_s: float | None = None, corrected: Corrected | None = None
) -> Diagnosis:
    if corrected:
        return kind_of(site).correcting(site, baseline_s, corrected)
    return kind_of(site).diagnosis(site, baseline_s)


def diagnose(
    site: Site,
    blocks: Iterable[Block],
    baseline_s: float | None = None,
    corrected: Corrected | None = None,
) -> Diagnosis:
    return run_through(start_diagnosis(site, baseline_s, corrected), blocks)


def run_through(diagnosis: Diagnosis, blocks: Iterable[Block]) -> Diagnosis:
    for block in blocks:
        diagnosis.feed(block)
    diagnosis.finish()
    return diagnosis
