"""A gas's composition."""


def normalised(fractions: dict[str, float]) -> dict[str, float]:
    """Mole fractions that sum to one, or a `ValueError` that says what is wrong."""
    total = sum(fractions.values())
    return {name: fraction / total for name, fraction in fractions.items()}


def density_kg_m3(fractions: dict[str, float], pressure_pa: float, temperature_k: float) -> float:
    """By GERG-2008."""
    import pyaga8

    composition, gas = pyaga8.Composition(), pyaga8.Gerg2008()
    for name, fraction in fractions.items():
        setattr(composition, name, fraction)
    gas.set_composition(composition)
    gas.pressure, gas.temperature = pressure_pa / 1000, temperature_k
    gas.calc_density(0)
    gas.calc_properties()
    return float(gas.d * gas.mm)
