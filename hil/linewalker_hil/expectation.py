"""A scenario's [[expect]] table: one thing that the host must report."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from linewalker.site.tables import Fraction, Instant, Length, Misplaced, Name, Table, one_of
from linewalker_core.registers import TRIPS

_SENSOR_FAULTS = ("bias", "drift", "frozen", "noise", "spike", "dropout", "range")
_KEYS = {
    "leak": ("at", "within", "rate", "tolerance"),
    "contamination": ("at", "among"),
    "sensor": ("channel", "fault"),
    "silent": ("node",),
    "blockage": ("at",),
    "trip": ("node", "channel", "cause"),
}
_NEEDS = {"within": "at", "among": "at", "rate": "tolerance", "tolerance": "rate"}


class Expectation(Table):
    """What is left out is not checked."""

    kind: Annotated[str, one_of(*_KEYS)]
    after: Instant | None = None
    by: Instant | None = None
    at: Name | None = None
    within: Length | None = None
    among: Annotated[int, Field(ge=1, strict=True)] | None = None
    rate: str | None = None
    tolerance: Annotated[Fraction, Field(gt=0)] | None = None
    channel: Name | None = None
    fault: Annotated[str, one_of(*_SENSOR_FAULTS)] | None = None
    node: Name | None = None
    cause: Annotated[str, one_of(*TRIPS[1:])] | None = None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        for key in sorted(self.model_fields_set - {"kind", "after", "by"}):
            if key not in _KEYS[self.kind]:
                raise Misplaced((key,), f'does not apply to kind = "{self.kind}"')
            if key in _NEEDS and _NEEDS[key] not in self.model_fields_set:
                raise Misplaced((_NEEDS[key],), f"this key is required with {key}")
        if self.by is not None and self.by < (self.after or 0.0):
            raise Misplaced(("by",), 'should not be earlier than "after"')
        return self
