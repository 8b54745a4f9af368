"""The scorecard's plants and conditions. Conditions join with "+", as in "pumps+skew10"."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from linewalker.base.durations import DAY_S, HOUR_S

Tables = dict[str, Any]


@dataclass(frozen=True)
class Case:
    """`site` is what the diagnosis is told, and `built` what is simulated."""

    site: Tables
    built: Tables
    scenario: Tables
    leak: Tables
    baseline_s: float


def _merged(table: dict[str, Tables], condition: str) -> Tables:
    return {key: value for name in condition.split("+") for key, value in table[name].items()}


def _move(at: str, to: str, start_s: float, ramp_s: float) -> Tables:
    return {"at": at, "to": to, "start": f"{start_s} s", "ramp": f"{ramp_s} s"}


def _one_pipe(pipe: Tables, rest: Tables, channels: list[Tables]) -> tuple[Tables, Tables]:
    """As a [line] of one pipe, and as the same in plumbing."""
    link = {"name": "line", "from": "inlet", "to": "outlet"}
    placed = [channel | {"at": "line", "along": channel["at"]} for channel in channels]
    return (
        {"line": pipe | rest, "channel": channels},
        {"line": {"pipe": [link | pipe]} | rest, "channel": placed},
    )


# A move is (where, to, when, over), in sixtieths of the baseline from the upset's start.
_PUMPS = [("inlet", f"{to} %", when, 0.2) for when, to in ((0, 80), (15, 100), (35, 85), (55, 100))]
_STOP = [("inlet", "0 %", 0, 0.5), ("outlet", "0 %", 0.1, 0.5)]
_START = [("inlet", "100 %", 30, 0.5), ("outlet", "100 %", 30, 0.5)]
_LESSON = [("inlet", "85 %", -70, 0.25), ("inlet", "100 %", -55, 0.15)]
_REVERSAL = [("inlet", "7 barg", 0, 5), ("outlet", "30 barg", 0, 5)]
LIQUID: dict[str, Tables] = {
    "clean": {},
    "pumps": {"moves": _PUMPS},
    "rate_change": {"moves": [("inlet", "70 %", 0, 2)]},
    "pump_trip": {"moves": [("inlet", "0 %", 0, 0.06), ("inlet", "100 %", 20, 0.4)]},
    "hammer": {"moves": [("outlet", "10 %", 0, 0.08), ("outlet", "100 %", 10, 0.5)]},
    "shut_in": {"moves": _STOP, "leak_after": 20},
    "restart": {"moves": _STOP + _START, "leak_after": 35},
    "reversal": {"moves": _REVERSAL, "leak_after": 20, "droop": "0 %"},
    "taught": {"lesson": _LESSON},
    "day_night": {"carried": {"daily_temperature": "5 K"}, "days": True},
    "day_night_net": {"carried": {"daily_temperature": "5 K"}, "days": True, "unit": "Sm3/h"},
    "brief_baseline": {"baseline_s": HOUR_S},
    "cooling": {"moves": _STOP, "carried": {"inlet_warming": "10 K"}, "leak_after": 20},
    "batch": {"batch": (745, -25)},
    "batch_mass": {"batch": (745, -25), "unit": "kg/s"},
    "batch_near": {"batch": (825, -6)},
    "hills": {"hill_m": 60.0},
    "damping": {"damping_s": (1, 1, 1, 5)},
    "skew2": {"skew_s": 2},
    "skew10": {"skew_s": 10},
    "deadband.1": {"dead_band": 0.001},
    "deadband.5": {"dead_band": 0.005},
    "integers": {"rounding": ("0.1 bar", "1 m3/h")},
    "quiet": {"noise": 0.25},
    "meter_curve": {"curve": "-1 %"},
    "meter_wander": {"wander": "0.1 %"},
    "offtake": {"offtake": [(0, 0.1), (40, 0.0)]},
    "offtake_steady": {"offtake": [(-90, 0.1)]},
    "one_meter": {"meters": ["q_in"], "middle": True},
    "no_meter": {"meters": [], "middle": True},
    "middle": {"middle": True},
    "thermometers": {"others": [(f"T_{x}", "temperature", x, "degC") for x in (0, 1)]},
    "densitometer": {"others": [("rho_in", "density", 0, "kg/m3")]},
    "field": {
        "moves": _PUMPS, "lesson": _LESSON, "damping_s": (1, 1, 1, 3), "skew_s": 2,
        "dead_band": 0.001, "curve": "-0.5 %", "wander": "0.05 %",
    },
}  # fmt: skip


def _liquid(
    condition: str, rng: np.random.Generator, length_m: float, bore_m: float, m3_h: float,
    unit_s: float,
) -> Case:  # fmt: skip
    c, start_s = _merged(LIQUID, condition), (90 + rng.uniform()) * unit_s
    baseline_s, onset_s = 60 * unit_s, start_s + c.get("leak_after", 5) * unit_s
    end_s, period_s = 180 * unit_s, unit_s / 60
    carried = dict(c.get("carried", {}))
    if "batch" in c:
        onset_s, end_s = start_s + 120 * unit_s, 540 * unit_s
        batch = {"density": f"{c['batch'][0]} kg/m3", "friction": f"{c['batch'][1]} %"}
        carried["batch"] = [batch | {"start": f"{start_s} s"}]
    if c.get("days"):
        baseline_s, onset_s, end_s, period_s = (
            c.get("baseline_s", DAY_S),
            1.6 * DAY_S,
            2.5 * DAY_S,
            5,
        )

    taps = [("p_in", "pressure", 0.0, "barg"), ("p_out", "pressure", 1.0, "barg")]
    meters = [("q_in", 0.0), ("q_out", 1.0)]
    taps += [(n, "flow", x, c.get("unit", "m3/h")) for n, x in meters if n in c.get("meters", n)]
    taps += [(f"p_{k}", "pressure", k / 4, "barg") for k in (1, 2, 3) if c.get("middle")]
    taps += [("q_off", "flow", 0.6, "m3/h")] * ("offtake" in c)
    channels, instruments = [], {}
    for k, (name, measures, place, unit) in enumerate(taps + c.get("others", [])):
        channels.append(
            {"name": name, "measures": measures, "at": f"{place * length_m} m", "unit": unit}
        )
        channels[-1] |= {"offtake": True} if name == "q_off" else {}
        if k < len(taps):
            instruments[name] = _instrument(c, k, name, m3_h)
    pipe: Tables = {"length": f"{length_m} m", "diameter": f"{bore_m} m", "roughness": "0.045 mm"}
    if "hill_m" in c:
        x = np.linspace(0, 1, 41)
        heights = c["hill_m"] * (x + np.sin(np.pi * x) ** 2 * (1 - x))
        pipe["elevation"] = [
            [f"{a} m", f"{z} m"] for a, z in zip(x * length_m, heights, strict=True)
        ]
    fluid = {
        "phase": "liquid", "density": "840 kg/m3", "standard_density": "840 kg/m3",
        "sound_speed": "1100 m/s", "viscosity": "3.5 mPa*s",
    }  # fmt: skip
    drawn = [("q_off", f"{share * m3_h} m3/h", when, 0.5) for when, share in c.get("offtake", ())]
    ends = {"inlet": {"droop": c.get("droop", "20 %")}, "outlet": {"flow": f"{m3_h} m3/h"}}
    scenario = {
        "duration": f"{end_s} s",
        "period": f"{period_s} s",
        "errors": {"sound_speed": "2.7 %"},
        "disturbances": carried | {"channel": instruments, "junction": ends},
        "move": [
            _move(at, to, start_s + when * unit_s, over * unit_s)
            for at, to, when, over in (*c.get("lesson", ()), *c.get("moves", ()), *drawn)
        ],
    }
    leak = _leak("line", rng.uniform(0.15, 0.85) * length_m, f"{0.01 * m3_h} m3/h", onset_s, 2)
    return Case(*_one_pipe(pipe, {"fluid": fluid}, channels), scenario, leak, baseline_s)


def _instrument(c: Tables, index: int, name: str, m3_h: float) -> Tables:
    is_flow = name.startswith("q")
    usual, unit = (m3_h, "m3/h") if is_flow else (20.0 if name == "p_in" else 8.0, "bar")
    noise = c.get("noise", 1) * (0.0015 * m3_h if is_flow else 0.01)
    table = {"noise": f"{noise} {unit}", "skew": f"{c.get('skew_s', 0) * name.endswith('out')} s"}
    table["damping"] = f"{(*c.get('damping_s', ()), *[0] * 9)[index]} s"
    if "dead_band" in c:
        table["dead_band"] = f"{c['dead_band'] * usual} {unit}"
    if "rounding" in c:
        table["rounding"] = c["rounding"][is_flow]
    if is_flow:
        table["wander"] = c.get("wander", "0 %")
    return table | ({"gain": "0.3 %", "curve": c.get("curve", "0 %")} if name == "q_out" else {})


def _leak(at: str, along_m: float, rate: str, start_s: float, ramp_s: float) -> Tables:
    times = {"start": f"{start_s} s", "ramp": f"{ramp_s} s"}
    return {"kind": "leak", "at": at, "along": f"{along_m} m", "rate": rate, **times}


GAS: dict[str, Tables] = {
    "clean": {},
    "swings": {"daily": 0.2, "hourly": 0.05},
    "compressor": {"boost_bar": 8},
    "slow": {"period_s": 300},
    "composed": {"composed": True},
    "validated": {"composed": True, "validated": True},
}


def _gas(condition: str, rng: np.random.Generator) -> Case:
    c, hours, phase = _merged(GAS, condition), np.arange(96), rng.uniform(0, 2 * np.pi)
    demands = 1 + c.get("daily", 0) * np.sin(2 * np.pi * hours / 24 + phase)
    demands += c.get("hourly", 0) * rng.standard_normal(len(hours))
    moves = [
        _move("outlet", f"{60 * d} kg/s", h * HOUR_S, 900)
        for h, d in zip(hours, demands, strict=True)
    ]
    for hour, on in ((49, 1), (57, 0), (73, 1), (81, 0)):
        moves.append(_move("inlet", f"{65 + on * c.get('boost_bar', 0)} bar", hour * HOUR_S, 1800))
    kinds = [("p", "pressure", "bar", "0.02 bar"), ("q", "flow", "kg/s", "0.15 kg/s")]
    kinds += [("T", "temperature", "K", "0.1 K")] * ("validated" in c)
    channels, instruments = [], {}
    for letter, measures, unit, noise in kinds:
        for end, at in (("in", "0 km"), ("out", "100 km")):
            channels.append(
                {"name": f"{letter}_{end}", "measures": measures, "at": at, "unit": unit}
            )
            instruments[f"{letter}_{end}"] = {"noise": noise}
    instruments["q_out"]["gain"] = "0.3 %"
    pipe = {"length": "100 km", "diameter": "0.6 m", "friction": 0.011}
    real = {"phase": "gas", "composition": {"methane": 0.98, "ethane": 0.01, "nitrogen": 0.01}}
    told: Tables = {
        "fluid": real if "composed" in c else {"phase": "gas", "sound_speed": "355 m/s"}
    }
    told |= {"heat_transfer": "3 W/m2/K"} if "validated" in c else {}
    ends = {"inlet": {"pressure": "65 bar"}, "outlet": {"flow": f"{60 * demands[0]} kg/s"}}
    scenario = {
        "duration": "96 h",
        "period": f"{c.get('period_s', 60)} s",
        "errors": {"friction": "-4.5 %"},
        "disturbances": {"inlet_warming": "10 K", "channel": instruments, "junction": ends},
        "move": moves,
    }
    leak = _leak("line", rng.uniform(15e3, 85e3), "3 kg/s", 3.1 * DAY_S, 30)
    built = _one_pipe(pipe, {"fluid": real, "ground_temperature": "283 K"}, channels)[1]
    return Case(_one_pipe(pipe, told, channels)[0], built, scenario, leak, 2 * DAY_S)


_FIELD = {"hunting": "0.3 %", "tap_noise": "0.3 %", "supply_noise": "0.1 %", "hum": "0.1 %"}
MANIFOLD: dict[str, Tables] = {
    "lumped": {"model": "lumped"},
    "clean": {},
    "orifice": {"orifice": True},
    "damped": {"restless": {"damping": "5 1/s"}},
    "sag": {"restless": {"sag": "10 %", "sag_start": "8 s", "sag_time": "8 s"}},
    "regulator": {"restless": {"hunting": "1 %"}},
    "bang_bang": {"restless": {"sawtooth": "2 %"}},
    "noise.1": {"restless": {"tap_noise": "0.1 %"}},
    "noise1": {"restless": {"tap_noise": "1 %"}},
    "supply_noise": {"restless": {"supply_noise": "0.1 %"}},
    "ripple": {"restless": {"ripple": "0.5 %"}},
    "hum": {"restless": {"hum": "0.3 %"}},
    "bandwidth100": {"restless": {"bandwidth": "100 Hz"}},
    "bandwidth300": {"restless": {"bandwidth": "300 Hz"}},
    "open10ms": {"opening_s": 0.01},
    "open100ms": {"opening_s": 0.1},
    "open1s": {"opening_s": 1.0},
    "valve": {"step": (0.05, -0.02)},
    "valve_opens": {"step": (0.05, 0.02)},
    "valve_slow": {"step": (0.5, -0.1)},
    "valve_told": {"step": (0.5, -0.1), "demand": True, "restless": {"valve_lag": "30 ms"}},
    "valve_told_opens": {"step": (0.05, 0.02), "demand": True, "restless": {"valve_lag": "30 ms"}},
    "unstated": {"unstated": True},
    "untold": {"untold": True},
    "sheet": {"errors": {"sound_speed": "-2 %"}},
    "field": {"orifice": True, "opening_s": 0.01, "restless": _FIELD | {"bandwidth": "300 Hz"}},
}


def _manifold(
    condition: str, rng: np.random.Generator, fluid: tuple[float, ...], supply_bar: float,
    noise_bar: float, pipes: list[tuple[float, ...]], share: float,
) -> Case:  # fmt: skip
    c, names, flow = _merged(MANIFOLD, condition), ["main", "s1", "s2", "s3"], pipes[1][2]
    sizes = [{"length": f"{a} m", "diameter": f"{b} m", "roughness": "1.5 um"} for a, b, _ in pipes]
    units = {"density": "kg/m3", "sound_speed": "m/s", "viscosity": "Pa*s"}

    def site(orifice: bool, noise: bool) -> Tables:
        end = {"flow": f"{flow} kg/s"} | ({"discharge_pressure": "0 barg"} if orifice else {})
        tap = {"measures": "pressure", "unit": "bar"} | (
            {"noise": f"{noise_bar} bar"} if noise else {}
        )
        demand = {"name": "d_s1", "measures": "demand", "at": "s1", "unit": "kg/s"}
        feed = {
            "supply_pressure": f"{supply_bar} bar",
            "model": c.get("model", "distributed"),
            "fluid": {k: f"{v} {units[k]}" for k, v in zip(units, fluid, strict=True)},
            "main": sizes[0],
            "branch": [{"name": n} | s | end for n, s in zip(names[1:], sizes[1:], strict=True)],
        }
        taps = [tap | {"name": f"p_{name}", "at": name} for name in names]
        return {"feed": feed, "channel": taps + [demand] * ("demand" in c)}

    moves = (
        [_move("s1", f"{flow * (1 + c['step'][1])} kg/s", 10, c["step"][0])] if "step" in c else []
    )
    scenario = {"duration": "14 s", "errors": c.get("errors", {}), "move": moves}
    scenario["disturbances"], pipe = c.get("restless", {}), rng.integers(4)
    along_m, onset_s = rng.uniform(0.35, 0.85) * pipes[pipe][0], 12 + rng.uniform(0, 0.5)
    leak = _leak(names[pipe], along_m, f"{share * flow} kg/s", onset_s, c.get("opening_s", 0.001))
    told = site("orifice" in c and "untold" not in c, "unstated" not in c)
    return Case(told, site("orifice" in c, True), scenario, leak, 8.0)


def case(plant: str, condition: str, rng: np.random.Generator) -> Case:
    """Its leak is 1 % on a liquid line, 5 % on the gas line, and 2 or 5 % of a branch's flow."""
    if plant == "line":
        return _liquid(condition, rng, 30e3, 0.3048, 400.0, 60.0)
    if plant == "short":
        return _liquid(condition, rng, 2e3, 0.1524, 100.0, 6.0)
    if plant == "gas":
        return _gas(condition, rng)
    if plant == "lox":
        pipes: list[tuple[float, ...]] = [(10, 0.25, 750), *[(2, 0.135, 250)] * 3]
        return _manifold(condition, rng, (1143, 908, 0.196e-3), 6, 0.02, pipes, 0.02)
    pipes = [(6, 0.05, 3), (3, 0.025, 1), (4, 0.025, 1), (5, 0.025, 1)]
    return _manifold(condition, rng, (998, 1300, 1e-3), 5, 0.005, pipes, 0.05)


