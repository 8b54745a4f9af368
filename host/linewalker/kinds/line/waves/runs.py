"""Until `checked.py` makes its one `WaveDiagnosis` itself."""

from linewalker.kinds.line.site import AnyLineSite


def find_runs(site: AnyLineSite) -> list[AnyLineSite]:
    return [site]
