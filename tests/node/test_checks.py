"""The channel checks in front of the detector, and on nodes that only sample."""

from array import array

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from linewalker.base.samples import Quality
from linewalker.kinds.table import design_nodes, load_site
from linewalker.nodes.link import NodeLink
from linewalker.nodes.readout import block_means, channel_finding, channel_health
from linewalker.nodes.replay import Replay
from linewalker_core import codes, registers
from linewalker_core import plan as plans
from linewalker_core.checks import FIRST_CHANNEL, Checks
from linewalker_core.detector import ALARM, NOTHING, VERDICT
from linewalker_hil.process import NodeProcess
from linewalker_hil.rig import lock_step
from linewalker_hil.shipped import example
from linewalker_node.pipeline import Pipeline
from manifolds import leak, samples


def play(design, node, frames):
    """The findings as (cause, subject, ended), the status, and the channels' health."""
    with NodeProcess(plans.encode(design.plan)) as target, NodeLink(target.port, node) as link:
        status = lock_step(target, link, frames)
        found = [link.event(n + 1)[registers.EVENT_FINDING] for n in range(status.last_event)]
        health = channel_health(link.read(registers.HEALTH, 3 * status.channels))
    return [(registers.CAUSES[f >> 8 & 0x7F], f & 0xFF, f >= 0x8000) for f in found], status, health


@pytest.fixture(scope="module")
def healthy(lox, lox_design):
    return lox_design.converter.codes(samples(lox, seconds=8).values)


@pytest.mark.parametrize(
    ("channel", "code", "cause"),
    [(0, 0, "dropout"), (2, 0, "dropout"), (1, 60000, "range"), (3, 9000, "range"),
     (2, None, "frozen")],
)  # fmt: skip
def test_a_failed_pressure_degrades_cover_and_is_no_leak(
    lox, lox_design, healthy, channel, code, cause
):
    frames = healthy[:3000].copy()
    frames[1500:, channel] = frames[1500, channel] if code is None else code
    found, status, health = play(lox_design, lox.nodes[0], frames)
    assert found == [(cause, channel, False)]
    assert status.cover == registers.COVER_DEGRADED
    assert [h.status for h in health] == ["failure" if i == channel else "good" for i in range(8)]
    assert health[channel].fault == cause


@pytest.mark.parametrize("length", [1, 7, 60, 99, 100, 190, 1000])
@pytest.mark.parametrize("channels", [[2], [0, 1, 2, 3]])
def test_a_wire_open_for_any_time_is_no_leak_and_cover_returns(
    lox, lox_design, healthy, length, channels
):
    frames = healthy.copy()
    frames[1500 : 1500 + length, channels] = 0
    found, status, _ = play(lox_design, lox.nodes[0], frames)
    cause = "spike" if length < 100 else "dropout"
    assert found == [(cause, i, ended) for ended in (False, True) for i in channels]
    assert status.cover == registers.COVER_FULL


@pytest.mark.parametrize(("pipe", "number", "rate"), [("s2", 2, 25), ("main", 0, 120)])
def test_a_leak_that_throws_a_pressure_out_of_range_is_a_leak(lox, lox_design, pipe, number, rate):
    frames = lox_design.converter.codes(samples(lox, leak(pipe, rate), seconds=4).values)
    assert frames[:, :4].min() <= codes.FAILED_LOW
    found, _, _ = play(lox_design, lox.nodes[0], frames)
    assert found == [("leak", number, False)]


def test_a_failed_temperature_leaves_leak_detection_whole(lox, lox_design):
    frames = lox_design.converter.codes(samples(lox, leak("s1", 0.3, 1.3), seconds=2).values)
    frames[1150:, 5] = 0
    found, _, _ = play(lox_design, lox.nodes[0], frames)
    assert found == [("dropout", 5, False), ("leak", 1, False)]


def test_the_node_s_qualities_and_limits_are_the_host_s():
    assert list(registers.QUALITIES) == [q.name.lower().replace("_", " ") for q in Quality]
    assert (int(3.6 / 24 * 65536), 21 / 24 * 65536) == (codes.FAILED_LOW, codes.FAILED_HIGH)


