"""A gas's properties by GERG-2008."""

from typing import Any

from linewalker.base.errors import RunError


def _mixture(fractions: dict[str, float]) -> Any:
    try:
        import pyaga8
    except ImportError:
        raise RunError(
            "a gas's composition needs the package pyaga8, which has no ready build for this "
            "computer; install Rust, and then run `pip install pyaga8`"
        ) from None
    composition, gas = pyaga8.Composition(), pyaga8.Gerg2008()
    for name, fraction in fractions.items():
        setattr(composition, name, fraction)
    gas.set_composition(composition)
    return gas


def gerg_at_density(fractions: dict[str, float], mol_l: float, temperature_k: float) -> Any:
    gas = _mixture(fractions)
    gas.d, gas.temperature = mol_l, temperature_k
    gas.pressure = gas.calc_pressure()
    gas.calc_properties()
    return gas


def gerg_state(fractions: dict[str, float], pressure_pa: float, temperature_k: float) -> Any:
    """pyaga8's solved state, in its own units: kPa, mol/L, g/mol and J/(mol K)."""
    gas = _mixture(fractions)
    gas.pressure, gas.temperature = pressure_pa / 1000, temperature_k
    try:
        gas.calc_density(0)
    except (RuntimeError, ValueError):
        state = f"{pressure_pa / 1e5:.4g} bar and {temperature_k:.4g} K"
        raise ValueError(f"GERG-2008 finds no gas of this composition at {state}") from None
    gas.calc_properties()
    return gas


def density_kg_m3(fractions: dict[str, float], pressure_pa: float, temperature_k: float) -> float:
    gas = gerg_state(fractions, pressure_pa, temperature_k)
    return float(gas.d * gas.mm)
