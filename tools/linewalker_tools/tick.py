"""Times the firmware on an emulated RP2040, in emulated microseconds."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from linewalker.base.errors import RunError
from linewalker.kinds.table import design_nodes
from linewalker.nodes.converter import Codes
from linewalker.nodes.design import NodeDesign
from linewalker.nodes.flash import bundle_for, on_usb
from linewalker.nodes.link import NodeLink
from linewalker.nodes.recording import Recorder, is_recorded
from linewalker.nodes.repl import Repl
from linewalker.nodes.wiring import wire
from linewalker.site.file import Site
from linewalker_core import registers
from linewalker_hil.emulator.harness import Harness
from linewalker_hil.emulator.master import EagerMaster
from linewalker_hil.emulator.pico import Pico
from linewalker_hil.emulator.preload import FOLDER, preload
from linewalker_hil.emulator.trials import TripTrials, with_one_limit
from linewalker_hil.scenario import Scenario
from linewalker_hil.simulation import Simulation

SOAK_S = 5.0

_ARMED_LATCHES = 2.5  # after settling: two reviews
_LEAK_SAMPLES = 450  # enough to name a leak and capture it
_BROKEN_S = 0.25  # a wire, at the end
_HEALTHY_S = 1.0  # of a line that is played round and round
_LAST_REPLY_S = 0.15  # before the end, the master stops asking
_PATIENCE_S = 3600
_POLL_S = 0.2
_TEXTBOOK = (12, 8, 5)  # states, outputs and inputs of the paper's observer
_TRIALS_S = 0.6  # of a trip, beyond its persistence
_TIMED = {"program", "flows", "trip"}
_FIRST_EVENT = registers.EVENTS + registers.EVENT_WORDS


@dataclass(frozen=True)
class Setup:
    """`paced` runs an ESP32's main loop in the RP2040's place, and implies `viper`."""

    image: Path
    quick: bool = False
    viper: bool = False
    paced: bool = False


def measure(site: Site, setup: Setup, tell: Callable[[str], None]) -> dict[str, Any]:
    """Runs the site's first node that has detectors or a trip, while a master polls it flat out."""
    design = next((d for d in design_nodes(site) if _TIMED & d.plan.keys()), None)
    if design is None:
        raise site.refusal(None, "none of its nodes runs detectors, so there is nothing to time")
    wired = wire(site, design, "rp2040", timed=False)
    plan, rate, trials_s = wired.plan, design.node.rate, 0.0
    if "trip" in plan and wired.inputs:
        trials_s = _TRIALS_S + 2 * min(
            (r.persistence for r in design.node.trip.redlines), default=0
        )
    leaking = _leaking_pipe(site, design)
    codes, seconds = _conversions(site, design, setup.quick, leaking, trials_s)
    with Pico(setup.image) as pico, Repl(pico.usb_port) as repl:
        identity = repl.identify()
        tell(f"{site.name}, on an emulated RP2040 at 125 MHz with MicroPython {identity.release}.")
        tell(f"Running {seconds:.2g} emulated seconds under load, which takes some minutes.")
        harness = Harness(pico, wired)
        harness.play(codes)
        harness.background = harness.volts(codes[-round(_BROKEN_S * rate) :] if leaking else codes)
        if trials_s:
            plan = {**plan, "trip": with_one_limit(wired, codes[:100])}
            end = round((seconds - _BROKEN_S) * rate)
            during = range(end - round(trials_s * rate), end)
            trials = TripTrials(harness, plan["trip"]["limits"][0], codes[0], during)
        thumb = not (setup.viper or setup.paced)
        borrowed = preload(pico, repl, bundle_for(identity, plan, bench=True, thumb=thumb))
        # A collection holds up a paced loop or a trip. In service nothing allocates to cause one.
        collect = not (setup.paced or trials_s)
        call = f"run('{FOLDER}', {round(1000 * seconds)}, {setup.paced}, {collect})"
        repl.start(f"from linewalker_node.boards import bench\nprint(bench.{call})")
        master = EagerMaster(pico.mcu, harness.link, design.node.unit, _reads(design))
        pico.call(lambda: master.start_when(lambda: harness.conversions, seconds - _LAST_REPLY_S))
        recorded = _record(pico, harness, design, seconds) if is_recorded(plan) else {}
        run = repl.finish(_PATIENCE_S)
        textbook = repl.run(f"print(bench.textbook_us{_TEXTBOOK})")
    read = (w[registers.EVENT_FINDING :: registers.EVENT_WORDS] for w in master.words[_FIRST_EVENT])
    leaks = [f for findings in read for f in findings if f >> 8 == registers.CAUSE_LEAK]
    engine = design.plan["engine"]
    return {
        "micropython": identity.release,
        "kernel": "ulab" if engine == "float" else "thumb" if thumb else "viper",
        **_figures(run, design, seconds),
        "ulab_textbook_us": textbook,
        "bytes_per_poll": run["bytes"] / max(master.answered, 1),
        "polls_answered": master.answered,
        "polls_unanswered": master.unanswered,
        "bus_held_us": harness.link.longest_hold_ns / 1000,
        "free_heap_bytes": run["free"] + borrowed,
        "leak_injected": leaking,
        "leak_named": site.system.pipe_names[leaks[0] & 0xFF] if leaks else None,
        **recorded,
        **(_latencies(trials.latencies_ms) if trials_s else {}),
    }


