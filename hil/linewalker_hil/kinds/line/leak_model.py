"""What a leak adds to an isothermal line's readings, by the method of characteristics.

These are the plant's equations with the leak, less the same without, solved for the difference
itself about the logged pressures and flows. So the log's own transients set friction, and a site
file that is a little wrong cannot run the model empty. With F the friction and weight of a reach:

    δp ± B δq ± (F(q + δq, p + δp) - F(q, p)) = 0   along dz/dt = ±v.
"""

import math

import numba
import numpy as np

from linewalker.base.errors import InputError
from linewalker.base.samples import Block, Floats
from linewalker.kinds.line.paper.pipe import PaperPipe, stated_pipe
from linewalker.kinds.line.site import LineSite
from linewalker_hil.kinds.line_leaks import PLACE_STEPS, places, sensors
from linewalker_hil.leaktest.model import Leak, LeakPlace, levels, step_s

# An end's droop is the share by which its pressure gives, over the share by which its flow does.
# A pump's curve and a valve each have about a half. A gas is fed through a regulator, and
# delivered through one that is choked. At no flow, any droop closes the end.
LIQUID_DROOPS, GAS_DROOPS = (0.5, 0.5), (0.02, 1.0)
_WATCH_ROWS, _LEAST_WATCH_S = 20_000, 600.0
_GRAVITY = 9.81
_SLOWEST_M_S = 0.3  # a leak's size is a share of no less a flow than this gives
_CREDIBLE_FRICTION = (0.3, 3.0)  # times the site's; beyond it, the pressures are misdescribed
_FRICTION_POINTS = 200
_SETTLING_CROSSINGS = 25
_MOST_NODE_STEPS = 200_000_000  # a second or two


class LineLeaks:
    assumptions = (
        "The ends are taken to give as a pump's curve and a valve do, or as a gas's regulators; "
        "temperatures, densities and offtakes do not change."
    )

    def __init__(self, site: LineSite, droops: tuple[float, float] | None = None) -> None:
        site.require_fluid()
        self._site, self.places = site, places(site)
        self._droops = droops or (GAS_DROOPS if site.line.fluid.phase == "gas" else LIQUID_DROOPS)
        self._sensors = [sensors(site, "pressure"), sensors(site, "flow")]

    def watch_s(self, step_s: float) -> float:
        return max(_WATCH_ROWS * step_s, _LEAST_WATCH_S)

    def flow_kg_s(self, healthy: Block, place: LeakPlace) -> float:
        pipe, ends = self._operating_point(healthy)
        slowest = _SLOWEST_M_S * pipe.area * pipe.density(float(ends[:, :2].mean()))
        return max(float(np.abs(ends[:, 2:]).mean()), slowest)

    def change(self, healthy: Block, leak: Leak) -> Floats:
        pipe, ends = self._operating_point(healthy)
        t_s = healthy.t_s - leak.onset_s
        # A wait between rows in which a wave crosses very many times is cut: the line has settled.
        crossings = max(_MOST_NODE_STEPS / (PLACE_STEPS**2 * len(t_s)), _SETTLING_CROSSINGS)
        solved_s = np.cumsum(np.minimum(np.diff(t_s, prepend=0.0), crossings * pipe.transit_s))
        opening_s = float(np.interp(leak.opening_s, t_s, solved_s))
        # A step a sample where the budget allows, so that a wave's front is timed as logged,
        # and reaches so short that friction takes little from a wave in each.
        affordable = math.sqrt(_MOST_NODE_STEPS * pipe.transit_s / solved_s[-1])
        settling = pipe.settling_s(np.abs(ends[:, 2:]).max(), ends[:, :2].mean()) / pipe.transit_s
        wanted = min(max(pipe.transit_s / step_s(healthy), math.pi**2 * settling), affordable)
        n = PLACE_STEPS * max(math.ceil(wanted / PLACE_STEPS), 1)
        reach = pipe.length / n
        flows = np.linspace(0, np.abs(ends[:, 2:]).max() + 2 * leak.rate_kg_s, _FRICTION_POINTS)
        drags = np.array([pipe.darcy(q) * q * q for q in flows.tolist()])
        drags *= self._friction_gain(pipe, ends) * reach / (2 * pipe.diameter * pipe.area**2)
        rises = np.diff(np.interp(np.arange(n + 1) * reach, *pipe.profile.T))
        probes = [(kind, at / reach) for kind in (0, 1) for at, _ in self._sensors[kind]]
        dt = reach / pipe.sound_speed
        opened = (round((leak.place.position_m or 0) / reach), leak.rate_kg_s, max(opening_s, dt))
        change = np.zeros_like(healthy.values)
        change[:, [column for some in self._sensors for _, column in some]] = _solve(
            (pipe.sound_speed / pipe.area, pipe.rho0, pipe.rho1, dt, float(flows[1])),
            np.gradient(drags, flows), rises, self._droops, opened, solved_s, ends,
            np.array(probes, float).reshape(-1, 2),
        )  # fmt: skip
        if not np.isfinite(change).all():
            raise InputError(None, None, "it would empty the line")
        return change

    def _operating_point(self, healthy: Block) -> tuple[PaperPipe, Floats]:
        """For each row, the pressures at the inlet and outlet, and then the flows."""
        line, values = self._site.line, levels(healthy)
        pressures, flows = (
            [(at, values[:, i]) for at, i in some if np.isfinite(values[0, i])]
            for some in self._sensors
        )
        ends = np.empty((len(healthy), 4))
        ends[:, :2] = line.nominal.inlet_pressure or line.usual_high("pressure") / 2
        if pressures:
            (near_m, near), (far_m, far) = pressures[0], pressures[-1]
            slope = (far - near) / ((far_m - near_m) or math.inf)
            ends[:, 0], ends[:, 1] = near - slope * near_m, far + slope * (line.length - far_m)
        # A pressure that is logged as gauge but declared absolute can be zero, or below.
        ends[:, :2] = np.maximum(ends[:, :2], 1e4)
        pipe = stated_pipe(self._site, float(ends[:, :2].mean()))
        if flows:
            ends[:, 2], ends[:, 3] = flows[0][1], flows[-1][1]
        elif len({at for at, _ in pressures}) > 1:
            rows = np.unique(np.linspace(0, len(ends) - 1, _FRICTION_POINTS).astype(int))
            steady = [pipe.steady_flow(*ends[row, :2].tolist()) for row in rows]
            ends[:, 2:] = np.interp(np.arange(len(ends)), rows, steady)[:, None]
        else:
            ends[:, 2:] = line.nominal_flow_kg_s() or 0.0
        return pipe, ends

    def _friction_gain(self, pipe: PaperPipe, ends: Floats) -> float:
        """The logged pressure drop, over the one that the site file gives at the logged flow."""
        p_in, p_out, *flows = np.median(ends, axis=0).tolist()
        flow, driven = sum(flows) / 2, pipe.steady_flow(p_in, p_out)
        if flow * driven <= 0:
            return 1.0
        gain = pipe.darcy(driven) * driven**2 / (pipe.darcy(flow) * flow**2)
        return gain if _CREDIBLE_FRICTION[0] < gain < _CREDIBLE_FRICTION[1] else 1.0


