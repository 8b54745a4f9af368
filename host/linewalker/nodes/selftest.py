"""Asks a running node how it is doing, and says what a new board's owner should look into."""

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from linewalker.base.errors import InputError, RunError
from linewalker.nodes.link import NodeLink, Status, require_running
from linewalker.nodes.readout import channel_health
from linewalker.nodes.scan import find_units
from linewalker.signals.noise import FEWEST_ROWS, white_noise
from linewalker.site.node import Node
from linewalker.sources.modbus.bus import MAX_READ, NoReply, Refused
from linewalker.sources.modbus.ports import SerialPort
from linewalker_core import registers as reg
from linewalker_core.codes import BOTTOM, TOP

_SCAN_S = 0.03  # for each unit, beyond the time on the wire
_PATIENCE_S = 2.0
_LONG_READ_TIMES = 40  # as long as the shortest read takes, with room to spare
_MOST_LOAD = 0.8  # of the processor; the rest is for the links
_MOST_JITTER = 0.5  # of a period


@dataclass
class SelfTest:
    """`figures` are for JSON; a figure that could not be had is None."""

    figures: dict[str, Any]
    problems: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _NodeCounters:
    status: Status
    errors: int
    sampling: list[int]
    t_s: float


def _snapshot(link: NodeLink) -> _NodeCounters:
    status, t_s = require_running(link), time.monotonic()
    errors = link.read(reg.SAMPLER_ERRORS, 1)[0]
    return _NodeCounters(status, errors, link.read(reg.SAMPLING, reg.SAMPLING_KERNEL + 1), t_s)


def _gain(first: _NodeCounters, last: _NodeCounters, at: int) -> int:
    return (reg.number(last.sampling, at, 2) - reg.number(first.sampling, at, 2)) % 2**32


def find_unit(port: str, node: Node) -> int:
    """The only node on a port, which a board's USB port always has. Unit 1 is tried first."""
    for units, timeout_s in (([1], _PATIENCE_S), (range(2, 248), _SCAN_S + 200 / node.baud)):
        serial = SerialPort(port, node.baud, node.parity, node.stop_bits)
        found = [unit for unit, status in find_units(serial, units, timeout_s).items() if status]
        if len(found) > 1:
            raise InputError(None, "--unit", f"name one of the nodes on {port}: {found}")
        if found:
            return found[0]
    raise RunError(f"no node answers on {port} at {node.baud} baud; flash it, and wait 5 s")


def patience_s(port: str, node: Node) -> float:
    """How long to wait for a reply: longer from what is slow, as an emulated board is."""
    with NodeLink(port, node, _PATIENCE_S) as link:
        link.read(reg.VERSION, 1)
        start = time.monotonic()
        link.read(reg.VERSION, 1)
        return max(_PATIENCE_S, _LONG_READ_TIMES * (time.monotonic() - start))


def self_test(link: NodeLink, seconds: float) -> SelfTest:
    """Polls flat out for so long. It only reads, so the node stays in service."""
    link.status()
    try:
        kernel = link.read(reg.SAMPLING, reg.SAMPLING_KERNEL + 1)[reg.SAMPLING_KERNEL]
    except Refused:
        raise RunError("this node's firmware is too old for a self-test; flash it again") from None
    if kernel == reg.KERNEL_DIFFERS:
        cause = "The node fails its arithmetic self-check, so it does not run its plan."
        return SelfTest({"kernel": reg.KERNELS[kernel]}, [cause])
    first, polls, unanswered = _snapshot(link), 0, 0
    tries, link.tries = link.tries, 1
    while time.monotonic() < first.t_s + seconds:
        polls += 1
        try:
            link.read(reg.BLOCKS, MAX_READ)
        except NoReply:
            unanswered += 1
    link.tries = tries
    last = _snapshot(link)
    if last.status.boot_id != first.status.boot_id:
        cause = "The node restarted during the test: its watchdog fired, or its supply dipped."
        return SelfTest({"kernel": reg.KERNELS[kernel]}, [cause])
    figures = _timing(first, last) | {
        "kernel": reg.KERNELS[min(kernel, reg.KERNEL_DIFFERS)],
        "polls": polls,
        "polls_unanswered": unanswered,
        "bad_frames": (last.status.bad_frames - first.status.bad_frames) % 2**16,
        "inputs": _inputs(link, last.status),
    }
    return SelfTest(figures, _problems(figures))


