"""Random lines, leaks and moves, and what the whole diagnosis makes of each."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from linewalker.base.diagnosis import Diagnosis
from linewalker.kinds.line.site import LineSite
from linewalker.kinds.table import start_diagnosis
from linewalker.site.tables import checked_table
from linewalker_hil.scenario import Scenario
from linewalker_hil.simulation import Simulation

BASELINE_S = 60.0
PERIOD_S = 0.002
_AFTER_S = 30.0  # that a log goes on for, once the leak's first echo has crossed the line
_BLOCK_ROWS = 15000


class TrialFluid(NamedTuple):
    table: dict[str, str]
    speed_m_s: float
    density_kg_m3: float
    velocity_m_s: float
    outlet_pa: float
    noise_pa: float


WATER = TrialFluid({"phase": "liquid", "viscosity": "1 mPa*s"}, 1200.0, 998.0, 1.3, 8e5, 500.0)
DIESEL = TrialFluid({"phase": "liquid", "viscosity": "3.5 mPa*s"}, 1100.0, 840.0, 1.5, 8e5, 500.0)
GAS = TrialFluid({"phase": "gas"}, 380.0, 35.0, 5.0, 50e5, 500.0)


@dataclass(frozen=True)
class StationLayout:
    """`stations` has 1 for each single transducer, and 2 for each pair."""

    stations: tuple[int, ...] = (2, 2)
    is_gas: bool = False


class RandomLine:
    """10 to 30 km of 0.25 to 0.5 m. Its wave speed is 3 % from the site's, either way."""

    def __init__(self, layout: StationLayout, rng: np.random.Generator) -> None:
        self.fluid = fluid = GAS if layout.is_gas else (WATER, DIESEL)[rng.integers(2)]
        self.length_m = length_m = round(rng.uniform(10e3, 30e3))
        diameter_m, self._error = rng.uniform(0.25, 0.5), rng.choice([-0.03, 0.03])
        self.speed_m_s = fluid.speed_m_s * (1 + self._error)
        self.flow_kg_s = fluid.density_kg_m3 * fluid.velocity_m_s * math.pi * diameter_m**2 / 4
        spacing_m, first_m, last_m = rng.uniform(50, 200), *rng.uniform(20, 400, 2)
        places_m = np.linspace(first_m, length_m - last_m - spacing_m, len(layout.stations))
        self.places_m = [
            round(at_m + k * spacing_m)
            for at_m, count in zip(places_m, layout.stations, strict=True)
            for k in range(count)
        ]
        table = fluid.table | {"sound_speed": f"{fluid.speed_m_s} m/s"}
        line = {
            "length": f"{length_m} m",
            "diameter": f"{diameter_m} m",
            "roughness": "0.05 mm",
            "fluid": table | ({} if layout.is_gas else {"density": f"{fluid.density_kg_m3} kg/m3"}),
            "nominal": {
                "outlet_pressure": f"{fluid.outlet_pa} Pa",
                "flow": f"{self.flow_kg_s} kg/s",
            },
        }
        channel = {"measures": "pressure", "unit": "bar", "noise": f"{fluid.noise_pa} Pa"}
        channels = [channel | {"name": f"p{at_m}", "at": f"{at_m} m"} for at_m in self.places_m]
        self.site = checked_table(None, {"line": line, "channel": channels}, LineSite)
        self._disturbances = {
            "wander": "1 kPa",
            "eddies": "150 Pa",
            "hum": "500 Pa",
            "mains": f"{rng.choice([50, 60])} Hz",
            "ripple": "2 kPa",
            "blade_rate": f"{rng.uniform(20, 200)} Hz",
            "gain_error": "0.5 %",
        }

    def scenario(self, duration_s: float, **more: Any) -> Scenario:
        return Scenario.model_validate(
            {
                "duration": f"{duration_s} s",
                "period": f"{PERIOD_S} s",
                "errors": {"sound_speed": f"{100 * self._error} %", "friction": "10 %"},
                "disturbances": self._disturbances,
            }
            | more
        )

    def moves(
        self, count: int, duration_s: float, rng: np.random.Generator
    ) -> list[dict[str, str]]:
        """The pump by up to four fifths of its rise, or the valve down to a third of the flow."""
        simulation = Simulation(self.site, self.scenario(1.0))
        inlet_pa = float(simulation.take(1).values[0, 0])
        rise_pa, moves = inlet_pa - self.fluid.outlet_pa, []
        for start_s in rng.uniform(BASELINE_S, duration_s, count):
            size = rng.uniform(0, 1) ** 2
            ramp_s = math.exp(rng.uniform(math.log(0.1), math.log(20)))
            at, to = "outlet", f"{self.flow_kg_s * (1 - 2 / 3 * size)} kg/s"
            if rng.integers(2):
                at, to = "inlet", f"{inlet_pa - rise_pa * size * 0.8} Pa"
            moves.append({"at": at, "to": to, "start": f"{start_s} s", "ramp": f"{ramp_s} s"})
        return moves


