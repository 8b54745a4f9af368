"""Lines, faults and records for the leak tests."""

from functools import cache

import numpy as np

from linewalker.base.samples import Block
from linewalker.kinds.line.kind import line_model
from linewalker.kinds.table import load_site, parse_site
from linewalker_hil.scenario import Scenario
from linewalker_hil.shipped import example
from linewalker_hil.simulation import Simulation

HOUR = 3600.0
ERRORS = {"friction": "5 %", "inlet_meter": "0.5 %"}
GAS = {
    "length": "100 km",
    "diameter": "0.4 m",
    "friction": 0.02,
    "fluid": {"phase": "gas", "sound_speed": "350 m/s"},
    "nominal": {"inlet_pressure": "112.28 bar", "outlet_pressure": "80 bar"},
}
OIL = {
    "length": "30 km",
    "diameter": "0.3 m",
    "roughness": "0.05 mm",
    "fluid": {
        "phase": "liquid",
        "density": "850 kg/m3",
        "sound_speed": "1100 m/s",
        "viscosity": "5 mPa*s",
    },
    "elevation": [["0 km", "0 m"], ["12 km", "150 m"], ["30 km", "40 m"]],
    "nominal": {"inlet_pressure": "50 bar", "flow": "80 kg/s"},
}


def channel(name, at):
    measures, unit = {"p": ("pressure", "bar"), "q": ("flow", "kg/s"), "T": ("temperature", "K")}[
        name[0]
    ]
    return {"name": name, "measures": measures, "at": at, "unit": unit}


def line(table=GAS, channels=None, stated=None, **keys):
    table = {key: value for key, value in (table | keys).items() if value is not None}
    ends = {"in": "0 m", "out": table["length"]}
    channels = channels or {f"{kind}_{end}": at for kind in "pq" for end, at in ends.items()}
    return parse_site(
        {"line": table, "channel": [channel(*c) | (stated or {}) for c in channels.items()]}
    )


def leak(at, rate, start, **keys):
    return {"kind": "leak", "at": at, "rate": f"{rate} kg/s", "start": start, **keys}


def sensor(name, fault, start, **keys):
    return {"kind": "sensor", "channel": name, "fault": fault, "start": start, **keys}


def move(at, to, start, ramp="0 s"):
    return {"at": at, "to": to, "start": start, "ramp": ramp}


def simulation(site, duration, *happenings, seed=0, errors=ERRORS, **keys):
    keys["fault"] = [each for each in happenings if "kind" in each]
    keys["move"] = [each for each in happenings if "kind" not in each]
    scenario = Scenario.model_validate({"duration": duration, "errors": errors, **keys})
    return Simulation(site, scenario, seed)


def samples(*arguments, **keys):
    return Block.join(list(simulation(*arguments, **keys)))


def truth(*arguments, **keys):
    """Times, and what perfect sensors read on a line that is as its site says."""
    run = simulation(*arguments, errors={}, **keys)
    t_s = np.arange(run.rows) * run.period_s
    return t_s, run.plant.advance(t_s)


def diagnosed(site, block, baseline_s=None, rows=20000):
    diagnosis = line_model(site, baseline_s)
    for start in range(0, len(block), rows):
        diagnosis.feed(block[start : start + rows])
    diagnosis.finish()
    return diagnosis


@cache
def shipped(name):
    return load_site(example(f"{name}.toml"))
