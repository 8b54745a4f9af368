"""What a leak adds to a thermal gas line's readings: the plant with it, less the plant without."""

import numpy as np

from linewalker.base.samples import Block, Floats
from linewalker.kinds.line.gas.prior import fit_steady, plausible
from linewalker.kinds.line.gas.process_noise import GasProcessNoise
from linewalker.kinds.line.gas.space import StateSpace
from linewalker.kinds.line.gas.steady import nominal_model, rough_profile
from linewalker.kinds.line.site import LineSite
from linewalker_hil.kinds.gas.plant import GasPlant
from linewalker_hil.kinds.line_leaks import places
from linewalker_hil.leaktest.model import Leak, LeakPlace, levels, step_s
from linewalker_hil.scenario import Scenario

_WATCH_ROWS = 400  # each of which takes the diagnosis some milliseconds
_MOVES = 12  # in which the plant's boundaries follow the log's


class GasLeaks:
    assumptions = (
        "The inlet is taken to hold its pressure and temperature, and the outlet its flow."
    )

    def __init__(self, site: LineSite) -> None:
        self._site, self.places = site, places(site)

    def watch_s(self, step_s: float) -> float:
        return _WATCH_ROWS * step_s

    def flow_kg_s(self, healthy: Block, place: LeakPlace) -> float:
        space, boundaries, _ = self._operating_points(healthy, 1)
        x = np.zeros(space.size)
        x[space.field] = rough_profile(space.model, boundaries[0])
        return GasProcessNoise(space, x).flow_kg_s

    def change(self, healthy: Block, leak: Leak) -> Floats:
        t_s = healthy.t_s - healthy.t_s[0]
        _, boundaries, friction_gain = self._operating_points(healthy, min(_MOVES, len(t_s)))
        p, flow, kelvin = boundaries[0].tolist()
        line = self._site.line
        nominal = {"inlet_pressure": p, "inlet_temperature": kelvin, "flow": f"{flow} kg/s"}
        line = line.model_copy(update={"nominal": line.nominal.model_copy(update=nominal)})
        site, ramp_s = self._site.model_copy(update={"line": line}), t_s[-1] / len(boundaries)
        moves = [
            {"at": at, "to": f"{to} {unit}", "start": f"{k * ramp_s} s", "ramp": f"{ramp_s} s"}
            for k, boundary in enumerate(boundaries)
            for at, to, unit in zip(
                ("inlet", "outlet", "inlet"), boundary, ("Pa", "kg/s", "K"), strict=True
            )
        ]
        fault = {
            "kind": "leak",
            "at": f"{leak.place.position_m} m",
            "rate": f"{leak.rate_kg_s} kg/s",
            "start": f"{leak.onset_s - healthy.t_s[0]} s",
            "ramp": f"{leak.opening_s} s",
        }

        def readings(*faults: dict[str, str]) -> Floats:
            table = {"period": f"{step_s(healthy)} s", "move": moves, "fault": faults}
            scenario, rng = Scenario.model_validate(table), np.random.default_rng(0)
            return GasPlant(site, scenario, rng, friction_gain).advance(t_s)

        return readings(fault) - readings()

    def _operating_points(self, healthy: Block, parts: int) -> tuple[StateSpace, Floats, float]:
        """The steady boundaries that suit each part of the rows, and the friction they show."""
        model, nominal = nominal_model(self._site, self._site.line.validation.nodes)
        space = StateSpace(model)
        fits = [
            fit_steady(space, nominal, plausible(space, part.mean(axis=0)))
            for part in np.array_split(levels(healthy), parts)
        ]
        boundaries, gains = zip(*fits, strict=True)
        return space, np.array(boundaries), float(np.median(gains))
