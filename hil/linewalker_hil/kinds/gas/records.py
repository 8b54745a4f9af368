"""Records of the 150 km line for studies, from a plant that is off the site's figures."""

from functools import cache

import numpy as np

from linewalker.base.samples import Block, Floats
from linewalker.kinds.line.model.diagnosis import LineDiagnosis
from linewalker.kinds.line.site import LineSite
from linewalker.site.tables import read_table
from linewalker_hil.kinds.gas.plant import GasPlant
from linewalker_hil.kinds.gas.published import NOISE
from linewalker_hil.scenario import Scenario
from linewalker_hil.shipped import example

PERIOD_S, NODES, HOUR_ROWS = 10.0, 21, 360


@cache
def study_site(snr: str = "moderate") -> LineSite:
    """Its channels are every node's p, then every m, then every T."""
    site = read_table(example("gas-150km.toml"), LineSite)
    noises = [f"{sd} {unit}" for sd, unit in zip(NOISE[snr], ("Pa", "kg/s", "K"), strict=True)]
    channels = [
        c.model_copy(update={"noise": noises[i // NODES]}) for i, c in enumerate(site.channels)
    ]
    return LineSite(name=site.name, line=site.line, channel=channels)


def noise_sd(snr: str = "moderate") -> Floats:
    return np.repeat(NOISE[snr], NODES)


def true_values(rng: np.random.Generator, rows: int, leak: dict[str, str] | None = None) -> Floats:
    """The hourly transient, with roughness and heat transfer each 5 % off, either way."""
    errors = {name: f"{rng.choice([-5, 5])} %" for name in ("roughness", "heat_transfer")}
    faults = [{"kind": "leak", **leak}] if leak else []
    scenario = Scenario.model_validate({"errors": errors, "fault": faults})
    return GasPlant(study_site(), scenario, rng).advance(PERIOD_S * np.arange(rows))


def measured(rng: np.random.Generator, truth: Floats, snr: str = "moderate") -> Floats:
    return truth + noise_sd(snr) * rng.standard_normal(truth.shape)


def diagnosed(readings: Floats, snr: str = "moderate") -> tuple[LineDiagnosis, Block, list[int]]:
    """With no baseline; with the corrected values, and the row at which each event appeared."""
    corrected: list[Block] = []
    diagnosis = LineDiagnosis(study_site(snr), None, corrected.append)
    log, appeared = Block.of(PERIOD_S * np.arange(len(readings)), readings), {}
    for row in range(len(log)):
        diagnosis.feed(log[row : row + 1])
        appeared.update({event: row for event in diagnosis.events if event not in appeared})
    diagnosis.finish()
    rows = [appeared.get(event, len(log)) for event in diagnosis.events]
    return diagnosis, Block.join(corrected), rows


def rmse(estimates: Floats, truth: Floats) -> Floats:
    """In kPa, kg/s and K."""
    errors = (estimates - truth).reshape(len(truth), 3, NODES)
    return np.sqrt((errors**2).mean(axis=(0, 2))) / (1000, 1, 1)
