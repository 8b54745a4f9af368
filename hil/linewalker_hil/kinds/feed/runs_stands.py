"""Random test stands, each with the scenario of a whole run."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

Tables = dict[str, Any]


@dataclass
class RandomStand:
    """`taps` are the junctions ahead of the injectors, in their order."""

    flow_kg_s: float
    tank_bar: float
    period_s: float
    links: dict[str, list[Tables]] = field(default_factory=dict)
    channels: list[Tables] = field(default_factory=list)
    builds: Tables = field(default_factory=dict)
    ends: Tables = field(default_factory=dict)
    restless: Tables = field(default_factory=dict)
    taps: list[str] = field(default_factory=list)
    injectors: list[str] = field(default_factory=list)
    offsets_bar: dict[str, float] = field(default_factory=dict)

    def site(self) -> Tables:
        fluid = {"density": "800 kg/m3", "sound_speed": "1150 m/s", "viscosity": "1.2 mPa*s"}
        return {"feed": {"fluid": fluid, **self.links}, "channel": self.channels}

    def run(self, rng: np.random.Generator, open_s: float, shut_s: float) -> Tables:
        """Each has its own tank pressure, timing, drift, noise and slightly other zeros."""
        tank = self.ends["tank"] | {"pressure": f"{self.tank_bar * rng.uniform(0.97, 1.03)} barg"}
        instruments = {
            name: {"offset": f"{offset + rng.normal(0, 0.03)} bar"}
            for name, offset in self.offsets_bar.items()
        }
        moves = [
            {"at": "valve", "to": to, "start": f"{at_s} s", "ramp": f"{rng.uniform(0.05, 0.6)} s"}
            for to, at_s in (("100 %", open_s), ("0 %", shut_s))
        ]
        parts = {
            "junction": self.ends | {"tank": tank},
            "link": self.builds,
            "channel": instruments,
        }
        timing = {"duration": f"{shut_s + 1.5} s", "period": f"{self.period_s} s"}
        return timing | {"move": moves, "disturbances": self.restless | parts}


def random_stand(rng: np.random.Generator) -> RandomStand:
    """A tank, perhaps a filter or a venturi, a valve, and one to three injectors."""
    flow, tank_bar = float(np.exp(rng.uniform(np.log(0.2), np.log(5)))), rng.uniform(20, 60)
    stand = RandomStand(flow, tank_bar, 1 / rng.choice([50, 100, 250, 500, 1000]))
    bore_m = (flow / 800 / rng.uniform(3, 7) * 4 / np.pi) ** 0.5

    def link(kind: str, name: str, start: str, end: str, share: float = 0.0, **keys: Any) -> None:
        stand.links.setdefault(kind, []).append({"name": name, "from": start, "to": end, **keys})
        if kind != "pipe":
            stand.builds[name] = {"drift": f"{rng.uniform(0, 0.25)} %"}
            stand.builds[name] |= {"drop": f"{share * tank_bar} bar"} if share else {}

    def pipe(name: str, start: str, end: str, share: float = 1.0) -> None:
        length, diameter = f"{rng.uniform(1, 4)} m", f"{bore_m * share**0.5} m"
        link("pipe", name, start, end, length=length, diameter=diameter)

    def tap(at: str) -> None:
        noise = {"unit": "barg", "noise": f"{tank_bar * rng.uniform(3e-4, 1.5e-3)} bar"}
        stand.channels.append({"name": f"p {at}", "measures": "pressure", "at": at, **noise})
        stand.offsets_bar[f"p {at}"] = rng.normal(0, 0.01 * tank_bar)

    tap("tank")
    pipe("outlet", "tank", "valve inlet")
    link("valve", "valve", "valve inlet", last := "valve outlet", rng.uniform(0.06, 0.2))
    stand.builds["valve"] |= {"opening": "0 %", "lag": f"{rng.uniform(0, 0.03)} s"}
    if (extra := rng.choice(["", "filter", "venturi"])) != "":
        link(
            "restriction",
            extra,
            last,
            last := f"{extra} outlet",
            0.04 if extra == "filter" else 0.25,
        )
        stand.builds[extra] |= {"cavitates": bool(extra == "venturi")}
    shares = rng.uniform(1, 2, rng.choice([1, 1, 2, 3]))
    if len(shares) > 1:
        pipe("main", last, last := "tee")
    for k, share in enumerate(shares / shares.sum(), 1):
        stand.taps.append(f"manifold {k}")
        stand.injectors.append(f"injector {k}")
        pipe(f"line {k}", last, stand.taps[-1], share)
        link(
            "restriction",
            stand.injectors[-1],
            stand.taps[-1],
            "chamber",
            flow=f"{share * flow} kg/s",
        )
        tap(stand.taps[-1])
    tap("chamber")
    if rng.uniform() < 0.3:
        meter = {"name": "q", "measures": "flow", "at": "outlet", "unit": "kg/s"}
        stand.channels.append(meter | {"noise": f"{0.005 * flow} kg/s"})
    if rng.uniform() < 0.4:
        stand.channels.append({"name": "x", "measures": "opening", "at": "valve", "unit": "%"})

    regulated = rng.uniform() < 0.5
    ullage = {"ullage": f"{flow / 800 * rng.uniform(20, 80)} m3"}
    stand.ends = {"tank": {"droop": f"{rng.uniform(0, 3)} %"} if regulated else ullage}
    if rng.uniform() < 0.7:
        burning = {"pressure": f"{tank_bar * rng.uniform(0.2, 0.36)} barg", "chamber": True}
        stand.ends["chamber"] = burning | {"roughness": f"{rng.uniform(0.5, 3)} %"}
    stand.restless = {"hunting": f"{regulated * rng.uniform(0, 0.5)} %", "tap_noise": "0.05 %"}
    return stand
