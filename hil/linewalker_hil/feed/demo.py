"""The feed demo: a simulated manifold, the real firmware, and a host that polls it."""

import numpy as np

from linewalker.analysis import Analysis
from linewalker.feed import figures
from linewalker.feed.design import design_feed
from linewalker.feed.diagnosis import FeedDiagnosis
from linewalker.feed.findings import Findings
from linewalker.link import NodeLink
from linewalker.samples import Block
from linewalker.site.file import load_site
from linewalker_core import plan as plans
from linewalker_core import registers
from linewalker_hil.demo import Demo, beside_truth
from linewalker_hil.process import NodeProcess
from linewalker_hil.rig import lock_step
from linewalker_hil.scenario import load_scenario
from linewalker_hil.shipped import example
from linewalker_hil.simulation import Simulation


def run_demo(seed: int) -> Demo:
    site = load_site(example("lox-stand.toml"))
    simulation = Simulation(site, load_scenario(example("lox-leak.scenario.toml")), seed)
    design = design_feed(site)
    findings, captures = Findings(design.manifold), []
    # Modbus cannot carry residuals, so the host works them out again for the plots.
    shadow = FeedDiagnosis(site)
    with NodeProcess(plans.encode(design.plan)) as node, NodeLink(node.port, site.nodes[0]) as link:
        for block in simulation:
            status = lock_step(node, link, design.converter.codes(block.values))
            shadow.feed(block)
        for number in range(1, status.last_event + 1):
            record = link.event(number)
            assert record
            sample = registers.number(record, registers.EVENT_SAMPLE, 3)
            findings.add(record, (sample - 1) * status.period_s)
            if (codes := link.capture(sample, status.channels)) is not None:
                t_s = (
                    sample - 1 - registers.CAPTURE_BEFORE + np.arange(len(codes))
                ) * status.period_s
                captured = Block.of(t_s, design.converter.values(codes))
                captures.append(figures.capture(site, captured, findings.events[-1]))
    runtime = (
        "MicroPython"
        if status.runtime == "micropython"
        else "CPython, as no MicroPython is installed"
    )
    source = (
        f"Simulated plant. The firmware ran under {runtime}, on the {status.engine} engine, and "
        f"was polled over Modbus RTU: {status.samples} samples, {status.missed_samples} missed."
    )
    analysis = Analysis(site, source, status.samples, 0, findings.events, shadow.cover())
    return beside_truth(analysis, simulation.injected, status.runtime, shadow.sections() + captures)
