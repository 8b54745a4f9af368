"""A line site's plant: its boundaries, leaks and meters, around the method of characteristics."""

import math

import numpy as np
from scipy.optimize import brentq

from linewalker.base.durations import DAY_S
from linewalker.base.events import Event, span
from linewalker.base.samples import Floats
from linewalker.base.units import STANDARD_K, parse_unit
from linewalker.kinds.line.leak.layout import whole_line
from linewalker.kinds.line.leak.noise import channel_noise
from linewalker.kinds.line.leak.pipe import Pipe, nominal_state
from linewalker.kinds.line.site import LineChannel, LineSite
from linewalker_hil.kinds.line import characteristics as moc
from linewalker_hil.kinds.line.boundaries import Boundaries
from linewalker_hil.kinds.line.disturbances import Disturbances
from linewalker_hil.kinds.line.instruments import Transmitter
from linewalker_hil.scenario import Fault, Scenario

_ERRORS = ("friction", "sound_speed", "density", "diameter", "inlet_meter", "outlet_meter")
_FEWEST_REACHES, _MOST_REACHES = 10, 400
_MAX_STEPS_A_SAMPLE = 100_000
_STEPS_AT_ONCE = 50_000
_SLOWER_COOLING = 1.4  # than the diagnosis assumes
_THINNING = 0.005  # of a liquid's friction, for each kelvin


def _reads(channel: LineChannel) -> int:
    if channel.measures != "flow":
        others = {"pressure": moc.PRESSURE, "temperature": moc.TEMPERATURE, "density": moc.DENSITY}
        return others[channel.measures]
    unit = parse_unit(channel.unit)
    gross = moc.GROSS_FLOW if unit.measures("m3/s") else moc.NET_FLOW
    return moc.MASS_FLOW if unit.measures("kg/s") else gross


