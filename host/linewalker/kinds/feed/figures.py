"""The plots of a feed site's report."""

from collections.abc import Sequence

from linewalker.base.events import Event
from linewalker.base.section import Section
from linewalker.kinds.feed.design import FeedDesign
from linewalker.kinds.feed.site import AnyFeedSite
from linewalker.report.plots import Curve, Panel, time_plot
from linewalker.report.trace import Trace


def measurements(site: AnyFeedSite, trace: Trace, events: Sequence[Event]) -> Section:
    panels: dict[tuple[str, str], list[Curve]] = {}
    for i, (channel, scale) in enumerate(zip(site.channels, site.scales, strict=True)):
        mean, least, greatest = (
            (part[:, i] - scale.offset) / scale.gain
            for part in (trace.mean, trace.least, trace.greatest)
        )
        curve = Curve(channel.at, trace.t_s, mean, band=(least, greatest))
        panels.setdefault((channel.measures, channel.unit), []).append(curve)
    figure = time_plot([Panel(", ".join(key), curves) for key, curves in panels.items()], events)
    return Section(
        "Measurements", "Means, with the range of the samples behind each.", figure=figure
    )


def energies(design: FeedDesign, trace: Trace, events: Sequence[Event]) -> Section:
    panels = []
    for scheme, tests in design.schemes.items():
        names = design.residual_names(scheme)
        ratios = trace.greatest[:, tests].clip(0.3).T
        curves = [Curve(name, trace.t_s, ratio) for name, ratio in zip(names, ratios, strict=True)]
        panels.append(Panel(scheme, curves, log=True))
    text = (
        "Each residual's recent variance, as a multiple of its healthy value. An observer's test "
        "fires when one stays above 3.4, and a resonator's or matched filter's on one high crest."
    )
    return Section("Residuals", text, figure=time_plot(panels, events))
