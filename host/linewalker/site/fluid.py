"""What a site file says of its fluid."""

import math
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from linewalker.base.errors import suggest
from linewalker.site.tables import Misplaced, Table, one_of, si

Density = Annotated[float, si("kg/m3"), Field(gt=0)]
SoundSpeed = Annotated[float, si("m/s"), Field(ge=10, le=10_000)]
Phase = Annotated[str, one_of("gas", "liquid")]

COMPONENTS = (
    "methane", "ethane", "propane", "isobutane", "n_butane", "isopentane", "n_pentane", "hexane",
    "heptane", "octane", "nonane", "decane", "nitrogen", "carbon_dioxide", "hydrogen", "oxygen",
    "carbon_monoxide", "water", "hydrogen_sulfide", "helium", "argon",
)  # fmt: skip
_ALIASES = {
    "ch4": "methane", "c2h6": "ethane", "c3h8": "propane", "i_butane": "isobutane",
    "butane": "n_butane", "i_pentane": "isopentane", "pentane": "n_pentane", "n_hexane": "hexane",
    "n_heptane": "heptane", "n_octane": "octane", "n_nonane": "nonane", "n_decane": "decane",
    "n2": "nitrogen", "co2": "carbon_dioxide", "h2": "hydrogen", "o2": "oxygen",
    "co": "carbon_monoxide", "h2o": "water", "h2s": "hydrogen_sulfide", "he": "helium",
    "ar": "argon", "hydrogen_sulphide": "hydrogen_sulfide",
}  # fmt: skip
_SUM_TOLERANCE = 0.02


def normalised(fractions: dict[str, float]) -> dict[str, float]:
    """Mole fractions that sum to one, from fractions or percentages, or a `ValueError`."""
    known: dict[str, float] = {}
    for given, fraction in fractions.items():
        name = given.strip().lower().replace("-", "_").replace(" ", "_")
        name = _ALIASES.get(name, name)
        if name not in COMPONENTS:
            raise Misplaced((given,), f"not a component of GERG-2008; {suggest(name, COMPONENTS)}")
        if name in known:
            raise Misplaced((given,), f"{name} is given twice")
        if not 0 <= fraction < math.inf:
            raise Misplaced((given,), "should be a mole fraction from 0 to 1")
        known[name] = fraction
    total = sum(known.values())
    if min(abs(total - 1), abs(total / 100 - 1)) > _SUM_TOLERANCE:
        raise ValueError(f"mole fractions should sum to 1, or percentages to 100, not {total:g}")
    return {name: fraction / total for name, fraction in known.items()}


class Fluid(Table):
    """A link's gives only what differs from the fluid before it."""

    phase: Phase | None = None
    sound_speed: SoundSpeed | None = None
    density: Density | None = None
    standard_density: Density | None = None
    viscosity: Annotated[float, si("Pa*s"), Field(gt=0)] | None = None
    expansion: Annotated[float, si("1/K"), Field(ge=0, le=0.02)] | None = None
    vapour_pressure: Annotated[float, si("Pa"), Field(ge=0)] | None = None
    composition: Annotated[dict[str, float], AfterValidator(normalised)] | None = None

    @model_validator(mode="after")
    def _check_phase(self) -> Self:
        if self.phase == "liquid" and self.composition:
            raise Misplaced(("composition",), "is for a gas; give a liquid's density instead")
        if self.phase == "gas" and self.density:
            cause = "a gas's density follows its pressure; give sound_speed or composition"
            raise Misplaced(("density",), f"{cause}, and standard_density for flows in Sm3")
        return self

    @property
    def is_gas(self) -> bool:
        return self.phase == "gas"

    def changed_by(self, other: "Fluid | None") -> Self:
        return self.model_copy(update=other.model_dump(exclude_none=True)) if other else self