@pytest.mark.parametrize("name", ["gas-100km", "gas-150km", "gas-export", "lab-line", "water-13"])
def test_every_example_gets_a_sampler_whose_codes_are_finer_than_its_noise(name):
    site = load_site(example(f"{name}.toml"))
    (design,) = design_nodes(site)
    assert design.channels == list(range(len(site.channels))) and "program" not in design.plan
    for gain, scale in zip(design.converter.gain, site.scales, strict=True):
        assert gain <= (scale.noise or np.inf) / 1.99
    frames = np.random.default_rng(1).integers(30000, 30009, (40, len(site.channels)))
    found, status, _ = play(design, design.node, frames)
    assert (found, status.engine, status.last_block) == ([], "none", 40)


def test_a_sampler_flags_its_blocks_and_reports_each_fault_once():
    (design,) = design_nodes(load_site(example("gas-100km.toml")))
    frames = np.random.default_rng(2).integers(30000, 30020, (100, 4))
    frames[80:85, 0], frames[40:, 1], frames[90, 2], frames[50:, 3] = (
        0,
        30000,
        40000,
        frames[50:, 3] + 9000,
    )
    plan = plans.encode(design.plan)
    with NodeProcess(plan) as target, NodeLink(target.port, design.node) as link:
        status = lock_step(target, link, frames)
        found = [channel_finding(link.event(n + 1)) for n in range(status.last_event)]
        sample, means, quality = block_means(link.read(registers.BLOCKS + 83 % 32 * 13, 13))
    assert [(f.channel, f.fault, f.ended) for f in found] == [
        (1, "frozen", False), (0, "dropout", False), (0, "dropout", True),
        (2, "spike", False), (2, "spike", True),
    ]  # fmt: skip
    assert (sample, list(means)) == (83, list(frames[82]))
    assert list(quality) == [Quality.MISSING, Quality.STUCK, Quality.GOOD, Quality.GOOD]


@pytest.mark.parametrize("batch", [1, 7, 64, 300])
def test_the_node_in_any_batches_and_the_host_s_replay_tell_the_same(lox, lox_design, batch):
    frames = lox_design.converter.codes(samples(lox, leak("s2", 25, 3), seconds=3.6).values)
    frames[900:1100, 1], frames[1000, 6] = 0, 60000
    replay, told, alarm = Replay(lox_design.plan), [], 0
    for row, news in replay.run(frames, 999):
        alarm = row if news == ALARM else alarm
        if news not in (NOTHING, ALARM):
            told.append((alarm if news == VERDICT else row, replay.record[registers.EVENT_FINDING]))
    pipeline = Pipeline(lox_design.plan, array("H", [0] * registers.STATUS_WORDS))
    for part in np.array_split(frames, len(frames) // batch):
        pipeline.ring.put(part.ravel().tolist(), len(part))
        pipeline.drain(batch + 1)
    events = np.reshape(pipeline.events.words, (-1, registers.EVENT_WORDS)).tolist()
    recorded = [
        (e[registers.EVENT_SAMPLE + 2] - 1, e[registers.EVENT_FINDING]) for e in events if e[1]
    ]
    assert recorded == told and len(told) == 5
    first = alarm - registers.CAPTURE_BEFORE
    captured = [list(slot[registers.CAPTURE_CODES :]) for slot in pipeline.captures.slots]
    assert frames[first : first + registers.CAPTURE_FRAMES].ravel().tolist() in captured


@settings(max_examples=60)
@given(st.integers(0, 2**32))
def test_skimming_calm_frames_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    rows = [[int(rng.integers(8)), 50, stuck] for stuck in (0, 9, 30)]
    plan = {"persist": 4, "still": 3, "stray": 2, "clear": 6, "channels": rows}
    skimming, thorough = Checks(plan, 8), Checks(plan, 8)
    thorough.skims = False
    steps = rng.choice([0, 1, -1, 50, -50, 51, -51], (300, 3), p=[0.7, 0.14, 0.14, *[0.005] * 4])
    frames = np.array([codes.FAILED_LOW + 4, 30000, codes.FAILED_HIGH - 60]) + steps.cumsum(axis=0)
    flat, at = array("H", frames.ravel().tolist()), 0
    while at < len(flat) - 24:
        count, seen = int(rng.integers(1, 9)), []
        for checks in (skimming, thorough):
            done = checks.run(flat, at, count)
            flags = checks.flags[:done] if checks.all_flags else None
            findings = checks.take_finding(), bytes(checks.marks), checks.all_flags
            state = checks.state[FIRST_CHANNEL:]
            seen.append((done, flags, findings, checks.clean[: 3 * done], state))
        assert seen[0] == seen[1]
        at += 3 * done
