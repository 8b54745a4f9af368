"""The plots of a feed site's report."""

from collections.abc import Sequence

from linewalker.base.events import Event
from linewalker.base.section import Section
from linewalker.kinds.feed.design import FeedDesign
from linewalker.kinds.feed.flows.figures import reading_panels
from linewalker.kinds.feed.site import AnyFeedSite
from linewalker.report.plots import Curve, Panel, time_plot
from linewalker.report.trace import Trace


def measurements(site: AnyFeedSite, trace: Trace, events: Sequence[Event]) -> Section:
    text = "Means, with the range of the samples behind each."
    return Section("Measurements", text, figure=time_plot(reading_panels(site, trace), events))


def energies(design: FeedDesign, trace: Trace, events: Sequence[Event]) -> Section:
    panels = []
    for scheme, tests in design.schemes.items():
        names = design.residual_names(scheme)
        ratios = trace.greatest[:, tests].clip(0.3).T
        curves = [Curve(name, trace.t_s, ratio) for name, ratio in zip(names, ratios, strict=True)]
        panels.append(Panel(scheme, curves, log=True))
    text = (
        "Each residual's recent variance, as a multiple of its healthy value. An observer's test "
        "fires when one stays above 3.4, and a resonator's or matched filter's on one high peak."
    )
    return Section("Residuals", text, figure=time_plot(panels, events))
