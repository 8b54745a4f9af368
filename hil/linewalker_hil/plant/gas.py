"""A real gas for the solver: its table by GERG-2008, and its steady flow along a pipe."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from linewalker.base.samples import Floats
from linewalker.network.gas import gerg_at_density
from linewalker_hil.plant import solver

GAS_VISCOSITY = 1.2e-5  # Pa s, where a site gives none
_RHO_POINTS, _T_POINTS = 64, 32
_T_RANGE_K = (230.0, 385.0)


@dataclass(frozen=True)
class RealGas:
    """`medium` has the table's steps, and the ground's temperature and heat transfer."""

    table: Floats
    medium: Any

    def state(self, p: float, t: float) -> tuple[float, float, float]:
        """The density, cp, and the Joule-Thomson coefficient."""
        rho = p / (self.table[0, 0, 0] * t)
        for _ in range(6):
            found, by_rho, by_t, cv = solver.gas_state(self.medium, self.table, rho, t)
            rho += (p - found) / by_rho
        cp = cv + t * by_t**2 / (rho**2 * by_rho)
        return rho, cp, (t * by_t / (rho * by_rho) - 1) / (rho * cp)

    def onward(self, p: float, t: float, flow: float, reach: Any) -> tuple[float, float]:
        """The steady pressure and temperature at a reach's end. The pressure may fall to 0."""
        p_end, t_end, m = p, t, self.medium
        drag = reach["darcy"] * reach["length"] / (2 * reach["diameter"] * reach["area"] ** 2)
        wall = m["heat_transfer"] * math.pi * reach["diameter"] * reach["length"]
        for _ in range(4):
            if p_end <= 0:
                return 0.0, t
            rho, cp, cooling = self.state((p + p_end) / 2, (t + t_end) / 2)
            p_end = p - drag * flow * abs(flow) / rho - rho * solver.GRAVITY * reach["rise"]
            swelling = 2 / rho - 2 / self.state(p, t)[0]
            p_end -= swelling * (flow / reach["area"]) ** 2
            gained = cooling * (p_end - p) - solver.GRAVITY * reach["rise"] / cp
            spans = wall / (max(flow, 1e-9) * cp) + 1e-12
            t_end = m["ground_k"] + (t - m["ground_k"]) * math.exp(-spans)
            t_end -= gained * math.expm1(-spans) / spans
        return max(p_end, 0.0), t_end


def fastest_m_s(composition: dict[str, float]) -> float:
    """Above the speed of sound in any state, as a stable step needs."""
    return 1.15 * gerg_at_density(composition, 1e-3, _T_RANGE_K[1]).w


def real_gas(composition: dict[str, float], highest_pa: float, medium: Any) -> RealGas:
    # Rounded up, so that plants share a table.
    table, rho_step = _table(tuple(composition.items()), 2 ** math.ceil(math.log2(highest_pa)))
    medium["rho_step"], medium["t_least"] = rho_step, _T_RANGE_K[0]
    medium["t_step"] = np.ptp(_T_RANGE_K) / (_T_POINTS - 1)
    return RealGas(table, medium)


@cache
def _table(fractions: tuple[tuple[str, float], ...], highest_pa: float) -> tuple[Floats, float]:
    molar_mass = gerg_at_density(dict(fractions), 1e-3, 300.0).mm
    most_mol_l = 1.6 * highest_pa / (8314.0 * 280.0)  # a cold gas is far denser than an ideal one
    table = np.empty((_RHO_POINTS, _T_POINTS, 4))
    for i, d in enumerate(np.linspace(0, most_mol_l, _RHO_POINTS).clip(1e-6)):
        for j, t in enumerate(np.linspace(*_T_RANGE_K, _T_POINTS)):
            gas, rho = gerg_at_density(dict(fractions), d, t), d * molar_mass
            by_rho, by_t = gas.dp_dd / molar_mass, gas.dp_dt
            table[i, j] = gas.pressure / rho / t, by_rho / t, by_t / rho, gas.cv / molar_mass
    return 1000 * table, most_mol_l * molar_mass / (_RHO_POINTS - 1)
