"""The first estimate. The line may be in a transient, and some sensors may be wrong already."""

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import least_squares

from linewalker.base.samples import Floats
from linewalker.kinds.line.gas.process_noise import CORRECTIONS_SD, GasProcessNoise, smooth
from linewalker.kinds.line.gas.space import StateSpace
from linewalker.kinds.line.gas.steady import rough_profile, steady_field

CLOSED_LEAK_SD = (1e-4, 1.0)  # of its rate and position: small, but enough to factorise
_PLAUSIBLE = np.array([(2e4, 7e7), (-1e5, 1e5), (150.0, 500.0)])
# The line may be in a transient of this share of its flow. Errors are smooth, so that one lying
# sensor still stands out: each holds over one of these shares of the line, the first being all.
_TRANSIENT_SHARE = 0.3
_REACHES = (1e3, 0.5, 0.15, 0.04)
# The deviations at each reach. A pressure's are shares of the pressure, of its drop along the
# line, and of that transient's wave.
_OF_PRESSURE, _OF_DROP, _OF_WAVE = np.array(
    [[0.03, 0, 0, 0], [0, 0.3, 0.03, 0], [0, 1, 0.25, 0.025]]
)
_OF_FLOW, _KELVINS = np.array([[0.3, 0.3, 0.06, 0.008], [0.0, 5.0, 1.5, 0.4]])
_WHITE = np.array([1 / 300, 0.001, 0.05])  # at each node: of the wave, of the flow, and in kelvins
_TURNING_S = 200.0  # a boundary may be moving by its usual stray in this time
_OFFTAKE_SHARE = 0.1  # of the line's flow
# How far a sound sensor may be from steady flow: of the pressure, of the flow, and in kelvins.
_UNSTEADY = np.array([0.02, 0.15, 4.0])
_LEAST_FLOW = 0.2  # of the nominal one, to which that share refers at rest
# The site's figures only break ties: they may be so many times as far off, and have this say.
_NOMINAL_SLACK, _NOMINAL_WEIGHT = 3.0, 0.3
_FRICTION_UNITS, _MOST_FRICTION_UNITS = 2.0, 8.0  # of its correction's deviation: usual, and most
_MOST_STEPS = 25


def plausible(space: StateSpace, readings: Floats) -> Floats:
    """The readings, with NaN for any that no gas line gives."""
    low, high = _PLAUSIBLE[space.kinds].T
    return np.where((readings > low) & (readings < high), readings, np.nan)


def first_estimate(space: StateSpace, nominal: Floats, readings: Floats) -> tuple[Floats, Floats]:
    """x and P: the steady flow that most readings agree on, give or take a transient."""
    model, nodes = space.model, space.model.nodes
    boundary, friction_gain = fit_steady(space, nominal, plausible(space, readings))
    drawn = np.nan_to_num(plausible(space, readings)[space.is_offtake])
    taken = space.offtake_shares @ drawn
    field = rough_profile(model, boundary, friction_gain, taken)
    model.fit(field[:nodes], field[2 * nodes :])
    settled = steady_field(model, boundary, friction_gain, taken)
    x = np.zeros(space.size)
    x[space.field] = field if settled is None else settled
    x[space.corrections.start] = friction_gain - 1
    x[space.offtakes] = drawn
    x[space.leak_places] = -model.line.length

    process_noise = GasProcessNoise(space, x)
    flow, pressure = process_noise.flow_kg_s, process_noise.pressure_pa
    wave = _TRANSIENT_SHARE * flow * process_noise.impedance
    pascals = _OF_PRESSURE * pressure + _OF_DROP * process_noise.drop_pa + _OF_WAVE * wave
    blocks = [
        sum(sd**2 * smooth(nodes, reach) for sd, reach in zip(sds, _REACHES, strict=True))
        for sds in (pascals, _OF_FLOW * flow, _KELVINS)
    ]
    sd = np.zeros(space.size)
    sd[space.field] = np.repeat(_WHITE * (wave, flow, 1), nodes)
    sd[space.rates] = process_noise.stray / _TURNING_S
    sd[space.corrections] = CORRECTIONS_SD
    sd[space.leak_rates], sd[space.leak_places] = CLOSED_LEAK_SD
    sd[space.offtakes] = _OFFTAKE_SHARE * flow
    P = np.diag(sd**2)
    P[space.field, space.field] += block_diag(*blocks)
    return x, P


def fit_steady(space: StateSpace, nominal: Floats, readings: Floats) -> tuple[Floats, float]:
    """The boundaries, and the factor on the site's friction."""
    model, known = space.model, np.isfinite(readings) & ~space.is_offtake
    taken = space.offtake_shares @ np.nan_to_num(readings[space.is_offtake])
    kinds, values, weights = space.kinds[known], readings[known], space.weights[known]
    typical = nominal.copy()
    for kind in set(kinds):
        typical[kind] = np.median(values[kinds == kind])
    scale = _UNSTEADY * (typical[0], max(abs(typical[1]), _LEAST_FLOW * nominal[1]), 1)
    unit = CORRECTIONS_SD[0]  # of guess[3], which is the logarithm of the friction's factor
    model.fit(np.array([typical[0], nominal[0]]), np.array([typical[2], nominal[2]]))

    def misfit(guess: Floats) -> Floats:
        profile = rough_profile(model, guess[:3] * scale, np.exp(unit * guess[3]), taken)
        errors = ((weights * profile.reshape(3, -1)[kinds]).sum(axis=1) - values) / scale[kinds]
        # Cauchy's loss, under which a lying sensor has little say.
        astray = np.append(errors, (guess[:3] - nominal / scale) / _NOMINAL_SLACK)
        loss = np.sign(astray) * np.sqrt(np.log1p(astray**2))
        loss[len(errors) :] *= _NOMINAL_WEIGHT
        return np.append(loss, guess[3] / _FRICTION_UNITS)

    low, high = np.append(
        _PLAUSIBLE.T / scale, [[-_MOST_FRICTION_UNITS], [_MOST_FRICTION_UNITS]], axis=1
    )
    fits = [
        least_squares(
            misfit,
            np.append(start / scale, 0).clip(low, high),
            bounds=(low, high),
            max_nfev=_MOST_STEPS,
        )
        for start in (typical, nominal)
    ]
    best = min(fits, key=lambda fit: fit.cost).x
    return best[:3] * scale, float(np.exp(unit * best[3]))
