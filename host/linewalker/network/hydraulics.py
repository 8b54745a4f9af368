"""A pipe's friction, and a fluid's density and heat, from whatever the site states."""

from linewalker.base.units import STANDARD_K
from linewalker.network.gas import gerg_state
from linewalker.network.graph import Link
from linewalker.site.fluid import Fluid
from linewalker_core import links as laws
from linewalker_core.pipes import darcy_friction

GRAVITY = 9.80665
GAS_VISCOSITY_PA_S = 1.2e-5
_USUAL_DARCY, _GAS_PIPE_ROUGHNESS_M = 0.02, 2e-5
_WATER_KG_M3, _LIQUID_M_S, _GAS_M_S = 1000.0, 1200.0, 380.0
_WATERY_KG_M3, _WATER_EXPANSION_K = 980.0, 2e-4  # a denser liquid is taken to be mostly water
_OIL_EXPANSION = 614.0  # over the density squared (API MPMS 11.1)
_GAS_EXPANSION_K = 1.3 / STANDARD_K  # a real gas's, at line pressure
_GAS_J_KG_K, _LIQUID_J_KG_K = 2600.0, 2000.0


def darcy(link: Link, flow_kg_s: float) -> float:
    """As stated, or from the roughness, or else a usual one."""
    viscosity = link.fluid.viscosity or (GAS_VISCOSITY_PA_S if link.fluid.is_gas else None)
    if link.friction or not (viscosity and flow_kg_s):
        return link.friction or _USUAL_DARCY
    reynolds = abs(flow_kg_s) * link.diameter_m / (link.area_m2 * viscosity)
    usual_m = _GAS_PIPE_ROUGHNESS_M * link.fluid.is_gas
    roughness_m = usual_m if link.roughness_m is None else link.roughness_m
    return darcy_friction(reynolds, roughness_m / link.diameter_m)


def pipe_resistance(link: Link, flow_kg_s: float, density: float = 1.0) -> float:
    sizes = link.length_m, link.diameter_m, link.area_m2
    return laws.pipe_resistance(darcy(link, flow_kg_s), *sizes, density)


def expansion_k(fluid: Fluid) -> float:
    """The share by which it swells for each kelvin."""
    if fluid.expansion is not None or fluid.is_gas:
        return _GAS_EXPANSION_K if fluid.expansion is None else fluid.expansion
    rho = fluid.density or _WATER_KG_M3
    oil = min(_OIL_EXPANSION / rho**2, _GAS_EXPANSION_K)
    return _WATER_EXPANSION_K if rho > _WATERY_KG_M3 else oil


def density_law(fluid: Fluid, p_pa: float, t_k: float) -> tuple[float, float, float]:
    """The density near this state, as rho and its slopes with pressure and with temperature."""
    if fluid.composition:
        gas = gerg_state(fluid.composition, p_pa, t_k)
        slope = gas.mm / (1000 * gas.dp_dd)
        return gas.d * gas.mm, slope, -slope * 1000 * gas.dp_dt
    slope = (fluid.sound_speed or (_GAS_M_S if fluid.is_gas else _LIQUID_M_S)) ** -2
    rho = p_pa * slope if fluid.is_gas else fluid.density or _WATER_KG_M3
    return rho, slope, -expansion_k(fluid) * rho


def heat_capacity(fluid: Fluid, p_pa: float, t_k: float) -> float:
    if not fluid.composition:
        return _GAS_J_KG_K if fluid.is_gas else _LIQUID_J_KG_K
    gas = gerg_state(fluid.composition, p_pa, t_k)
    return float(1000 * gas.cp / gas.mm)
