"""Gas lines, scenarios and runs for tests."""

from linewalker.base.samples import Block
from linewalker.kinds.line.model.diagnosis import LineDiagnosis
from linewalker.kinds.table import parse_site
from linewalker_hil.scenario import Scenario
from linewalker_hil.simulation import Simulation

# Shares of the length, for pressure, flow and temperature. Few are on a node of either grid.
SPARSE = ([0, 0.23, 0.41, 0.68, 0.87, 1], [0, 0.52, 1], [0, 0.36, 0.71, 1])
ENDS = ([0, 1], [0, 1], [0, 1])
NOISE = ("2 kPa", "0.5 kg/s", "0.2 K")
TEN_SIGMA = {"p": "20 kPa", "q": "5 kg/s", "T": "2 K"}


def line(layout=SPARSE, noise=NOISE, km=80, offtake_km=None, stated=None, **keys):
    kinds = (("p", "pressure", "bar"), ("q", "flow", "kg/s"), ("T", "temperature", "degC"))
    channels = [
        {
            "name": f"{letter}{i}",
            "measures": kind,
            "at": f"{share * km} km",
            "unit": unit,
            "noise": sd,
        }
        | (stated or {}).get(letter, {})
        for (letter, kind, unit), shares, sd in zip(kinds, layout, noise, strict=True)
        for i, share in enumerate(shares)
    ]
    if offtake_km:
        at = f"{offtake_km} km"
        channels.append(channels[len(layout[0])] | {"name": "off", "at": at, "offtake": True})
    gas = {"methane": 0.9, "ethane": 0.06, "propane": 0.02, "nitrogen": 0.02}
    table = {
        "length": f"{km} km",
        "diameter": "0.8 m",
        "roughness": "0.02 mm",
        "ground_temperature": "8 degC",
        "heat_transfer": "2.5 W/m2/K",
        "sample_period": "20 s",
        "nominal": {"inlet_pressure": "70 bar", "inlet_temperature": "300 K", "flow": "120 kg/s"},
        "fluid": {"phase": "gas", "viscosity": "12 uPa*s", "composition": gas},
    }
    return parse_site({"channel": channels, "line": table | keys})


def _times(**seconds):
    return {key: f"{value} s" for key, value in seconds.items() if value is not None}


def fault(channel, name, size=None, start=1000, end=None, ramp=None):
    sizes = {"size": size} if size else {}
    times = _times(start=start, end=end, ramp=ramp)
    return {"kind": "sensor", "channel": channel, "fault": name, **sizes, **times}


def leak(km, kg_s, start=1000, end=None, ramp=None):
    return {
        "kind": "leak",
        "at": f"{km} km",
        "rate": f"{kg_s} kg/s",
        **_times(start=start, end=end, ramp=ramp),
    }


def move(at, to, start, ramp=0):
    return {"at": at, "to": to, **_times(start=start, ramp=ramp)}


def record(
    site, faults=(), moves=(), seconds=3000, period=None, seed=0, errors=None, **disturbances
):
    """From a plant whose roughness and heat transfer are 5 % off."""
    scenario = {
        "errors": {"roughness": "5 %", "heat_transfer": "-5 %"} | (errors or {}),
        "disturbances": disturbances,
        "fault": list(faults),
        "move": list(moves),
        **_times(duration=seconds, period=period),
    }
    return Block.join(list(Simulation(site, Scenario.model_validate(scenario), seed)))


def diagnosed(site, log, baseline_s=None):
    corrected = []
    diagnosis = LineDiagnosis(site, baseline_s, corrected.append)
    diagnosis.feed(log)
    diagnosis.finish()
    return diagnosis, Block.join(corrected)


def events(site, *args, **keys):
    return diagnosed(site, record(site, *args, **keys))[0].events
