"""A real station's record, with the events that the GECCO 2017 challenge's organisers labelled."""

import numpy as np
import pandas as pd
import pytest

from linewalker.base.durations import DAY_S
from linewalker.base.samples import Block
from linewalker.kinds.table import diagnose, parse_site
from linewalker_hil.kinds.water.plain import RollingMedian
from peers import public_data

CHANNELS = {
    "Cl": ("concentration", "mg/L"),
    "Cl_2": ("concentration", "mg/L"),
    "pH": ("ph", "pH"),
    "Leit": ("conductivity", "uS/cm"),
    "Trueb": ("turbidity", "NTU"),
    "Redox": ("redox", "mV"),
}


@pytest.fixture(scope="module")
def record():
    readings = pd.read_csv(public_data("waterworks/station.csv.gz"))[list(CHANNELS)].to_numpy()
    labels = pd.read_csv(public_data("waterworks/events.csv")).to_numpy()
    return 60.0 * np.arange(len(readings)), readings, labels


def found_and_false(alarms_s, labels):
    alarms_s = np.array(alarms_s)[:, None]
    hits = (alarms_s >= labels[:, 0] - 600) & (alarms_s <= labels[:, 1] + 600)
    return hits.any(axis=0).sum(), (~hits.any(axis=1)).sum()


@pytest.mark.parametrize(("first", "last", "events"), [(39.5, 43.5, 13), (33, 36.2, 6)])
def test_oscillations_and_ramps_are_each_found(record, first, last, events):
    t_s, readings, labels = record
    rows = (t_s >= first * DAY_S) & (t_s < last * DAY_S)
    water = {"compartment": [{"name": "works", "volume": "100 m3", "drain": "1500 m3/h"}]}
    channels = [
        {"name": name, "measures": measures, "unit": unit, "at": "works"}
        for name, (measures, unit) in CHANNELS.items()
    ]
    site = parse_site({"water": water, "channel": channels})
    block = Block.of(t_s[rows] - t_s[rows][0], site.to_si(readings[rows]))
    alarms_s = [event.start_s + t_s[rows][0] for event in diagnose(site, [block], DAY_S).events]
    assert found_and_false(alarms_s, labels) == (events, 0)


def test_the_rolling_median_finds_what_it_is_known_to(record):
    t_s, readings, labels = record
    steps = np.array([0.01, 0.001, 0.01, 1, 0.001, 1])
    found, false = found_and_false(RollingMedian(1, 6).alarms_s(t_s, readings, steps), labels)
    assert found == pytest.approx(40, abs=3) and false <= 3
