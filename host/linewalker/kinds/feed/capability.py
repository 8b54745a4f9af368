"""What a feed site can detect."""

from linewalker.base.diagnosis import Capability
from linewalker.base.events import percent
from linewalker.base.section import Section
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.feed.models import design_site
from linewalker.kinds.feed.site import FeedSite


def assess_feed(site: FeedSite) -> Capability:
    design = design_site(site)
    manifold, smallest = Manifold(site), design.smallest_leaks_kg_s()
    reduced = design.smallest_onsets_kg_s()
    headings = ("Smallest leak, kg/s", "Of its flow", "While ringing, kg/s")
    rows = [("Pipe", "Flow, kg/s", "Pressure, bar abs", *headings)]
    for i, name in enumerate(manifold.names):
        flow, leak = manifold.flows[i], smallest[name]
        leaks = (f"{leak:.2g}", percent(leak / flow), f"{reduced[name]:.2g} or more")
        rows.append((name, f"{flow:.4g}", f"{manifold.pressures[i] / 1e5:.4g}", *leaks))
    basis, assumed = design.basis()
    limits = (
        "The method hears the wave from a sudden leak: one of twice these sizes is found, and one "
        "that opens slowly is left to the flows. They rise while the line rings. "
        f"{basis}"
    )
    if not site.feed.baseline:
        limits += " Turbulence and hum raise these figures: name a healthy log as feed.baseline."
    unknown = [c.name for c in site.channels if c.noise is None and c.measures != "demand"]
    if unknown and not site.feed.baseline:
        limits += f" No noise is given for {', '.join(unknown)}, so 0.2 % of the range is assumed."
    proof = (
        f"Stable (slowest pole {design.slowest_pole:.4f}). "
        f"No integer exceeds {design.largest_integer / 2**31:.1%} of 32 bits, for any input."
    )
    figures = {
        "smallest_leak_kg_s": smallest,
        "smallest_leak_reduced_kg_s": reduced,
        "pressure_pa": dict(zip(manifold.names, manifold.pressures, strict=True)),
        "modes_hz": design.modes_hz(),
        **assumed,
        "slowest_pole": design.slowest_pole,
        "largest_integer": design.largest_integer,
    }
    return Capability([Section("Sudden leaks", limits, rows), Section("Plan", proof)], figures)