def _latencies(each_ms: list[float]) -> dict[str, Any]:
    if not each_ms:
        raise RunError("the trip output never rose and fell")
    return {
        "trip_latency_ms": max(each_ms),
        "trip_latency_ms_mean": np.mean(each_ms),
        "trips": len(each_ms),
    }


def _record(pico: Pico, harness: Harness, design: NodeDesign, seconds: float) -> dict[str, int]:
    """The monitor's recorder reads the USB port, at the monitor's usual pace."""
    while not harness.conversions:
        pico.run_for(0.01)
    end_s, to_repl = pico.now_s + seconds - _LAST_REPLY_S, pico.usb.listener
    recorder, recorded, last = Recorder(design.node, design.plan), 0, 0
    with NodeLink(pico.open_port(pico.usb), on_usb(design.node), _PATIENCE_S) as link:
        took_s = 0.0
        while (start_s := pico.now_s) + took_s < end_s:
            stretch, more = recorder.visit(link, link.status())
            if stretch:
                recorded += int(stretch.codes.any(axis=1).sum())
                last = stretch.first + len(stretch.codes) - 1
            took_s = max(took_s, pico.now_s - start_s)
            pico.run_for(0 if more else min(start_s + _POLL_S, end_s - 1.1 * took_s) - pico.now_s)
    pico.usb.listener = to_repl
    return {"recorded_samples": recorded, "recording_lost": last - recorded}


def _leaking_pipe(site: Site, design: NodeDesign) -> str | None:
    """For a node that names faults, on a site that states its flows."""
    at = site.system.pipe_names[-1] if "verdict" in design.plan else None
    return at if at and site.system.resting_demand_kg_s(at) else None


def _conversions(
    site: Site, design: NodeDesign, quick: bool, at: str | None, trials_s: float
) -> tuple[Codes, float]:
    """What the converter gets, and for how long the node runs.

    The pipe `at` gets a leak of 1 %, loud enough that the checks work hard too, and at the end a
    wire breaks.
    """
    plan, rate = design.plan, design.node.rate
    faults, seconds, played_s = [], _HEALTHY_S if quick else SOAK_S, _HEALTHY_S
    seconds = max(seconds, trials_s + 2 * _BROKEN_S)
    if at:
        verdict, step_s = plan["verdict"], plan["period_us"] / 1e6
        start_s = (verdict["settle"] + _ARMED_LATCHES * verdict["latch"]) * step_s
        rate_kg_s = site.system.resting_demand_kg_s(at) / 100
        faults = [{"kind": "leak", "at": at, "rate": f"{rate_kg_s} kg/s", "start": f"{start_s} s"}]
        needed_s = (
            start_s + max(_LEAK_SAMPLES, 2 * verdict["latch"]) * step_s + trials_s + _BROKEN_S
        )
        seconds = played_s = needed_s if quick else max(needed_s, SOAK_S)
    scenario = Scenario.model_validate({"period": f"{1 / rate} s", "fault": faults})
    values = Simulation(site, scenario).take(max(round(played_s * rate), 1)).values
    codes = design.converter.codes(values[:, design.channels])
    if at:
        codes[-round(_BROKEN_S * rate) or -1 :, 0] = 0
    return codes, seconds


def _reads(design: NodeDesign) -> list[tuple[int, int]]:
    channels = len(design.channels)
    return [
        (0, registers.STATUS_WORDS),
        (registers.READINGS, min(2 * channels, 124)),
        (registers.BLOCKS, 125),
        # A trip's start and its resets come ahead of a leak.
        (_FIRST_EVENT, registers.EVENT_WORDS * (5 if "trip" in design.plan else 1)),
        (registers.HEALTH, min(registers.HEALTH_WORDS * channels, 125)),
        *([(registers.HISTORY, registers.HISTORY_CODES)] if "history" in design.plan else []),
    ]


def _figures(run: dict[str, Any], design: NodeDesign, seconds: float) -> dict[str, Any]:
    """A sample here is one conversion, whether or not the plan averages several."""
    status, oversample = run["status"], design.plan["oversample"]
    counted = registers.number(status, registers.SAMPLES, 3)
    missed = registers.number(status, registers.MISSED_SAMPLES, 2)
    # A sample that the clock never gave is missed too, though the node cannot count it.
    due = int(seconds * 1e6 / design.plan["period_us"])
    never_taken = max(due - counted - run["waiting"] - 1, 0)
    worked = max(oversample * (counted - missed), 1)
    times, samples = np.array(run["batches"] or [(0, 1)], float).T
    each = times / (oversample * samples) + run["conversion_us"]
    return {
        "rate_hz": design.node.rate,
        "sample_us_mean": run["busy_us"] / worked + run["conversion_us"],
        "tick_us_max": run["worst_us"] / oversample + run["conversion_us"],
        "tick_us_median": np.median(each),
        "batch_samples": np.median(samples) * oversample,
        "bytes_per_tick": run["bytes"] / worked,
        "samples": oversample * (counted + run["waiting"]),
        "missed_samples": oversample * (missed + never_taken),
        "flow_observers_us": run["flows_us"] and run["flows_us"] / oversample,
        "jitter_us": run["sampling"][registers.SAMPLING_JITTER_US],
        "worst_backlog": status[registers.WORST_BACKLOG],
        "collections": run["collections"],
    }