_PARTS = (
    "taught quiet hills damping skew2 skew10 meter_curve brief_baseline thermometers densitometer"
)
_MIXED = (
    "pumps+taught pumps+damping pumps+skew2 pumps+skew10 pumps+deadband.5 rate_change+meter_curve "
    "quiet+deadband.1 quiet+deadband.5 quiet+integers batch+hills hammer+taught field+pump_trip "
    "field+restart day_night+brief_baseline day_night+thermometers batch_mass+densitometer "
    "integers+middle"
)
_SHORT = "clean pumps pump_trip hammer restart pumps+damping pumps+skew2 deadband.5 field"
_GAS = (
    "clean swings swings+slow compressor swings+compressor+slow compressor+composed "
    "swings+slow+validated swings+compressor+slow+validated"
)
_FEEDS = [name for name in MANIFOLD if name not in ("unstated", "untold")]
_FEEDS += ["orifice+valve_slow", "orifice+valve_opens", "noise1+unstated", "orifice+untold"]
ROWS = {
    "line": [name for name in LIQUID if name not in _PARTS.split()] + _MIXED.split(),
    "short": _SHORT.split(),
    "gas": _GAS.split(),
    "lox": [*_FEEDS, "field+sheet"],
    "water": ["clean", "orifice", "orifice+valve_slow", "field", "field+sheet"],
}
