"""The one table of the harness's plants, demos and studies.

Plants and studies are `module:name` below this package, loaded on use, so that --help stays quick.
"""

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from linewalker.base.durations import HOUR_S

if TYPE_CHECKING:
    from numpy.random import Generator

    from linewalker.site.file import Site
    from linewalker_hil.scenario import Scenario


@dataclass(frozen=True)
class Demo:
    """Two of the examples, and the `plant` in words. With no `nodes`, its log is diagnosed."""

    site: str
    scenario: str
    plant: str
    nodes: int = 0
    baseline_s: float | None = None


@dataclass(frozen=True)
class LiveDemo:
    """`pace` is the plant's seconds in each of ours, so that the fault is not long in coming."""

    site: str
    fault: dict[str, str]
    pace: float
    baseline_s: float | None = None


@dataclass(frozen=True)
class Subject:
    """What `demo`, `demo --serve` and `study` run.

    `endurance` takes (runner, seconds, seed), and counts false alarms over so long.
    """

    demo: Demo
    study: str
    show: LiveDemo
    endurance: str | None = None


# By the name of the kind's table in a site file. Each takes (site, scenario, random generator).
PLANTS = {
    "feed": "feed.plant:feed_plant",
    "line": "line_plants:line_plant",
    "water": "water.plant:water_plant",
}

# What `leaktest` adds to a log. Each takes the site, and gives a `LeakModel`.
LEAK_MODELS = {
    "feed": "feed.leak_model:feed_leaks",
    "line": "line_leaks:line_leaks",
}

_BURN = Demo(
    "ethanol-stand",
    "ethanol-run",
    "A simulated burn, from a shut valve to shutdown.",
    nodes=1,
)

SUBJECTS = {
    "feed": Subject(
        _BURN,
        "feed.study:run_study",
        LiveDemo(
            "lox-stand.toml", {"kind": "leak", "at": "s2", "rate": "0.3 kg/s", "start": "15 s"}, 1
        ),
        "feed.endurance:run_endurance",
    ),
    "stands": Subject(
        _BURN,
        "feed.runs:run_study",
        LiveDemo(
            "ethanol-stand.toml",
            {
                "kind": "leak",
                "at": "manifold",
                "rate": "0.1 kg/s",
                "start": "15 s",
                "ramp": "0.5 s",
            },
            1,
        ),
    ),
    "line": Subject(
        Demo(
            "gas-100km",
            "gas-100km-leak",
            "Simulated, with friction 5 % and the inlet meter 0.5 % off the site file. "
            "The first 8 h are the baseline.",
            baseline_s=8 * HOUR_S,
        ),
        "line.study:run_study",
        LiveDemo(
            "gas-100km.toml",
            {"kind": "leak", "at": "40 km", "rate": "1 kg/s", "start": "80 min"},
            300,
            3600,
        ),
    ),
    "waves": Subject(
        Demo(
            "water-main",
            "water-main-leak",
            "Simulated with hum, ripple and eddies, and waves 3 % slower than the site file says. "
            "The pump slows before the leak opens. The two nodes' clocks are 50 ppm apart.",
            nodes=2,
        ),
        "waves.study:run_study",
        LiveDemo(
            "water-main.toml",
            {"kind": "leak", "at": "4.2 km", "rate": "0.9 kg/s", "start": "60 s", "ramp": "0.2 s"},
            4,
            45,
        ),
        "waves.study:run_endurance",
    ),
    "gas": Subject(
        Demo(
            "gas-150km",
            "gas-faults",
            "Simulated on three nodes, with roughness and heat transfer 5 % off the site file.",
            nodes=3,
        ),
        "gas.study:run_study",
        LiveDemo(
            "gas-150km.toml",
            {
                "kind": "sensor",
                "channel": "p07",
                "fault": "bias",
                "size": "20 kPa",
                "start": "25 min",
            },
            100,
        ),
    ),
    "water": Subject(
        Demo(
            "water-net3",
            "water-net3",
            "Simulated by EPANET, with demands that the diagnosis does not know.",
        ),
        "water.study:run_study",
        LiveDemo(
            "water-net3.toml",
            {"kind": "contamination", "at": "123", "rate": "1 g/s", "start": "30 min"},
            300,
        ),
    ),
}


def load(entry: str) -> Any:
    return resolve_name(f"{__package__}.{entry}")


def make_plant(site: "Site", scenario: "Scenario", rng: "Generator") -> Any:
    (entry,) = (entry for name, entry in PLANTS.items() if hasattr(site, name))
    return load(entry)(site, scenario, rng)
