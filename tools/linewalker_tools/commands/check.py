from linewalker_tools.options import Json, SitePath
from linewalker_tools.output import Output


def check(site_path: SitePath, as_json: Json = False) -> None:
    """Validate a site file, and say what it can detect, how small, and how to wire it."""
    from linewalker.kinds import assess
    from linewalker.plan.sheet import wiring_sections
    from linewalker.site.file import load_site

    site = load_site(site_path)
    capability = assess(site)
    wiring = wiring_sections(site)
    output = Output(as_json)
    output.say(f"{site.name}: valid, with {len(site.channels)} channels.")
    output.sections(capability.sections + wiring)
    output.document({"site": site.name, **capability.figures})
