"""Stands and their runs, for the tests of the flow method."""

import tomllib

import numpy as np

from linewalker.base.samples import Block
from linewalker.kinds.table import diagnose, kind_of, load_site, parse_site, run_through
from linewalker.logs.reader import Log
from linewalker_hil.scenario import Scenario
from linewalker_hil.shipped import example
from linewalker_hil.simulation import Simulation
from peers import public_data

OPENING = {"name": "x", "measures": "opening", "at": "run valve", "unit": "%"}
METER = {"name": "q", "measures": "flow", "at": "outlet", "unit": "kg/s"}
LOAD_CELL = {"name": "m", "measures": "mass", "at": "tank", "unit": "kg", "noise": "0.5 g"}


def stand(*more_channels):
    tables = tomllib.loads(example("ethanol-stand.toml").read_text())
    return parse_site(tables | {"channel": [*tables["channel"], *more_channels]})


def run(site, *faults, moves=(), seed=0, period="4 ms", **changes):
    """The demo's run, from 1 to 7.5 s, with these faults in place of its own."""
    tables = tomllib.loads(example("ethanol-run.scenario.toml").read_text())
    tables |= {"fault": list(faults), "move": [*tables["move"], *moves], "period": period}
    tables["disturbances"]["junction"] |= changes
    return Block.join(list(Simulation(site, Scenario.model_validate(tables), seed)))


def leak(kg_s, ramp_s=0.1, at="manifold", start_s=4.0, **more):
    times = {"start": f"{start_s} s", "ramp": f"{ramp_s} s"}
    return {"kind": "leak", "at": at, "rate": f"{kg_s} kg/s", **times, **more}


def blockage(percent, ramp_s=0.1, at="injector", kind="blockage", start_s=4.0):
    times = {"start": f"{start_s} s", "ramp": f"{ramp_s} s"}
    return {"kind": kind, "at": at, "size": f"{percent} %", **times}


def bias(channel, size, start_s=4.0):
    fault = {"kind": "sensor", "fault": "bias", "start": f"{start_s} s"}
    return fault | {"channel": channel, "size": size}


def diagnosed(site, block, earlier=None):
    if earlier is None:
        return diagnose(site, [block])
    return run_through(kind_of(site).after(site, [earlier], earlier.t_s[-1]), [block])


def recorded(site_name, path):
    site = load_site(example(f"{site_name}.toml"))
    return site, Block.join(list(Log(site, public_data(path))))


def with_leak(block, share, onset_s, opening_s):
    """Between a real burn's two drops, with its tank and its chamber as they were."""
    tank, manifold, chamber = (np.convolve(c, np.ones(41) / 41, "same") for c in block.values.T)
    up, down = tank - manifold, manifold - chamber
    lost = share * ((block.t_s - onset_s) / opening_s).clip(0, 1)
    # The outflow q, as a share, solves up (q + lost)² + down q² = up + down.
    with np.errstate(invalid="ignore"):
        root = np.sqrt((up * lost) ** 2 + (up + down) * (up + down - up * lost**2))
    q = np.nan_to_num((root - up * lost) / (up + down)).clip(0)
    values = block.values.copy()
    values[:, 1] -= np.where(lost > 0, down * (1 - q**2), 0)
    return Block.of(block.t_s, values)
