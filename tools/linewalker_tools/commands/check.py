from linewalker_tools.options import Json, SitePath
from linewalker_tools.output import Output


def check(site_path: SitePath, as_json: Json = False) -> None:
    """Validate a site file, and say what it can detect and how small."""
    from linewalker.kinds import assess
    from linewalker.site.file import load_site

    site = load_site(site_path)
    capability = assess(site)
    output = Output(as_json)
    output.say(f"{site.name}: valid, with {len(site.channels)} channels.")
    output.sections(capability.sections)
    output.document({"site": site.name, **capability.figures})
