"""A [[node]] table: one board, and how the host reaches it."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from linewalker.site.tables import Duration, Misplaced, Name, Table, one_of, si
from linewalker.site.trip import TripSettings
from linewalker.site.wiring import Baud, Parity, Pins, TransducerBus, Unit

_SLOWEST_HZ = 0.01


class Node(Table):
    name: Name = "node"
    unit: Unit = 1
    baud: Baud = 115200
    parity: Parity = "none"
    stop_bits: Literal[1, 2] = 1
    engine: Annotated[str, one_of("fixed", "float")] = "fixed"
    rate: Annotated[float, si("Hz"), Field(ge=_SLOWEST_HZ, le=20000)] = 1000.0
    block: Duration = 0.2
    board: Annotated[str, one_of("rp2040", "rp2350", "esp32", "esp32s3")] | None = None
    adc: Annotated[str, one_of("ad7606", "mcp3208", "onchip")] = "ad7606"
    full_scale: Annotated[float, si("V"), Field(gt=0)] | None = None
    level_shifter: bool = False  # between the converter's digital pins and the board's
    pins: Pins = Pins()
    transducers: TransducerBus = TransducerBus()
    trip: TripSettings = TripSettings()
    record: bool | None = None  # every sample of each run; by default, on a feed site of plumbing

    @model_validator(mode="after")
    def _check_trip(self) -> Self:
        if self.trip.model_fields_set and self.pins.trip is None:
            raise Misplaced(("trip",), "needs an output; give pins.trip a GPIO number")
        return self

    def as_sampler(self, period_s: float) -> Self:
        """With the defaults of a site that the host diagnoses: one sample, one block, a period."""
        given = self.model_fields_set
        block = self.block if "block" in given else period_s
        rate = self.rate if "rate" in given else max(1 / block, _SLOWEST_HZ)
        return self.model_copy(update={"rate": rate, "block": block})