def diagnosed(site: LineSite, scenario: Scenario, seed: int) -> Diagnosis:
    simulation, diagnosis = Simulation(site, scenario, seed), start_diagnosis(site, BASELINE_S)
    for row in range(0, simulation.rows, _BLOCK_ROWS):
        diagnosis.feed(simulation.take(min(_BLOCK_ROWS, simulation.rows - row)))
    diagnosis.finish()
    return diagnosis


@dataclass(frozen=True)
class WaveTrial:
    layout: StationLayout
    share: float  # of the flow
    openings_s: tuple[float, float]  # the least and the most
    seed: int


@dataclass(frozen=True)
class Outcome:
    """`delay_s` counts from the later arrival. All but `others` are NaN if it was not placed."""

    delay_s: float = math.nan
    error_m: float = math.nan
    sd_m: float = math.nan
    size_error: float = math.nan
    others: int = 0  # events besides the leak's


def run_trial(trial: WaveTrial) -> Outcome:
    rng = np.random.default_rng([trial.seed, 16])
    line = RandomLine(trial.layout, rng)
    first_m, last_m = line.places_m[0], line.places_m[-1]
    at_m = first_m + rng.uniform(0.02, 0.98) * (last_m - first_m)
    start_s, rate = BASELINE_S + rng.uniform(2, 20), trial.share * line.flow_kg_s
    leak = {"kind": "leak", "at": f"{at_m} m", "rate": f"{rate} kg/s", "start": f"{start_s} s"}
    leak["ramp"] = f"{rng.uniform(*trial.openings_s)} s"
    ways_s = np.abs(at_m - np.array([first_m, last_m])) / line.speed_m_s
    duration_s = start_s + ways_s.min() + ways_s.sum() + _AFTER_S
    events = diagnosed(line.site, line.scenario(duration_s, fault=[leak]), trial.seed).events
    leaks = [e for e in events if e.kind == "leak" and e.start_s > start_s and not e.withdrawn]
    found, others = leaks[0] if leaks else None, len(events) - bool(leaks)
    # The line's model may find what the waves missed, and give no place.
    if not (found and found.position_m is not None and found.position_sd_m and found.rate_kg_s):
        return Outcome(others=others)
    return Outcome(
        found.start_s - start_s - ways_s.max(),
        found.position_m - at_m,
        found.position_sd_m,
        found.rate_kg_s / rate - 1,
        others,
    )


@dataclass(frozen=True)
class Healthy:
    layout: StationLayout
    duration_s: float
    moves: int
    seed: int


def run_healthy(case: Healthy) -> int:
    """How many events there were, which are all false."""
    rng = np.random.default_rng([case.seed, 17])
    line, duration_s = RandomLine(case.layout, rng), BASELINE_S + case.duration_s
    scenario = line.scenario(duration_s, move=line.moves(case.moves, duration_s, rng))
    return len(diagnosed(line.site, scenario, case.seed).events)
