"""The public records of real burns, and sketches of a small stand that were made apart."""

import numpy as np
import pytest

from linewalker.base.lifecycle import standing
from stands import diagnosed, recorded, with_leak


def burn(name):
    return recorded("hybrid-stand", f"stands/hybrid-{name}.csv")


def limit(diagnosis):
    return max(diagnosis.cover().figures["smallest_leak_share"].values())


@pytest.mark.parametrize("every", [1, 4, 20])
@pytest.mark.parametrize("name", ["smooth", "unstable"])
def test_a_healthy_burn_raises_nothing_at_400_100_or_20_hz(name, every):
    site, log = burn(name)
    diagnosis = diagnosed(site, log[::every])
    assert diagnosis.events == [] and not diagnosis.cover().blind


def test_one_burn_as_the_baseline_of_a_very_different_one_raises_nothing():
    (site, smooth), (_, unstable) = burn("smooth"), burn("unstable")
    assert (
        diagnosed(site, unstable, smooth).events == diagnosed(site, smooth, unstable).events == []
    )


def test_a_burns_phases_and_zeros_are_known():
    figures = diagnosed(*burn("unstable")).cover().figures
    starts = {phase["name"]: phase["start_s"] for phase in reversed(figures["phases"])}
    assert [starts[name] for name in ("shut", "starting", "run dry")] == pytest.approx(
        [0, 2, 10.7], abs=0.2
    )
    assert figures["phase"] == "shut" and figures["zeros"]["p_inj"] == pytest.approx(5.5, abs=1.5)


def test_a_failure_raises_an_alarm_within_a_tenth_of_a_second():
    diagnosis = diagnosed(*burn("failure"))
    assert 3.8 < diagnosis.events[0].start_s < 3.95 and diagnosis.cover().blind
    assert diagnosis.cover().figures["phase"] == "unknown"


def test_with_no_pressure_between_tank_and_chamber_no_limit_is_claimed():
    diagnosis = diagnosed(*recorded("biprop-rocket", "stands/biprop-flight.csv"))
    cover = diagnosis.cover()
    assert diagnosis.events == [] and cover.blind and "too few sensors" in cover.reason
    assert cover.figures["smallest_leak_kg_s"] is None


@pytest.mark.parametrize("opening_s", [0.01, 0.2])
def test_a_fifth_of_the_flow_is_a_leak_within_half_a_second(opening_s):
    site, log = burn("smooth")
    for onset_s in np.arange(0.9, 7.7, 0.8):
        (event,) = diagnosed(
            site, with_leak(log, 0.2, onset_s, opening_s).split(onset_s + 0.5)[0]
        ).events
        assert (event.kind, event.where) == ("leak", "manifold") and event.start_s > onset_s
        assert event.rate_share == pytest.approx(0.2, rel=0.3) and event.rate_kg_s is None


@pytest.mark.parametrize(
    ("name", "onsets_s"), [("smooth", (1, 4, 7)), ("unstable", (3.4, 6.5, 7.8, 10))]
)
def test_twice_the_stated_limit_is_found(name, onsets_s):
    site, log = burn(name)
    share = 2 * limit(diagnosed(site, log))
    for onset_s in onsets_s:
        events = diagnosed(site, with_leak(log, share, onset_s, 0.2).split(onset_s + 0.7)[0]).events
        assert [event.kind for event in events] == ["leak"]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("healthy", []),
        ("leak", [("leak", False)]),
        ("leak-with-waves", [("leak", False)]),
        ("rupture", [("leak", True)]),
        ("blockage", [("blockage", False)]),
    ],
)
def test_the_small_stands_logs(name, expected):
    events = standing(diagnosed(*recorded("small-stand", f"../field/stand/{name}.csv.gz")).events)
    assert [(event.kind, event.rupture) for event in events] == expected
    assert all(5 <= event.start_s < 5.5 for event in events)
    if name.startswith("leak"):
        assert events[0].rate_kg_s == pytest.approx(0.1, rel=0.15)


def test_a_capped_line_is_given_no_detection_limit():
    cover = diagnosed(*recorded("small-stand", "../field/stand/shut-in-decay.csv.gz")).cover()
    assert cover.blind and cover.limit.poorest_kg_s is None