class LinePlant:
    """A leak or an offtake is shared between the two nodes around it."""

    def __init__(self, site: LineSite, scenario: Scenario, rng: np.random.Generator) -> None:
        line = site.line
        assert line
        if scenario.turbulence:
            raise scenario.refusal(None, "turbulence", "does not apply to an isothermal line")
        self._site, self._scenario = site, scenario
        self._disturbances = disturbances = scenario.disturbed(Disturbances)
        stated, p_in, p_out, flow = nominal_state(site, whole_line(site))
        usual_s = 5.0 if stated.transit_s > 100 else 1.0
        self.period_s = scenario.period or line.sample_period or usual_s
        self.duration_s = 4320 * self.period_s
        self.noise = channel_noise(site, p_in, p_out, flow)
        friction, speed, density, diameter, *meters = scenario.factors(*_ERRORS)
        self._reaches = n = self._count_reaches(stated, flow, min(p_in, p_out))
        reach, sound_speed = line.length / n, stated.sound_speed * speed
        self._step_s = reach / sound_speed
        if self.period_s > _MAX_STEPS_A_SAMPLE * self._step_s:
            raise scenario.refusal(None, "period", "is far too long for so short a line")
        fluid = (sound_speed, stated.rho0 * density, stated.rho1 * density / speed**2)
        self._pipe = np.array([reach, line.diameter * diameter, *fluid])
        self._friction = np.array([stated.friction * friction, stated.roughness, stated.viscosity])
        self._rises = np.diff(np.interp(np.arange(n + 1) * reach, *stated.profile.T))
        self._state = self._settled(p_in, p_out, flow)
        self._boundaries = Boundaries(site, scenario, self._state[:2, [0, -1]])
        self._leaks = [
            (fault, self._position_m(fault), scenario.rate_kg_s(site, fault))
            for fault in scenario.plant_faults("leak")
        ]
        self.injected = [
            Event("leak", fault.start, fault.end, position_m=at, rate_kg_s=rate)
            for fault, at, rate in self._leaks
        ]
        at = np.array([line.position_m(channel.at) for channel in site.channels]) / line.length
        measures = np.array([channel.measures for channel in site.channels], str)
        self._probes = np.column_stack([[_reads(c) for c in site.channels], at * n]).astype(float)
        self._offtakes = np.flatnonzero([channel.offtake for channel in site.channels])
        self._gains = np.where(measures == "flow", np.where(at < 0.5, *meters), 1.0)
        self._gains[self._offtakes] = 1.0
        kelvin = line.ground_temperature or line.nominal.inlet_temperature or STANDARD_K
        self._zeros = np.where(measures == "temperature", kelvin, 0.0)
        self._begin_carrying(stated, kelvin, flow, rng)
        self._transmitters = [
            Transmitter(site, scenario, name, settings, self.noise.copy(), self.period_s, rng)
            for name, settings in disturbances.instruments.items()
        ]
        self.noise[[transmitter.column for transmitter in self._transmitters]] = 0.0
        # The two latest steps, between which the next sample may fall.
        self._step, self._latest = -2, np.empty((0, len(at)))

    def _begin_carrying(
        self, pipe: Pipe, kelvin: float, flow: float, rng: np.random.Generator
    ) -> None:
        disturbances, inlet = self._disturbances, self._state[0, 0]
        if disturbances.batches and pipe.rho1:
            raise self._scenario.refusal(None, "disturbances.batch", "is for a liquid line")
        batches = sorted(disturbances.batches, key=lambda batch: batch.start)
        self._batches = np.array(
            [
                (b.start / self._step_s, 0, b.density / self._pipe[3], 1 + b.friction)
                for b in batches
            ]
        ).reshape(-1, 4)
        cooling_s = _SLOWER_COOLING * pipe.cooling_s(inlet)
        thinning = -1 / kelvin if pipe.rho1 else _THINNING
        heating = disturbances.compressor_heating * kelvin / inlet
        self._thermal = np.array([cooling_s, pipe.expansion, thinning, heating, inlet])
        self._phase = rng.uniform(0, 2 * math.pi) if disturbances.daily_temperature else 0.0
        # As the days before have left it.
        masses = pipe.area * self._pipe[0] * (pipe.rho0 + pipe.rho1 * self._state[0, :-1])
        ages_s = np.cumsum(masses) / max(abs(flow), 1e-9)
        self._carried = np.ones((moc.CARRIED, self._reaches))
        self._carried[moc.WARMTH] = self._inlet_k(-ages_s) * np.exp(-ages_s / cooling_s)

    def _inlet_k(self, t_s: Floats) -> Floats:
        swing = np.sin(2 * math.pi * t_s / DAY_S + self._phase)
        return self._disturbances.inlet_warming + self._disturbances.daily_temperature * swing

    def _count_reaches(self, pipe: Pipe, flow: float, pressure: float) -> int:
        """Enough for about a step a sample, and for friction to take little from a wave in each."""
        speed = abs(flow) / (pipe.area * pipe.density(pressure))
        damping = pipe.darcy(flow) * speed / pipe.diameter * pipe.transit_s
        wanted = max(min(pipe.transit_s / self.period_s, 100), damping)
        return min(max(math.ceil(wanted), _FEWEST_REACHES), _MOST_REACHES)

    def _settled(self, p_in: float, p_out: float, flow: float) -> Floats:
        """Keeps what the site states; the rest moves with the plant's errors."""
        nominal = self._site.line.nominal

        def pressures(inlet: float, flow: float) -> Floats:
            return moc.steady_pressures(self._pipe, self._friction, self._rises, inlet, flow)

        if nominal.inlet_pressure and nominal.outlet_pressure:
            most = 1e3 * (abs(flow) + 1)
            flow = brentq(lambda q: pressures(p_in, q)[-1] - p_out, -most, most, rtol=1e-14)
        elif nominal.outlet_pressure:
            p_in = brentq(lambda p: pressures(p, flow)[-1] - p_out, -1e4 * p_in, 1e4 * p_in)
        along = pressures(p_in, flow)
        if along.min() <= 0:
            raise self._site.refusal("line.nominal", "leaves part of the line with no pressure")
        return np.array([along, *np.full((2, len(along)), flow)])

    def _position_m(self, fault: Fault) -> float:
        assert self._site.line and fault.at
        try:
            return self._site.line.position_m(fault.at)
        except ValueError as error:
            raise self._scenario.refusal(fault, "at", str(error)) from None

    def leak_share(self, fault: Fault, t_s: Floats) -> Floats:
        return fault.share(t_s)

    def advance(self, t_s: Floats) -> Floats:
        rows = max(int(_STEPS_AT_ONCE * self._step_s / self.period_s), 1)
        values = np.vstack([self._sample(t_s[i : i + rows]) for i in range(0, len(t_s), rows)])
        values = values * self._gains + self._zeros
        for transmitter in self._transmitters:
            values[:, transmitter.column] = transmitter.read(values[:, transmitter.column])
        return values

    def _sample(self, t_s: Floats) -> Floats:
        position = t_s / self._step_s
        steps = np.arange(self._step + 1, max(math.floor(position[-1]) + 1, self._step) + 1)
        first = self._step + 1 - len(self._latest)
        values = np.vstack([self._latest, self._march(steps * self._step_s)])
        self._step, self._latest = first + len(values) - 1, values[-2:]
        before = np.floor(position).astype(int)
        share = (position - before)[:, None]
        return values[before - first] * (1 - share) + values[before - first + 1] * share

    def _march(self, t_s: Floats) -> Floats:
        draws: dict[int, Floats] = {}
        held, reach = self._boundaries.at(t_s), self._pipe[0]
        losses = [(at / reach, rate * self.leak_share(f, t_s)) for f, at, rate in self._leaks]
        for node, drawn in [
            *losses,
            *zip(self._probes[self._offtakes, 1], held.T[2:], strict=True),
        ]:
            node = min(node, self._reaches)
            left = min(int(node), self._reaches - 1)
            for i, share in ((left, left + 1 - node), (left + 1, node - left)):
                draws[i] = draws.get(i, 0) + share * drawn
        carries = self._disturbances.is_thermal or len(self._batches)
        values = moc.march(
            self._pipe, self._friction, self._rises, self._boundaries.by_flow, held,
            np.array(list(draws), float),
            np.column_stack([np.empty((len(t_s), 0)), *draws.values()]), self._state, self._probes,
            self._thermal, self._inlet_k(t_s if carries else t_s[:0]), self._batches, self._carried,
        )  # fmt: skip
        values[:, self._offtakes] = held[:, 2:]
        # A liquid may pass through a brief vacuum here; a gas without pressure has no density.
        least = self._state[0].min() if self._pipe[4] else self._state[0].mean()
        if not least > 0:
            cause = f"empties the line within {span(t_s[-1])}: more leaves than can be supplied"
            raise self._scenario.refusal(None, "fault" if self._leaks else "move", cause)
        return values
