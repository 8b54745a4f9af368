"""A site file's [line.leak] and [line.validation] tables."""

from typing import Annotated

from pydantic import Field

from linewalker.site.tables import Fraction, Table, one_of, si

MODELS = ("default", "base", "atm", "amda", "amss")
FILTERS = ("ukf", "ekf", "enkf")
MIN_NODES, MAX_NODES = 9, 211


class LeakSettings(Table):
    model: Annotated[str, one_of(*MODELS)] = "default"
    friction: Annotated[str, one_of("fit", "colebrook", "given")] = "fit"
    detector: Annotated[str, one_of("windows", "correlation")] = "windows"
    estimator: Annotated[str, one_of("fit", "filtered", "paper")] = "fit"
    # In (kg/s)², for the correlation detector; it suits the paper's line and noise.
    correlation_threshold: Annotated[float, Field(lt=0)] = -0.052
    # The meters' disagreement may change by this share of the flow a day without an alarm.
    daily_drift: Annotated[Fraction, Field(ge=0, le=1)] = 0.0005
    # The deviation of the share by which friction changes in an hour, if it is not the usual one.
    friction_drift: Annotated[Fraction, Field(ge=0, le=1)] | None = None
    # The deviation of the inlet's temperature from day to night, if it is not the usual one.
    daily_temperature: Annotated[float, si("K", difference=True), Field(ge=0, le=100)] | None = None

    @property
    def is_the_papers(self) -> bool:
        """Whether any of the model, the detector and the estimator is not the default."""
        return (self.model, self.detector, self.estimator) != ("default", "windows", "fit")


class ValidationSettings(Table):
    filter: Annotated[str, one_of(*FILTERS)] = "ukf"
    nodes: Annotated[int, Field(ge=MIN_NODES, le=MAX_NODES, strict=True)] = 21
