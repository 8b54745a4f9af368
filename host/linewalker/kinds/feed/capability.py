"""What a feed site can detect."""

from linewalker.base.diagnosis import Capability
from linewalker.base.events import percent, rounded
from linewalker.base.section import Section
from linewalker.kinds.feed.flows.circuits import find_circuits, has_flows, unwatched
from linewalker.kinds.feed.flows.plan import LIMIT
from linewalker.kinds.feed.flows.record import NEEDS
from linewalker.kinds.feed.flows.steps import SUDDEN_S, untaught_limit
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.feed.models import design_site
from linewalker.kinds.feed.site import AnyFeedSite, FeedSite


def assess_feed(site: FeedSite) -> Capability:
    design = design_site(site)
    manifold, smallest = Manifold(site), design.smallest_leaks_kg_s()
    reduced = design.smallest_onsets_kg_s()
    headings = ("Detection limit, kg/s", "Of its flow", "During surges, kg/s")
    rows = [("Pipe", "Flow, kg/s", "Pressure", *headings)]
    for i, name in enumerate(manifold.names):
        flow, leak = manifold.flows[i], smallest[name]
        leaks = (rounded(leak, 2), percent(leak / flow), f"{rounded(reduced[name], 2)} or more")
        rows.append((name, rounded(flow, 4), site.pressure_text(manifold.pressures[i]), *leaks))
    basis, assumed = design.basis()
    limits = (
        "These limits are for a sudden leak, found by its pressure wave; a leak of twice the limit "
        f"is found reliably. The limits are higher during surges. {basis}"
    )
    limits += " A slower leak is found by the flow balance, if large." * has_flows(site)
    if not site.feed.baseline:
        limits += " Turbulence and hum raise these figures: name a healthy log as feed.baseline."
    unknown = [c.name for c in site.channels if c.noise is None and c.measures != "demand"]
    if unknown and not site.feed.baseline:
        limits += f" No noise is given for {', '.join(unknown)}, so 0.2 % of the range is assumed."
    proof = (
        f"The node's observers are stable (slowest pole {design.slowest_pole:.4f}), and no input "
        "can overflow their 32-bit arithmetic."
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


def assess_stand(site: AnyFeedSite) -> Capability:
    rows, limit = [["Place", "Detection limit", "Looks the same as"]], untaught_limit()
    shares, rates = dict[str, float](), dict[str, float]()
    watched = [circuit for circuit in find_circuits(site) if circuit.is_watched]
    for circuit in watched:
        (flows, in_kg_s), network = circuit.usual, circuit.network
        tapped = circuit.taps.keys() & set(circuit.inner)
        for junction in sorted(tapped) or circuit.inner:
            name, flow = circuit.places[junction], flows[network.leaving(junction)].sum()
            shares[name] = limit
            rates |= {name: limit * flow} if in_kg_s else {}
            ties = "a blockage upstream" if not circuit.meters else ""
            ties += "; a low reading of its sensor" * (len(tapped) == 1 and not circuit.meters)
            rate = f" ({rounded(limit * flow, 2)} kg/s)" if in_kg_s else ""
            rows.append([name, f"{percent(limit)} of its flow{rate}", ties or "–"])
    unseen = unwatched(site, watched)
    text = (
        f"While running, on a quiet stand, for a leak that opens within {SUDDEN_S:g} s. Noise "
        "raises these limits, and an earlier healthy run as feed.baseline lowers them."
    )
    text += f" A node's own alarm threshold is {percent(LIMIT)}." * (
        "nodes" in site.model_fields_set
    )
    if not watched:
        text = f"No leak can be detected. {NEEDS}"
    text += f" Not watched: {', '.join(unseen)}." if unseen and watched else ""
    figures = {
        "smallest_leak_share": shares,
        "smallest_leak_kg_s": rates or None,
        "unwatched": unseen,
    }
    return Capability([Section("Leaks and blockages", text, rows if watched else ())], figures)