def _timing(first: _NodeCounters, last: _NodeCounters) -> dict[str, Any]:
    """A sample here is one conversion, whether or not the plan averages several."""
    sampling, before, after = last.sampling, first.status, last.status
    oversample, clock = sampling[reg.SAMPLING_OVERSAMPLE] or 1, sampling[reg.SAMPLING_CLOCK]
    timed = oversample * _gain(first, last, reg.SAMPLING_TIMED)
    batches_us = _gain(first, last, reg.SAMPLING_BUSY_US) / max(timed, 1)
    by_processor = clock in (reg.CLOCK_MAIN_LOOP, reg.CLOCK_INTERRUPT)
    return {
        "runtime": after.runtime,
        "engine": after.engine,
        "clock": reg.CLOCKS[clock] if 0 < clock < len(reg.CLOCKS) else "harness",
        "seconds": last.t_s - first.t_s,
        "period_us": 1e6 * after.period_s / oversample,
        "oversample": oversample,
        "samples": oversample * (after.samples + after.waiting - before.samples - before.waiting),
        "sample_us": batches_us + sampling[reg.SAMPLING_CONVERSION_US] if timed else None,
        "jitter_us": sampling[reg.SAMPLING_JITTER_US] if by_processor else None,
        "missed_samples": oversample * (after.missed_samples - before.missed_samples),
        "converter_errors": (last.errors - first.errors) % 2**16,
    }


def _inputs(link: NodeLink, status: Status) -> list[dict[str, Any]]:
    """Level and noise, as percentages of each channel's range."""
    width = status.channels
    frames = min(status.samples - status.missed_samples, reg.RECENT_FRAMES)
    codes = np.reshape(link.read(reg.RECENT, frames * width), (frames, width))
    shares = 100 * (codes - BOTTOM) / (TOP - BOTTOM)
    health = channel_health(link.read(reg.HEALTH, reg.HEALTH_WORDS * width))
    return [
        {
            "channel": i,
            "level_percent": float(np.median(column)) if frames else None,
            "noise_percent": float(white_noise(column[:, None])[0])
            if frames >= FEWEST_ROWS
            else None,
            "status": state.status,
            "fault": state.fault,
        }
        for i, (column, state) in enumerate(zip(shares.T, health, strict=True))
    ]


def _problems(figures: dict[str, Any]) -> list[str]:
    period_us = figures["period_us"]
    is_due = 1e6 * figures["seconds"] > 2 * period_us * figures["oversample"]
    found = {
        "No sample was taken.": is_due and not figures["samples"],
        "{missed_samples} samples were missed; lower the rate.": figures["missed_samples"]
        and not figures["converter_errors"],
        "{converter_errors} conversions failed; check the converter's supply, straps and wires.": (
            figures["converter_errors"]
        ),
        "The processor is nearly fully loaded; lower the rate.": (figures["sample_us"] or 0)
        > _MOST_LOAD * period_us,
        "Samples are taken up to {jitter_us} µs early or late; lower the rate.": (
            (figures["jitter_us"] or 0) > _MOST_JITTER * period_us
        ),
        "{polls_unanswered} polls went unanswered and {bad_frames} frames were damaged; check the "
        "link's wires, termination and bias.": figures["polls_unanswered"] or figures["bad_frames"],
    }
    problems = [text.format(**figures) for text, is_so in found.items() if is_so]
    return problems + [
        f"Channel {entry['channel']} has failed ({entry['fault']}); {_advice(entry)}."
        for entry in figures["inputs"]
        if entry["status"] == "failure"
    ]


def _advice(entry: dict[str, Any]) -> str:
    if entry["fault"] == "frozen":
        return "its reading does not move"
    if (entry["level_percent"] or 0) > 50:
        return "it reads above its range: check the shunt or divider, and for a short"
    return "it reads below its range: check its wire and its transducer's supply"