@numba.njit(cache=True, error_model="numpy")
def _solve(
    fluid: tuple[float, float, float, float, float], slopes: Floats, rises: Floats,
    droops: tuple[float, float], leak: tuple[int, float, float], t_s: Floats, ends: Floats,
    probes: Floats,
) -> Floats:  # fmt: skip
    """The change at each probe, (0 or 1 for p or q, node), at each time from the leak's onset.

    `slopes` tabulates the rise of a reach's friction with the flow, times the density.
    """
    impedance, rho0, rho1, dt, flow_step = fluid
    node, rate, opening_s = leak
    n, top = len(rises), len(slopes) - 1.001
    p, into, out = np.zeros(n + 1), np.zeros(n + 1), np.zeros(n + 1)
    forward, backward, stiffness = np.empty(n), np.empty(n), np.empty(n)
    values, before, now = np.zeros((len(t_s), len(probes))), np.zeros(len(probes)), 0.0
    latest, at_leak = np.zeros(len(probes)), node / n
    onset_pa = ends[0, 0] + at_leak * (ends[0, 1] - ends[0, 0])
    for row in range(len(t_s)):
        p_in, p_out, q_in, q_out = ends[row]
        while now < t_s[row]:
            now += dt
            for i in range(n):
                along, dp = (i + 0.5) / n, (p[i] + p[i + 1]) / 2
                flow, rho = q_in + along * (q_out - q_in), rho0
                if rho1:
                    rho = rho1 * math.sqrt(p_in * p_in + along * (p_out * p_out - p_in * p_in))
                if not rho + rho1 * dp > 0:
                    return values * np.nan
                at = min(abs(flow + (out[i] + into[i + 1]) / 4) / flow_step, top)
                slope = slopes[int(at)] + at % 1 * (slopes[int(at) + 1] - slopes[int(at)])
                slope /= rho + rho1 * dp
                # A denser gas is slower and heavier.
                load = rho1 * dp * (_GRAVITY * rises[i] - slope * flow / (2 * rho))
                # Half of the friction at each end of a step, or a long gas line settles too soon.
                forward[i] = p[i] + (impedance - slope / 2) * out[i] - load
                backward[i] = p[i + 1] - (impedance - slope / 2) * into[i + 1] + load
                stiffness[i] = impedance + slope / 2
            # The rate holds until half of the pressure has gone, and then fades with it.
            left = (p_in + at_leak * (p_out - p_in) + p[node]) / onset_pa
            lost = rate * min(now / opening_s, 1.0) * min(max(4 * left - 1, 0.0), 1.0)
            for i in range(1, n):
                drawn = lost if i == node else 0.0
                into[i] = forward[i - 1] - backward[i] + stiffness[i] * drawn
                into[i] /= stiffness[i - 1] + stiffness[i]
                out[i], p[i] = into[i] - drawn, forward[i - 1] - stiffness[i - 1] * into[i]
            first, last = droops if q_in + q_out >= 0 else droops[::-1]
            gives = abs(q_in) / (first * p_in), abs(q_out) / (last * p_out)
            p[0] = backward[0] / (1 + stiffness[0] * gives[0])
            p[n] = forward[-1] / (1 + stiffness[-1] * gives[1])
            into[0] = out[0] = -gives[0] * p[0]
            into[n] = out[n] = gives[1] * p[n]
            before[:] = latest
            for j in range(len(probes)):
                i = min(int(probes[j, 1]), n - 1)
                near, far = (out[i], into[i + 1]) if probes[j, 0] else (p[i], p[i + 1])
                latest[j] = near + (probes[j, 1] - i) * (far - near)
        values[row] = latest + (before - latest) * min((now - t_s[row]) / dt, 1.0)
    return values
