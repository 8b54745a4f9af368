from typing import TYPE_CHECKING

from linewalker.base.section import Section
from linewalker_tools.options import Json, SitePath
from linewalker_tools.output import Output

if TYPE_CHECKING:
    from linewalker.base.units import Unit


def check(site_path: SitePath, as_json: Json = False) -> None:
    """Validate a site file; show its detection limits and wiring."""
    from linewalker.base.units import noting_units, parse_unit
    from linewalker.kinds.table import assess, design_nodes, load_site
    from linewalker.nodes.sheet import wiring_sections
    from linewalker.report.wording import Wording

    with noting_units() as units:
        site = load_site(site_path)
    units = {channel.unit: parse_unit(channel.unit) for channel in site.channels} | units
    capability = assess(site)
    wiring = wiring_sections(site, design_nodes)
    output = Output(as_json)
    count = len(site.channels)
    output.say(f"{site.name}: valid, with {count} channel{'s' * (count != 1)}.")
    output.sections(
        [*map(Wording.of(site).converted, capability.sections), _units_section(units), *wiring]
    )
    listed = {
        text: {"name": unit.name, "gain": unit.gain, "offset": unit.offset, "si": unit.si_unit}
        for text, unit in units.items()
    }
    nodes = {section.title: section.text for section in wiring}
    output.document({"site": site.name, **capability.figures, "units": listed, "wiring": nodes})


def _units_section(units: dict[str, "Unit"]) -> Section:
    rows = [["As written", "Read as", "In SI"]]
    for text, unit in units.items():
        name, size = unit.name, f"{unit.gain:.7g} {unit.si_unit or ''}".strip()
        if unit.si_unit == "Pa":
            name += f", {unit.reference or 'absolute'}"
        if unit.offset:
            size += f", from {unit.offset:.7g} {unit.si_unit}"
        rows.append([text, name, size])
    return Section("Units", rows=rows)
