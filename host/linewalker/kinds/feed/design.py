"""What a feed site's plan and its diagnosis share, whichever model they come from."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from linewalker.base.samples import Block, Floats
from linewalker.kinds.feed.changes import HeardChange
from linewalker.kinds.feed.distributed.knowledge import Knowledge
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.feed.operating_point import OperatingPoint, crossing_s
from linewalker.nodes.converter import Codes, Converter
from linewalker.nodes.proof import DesignError
from linewalker.site.file import Site
from linewalker_core import sprt
from linewalker_core.registers import CAPTURE_BEFORE

LATCH = 200  # samples, to match the engine's memory
KEEN_NOISE = 1.25  # of the planned variance; beyond it, noise alone would fire a one-crest test
_MOST_CYCLES = 0.4  # a sample, a margin below the Nyquist limit of 0.5


@dataclass(frozen=True)
class FeedDesign(ABC):
    # Whether the node's own verdict is sure enough to stand where the host has none.
    node_names_pipes: ClassVar[bool]

    point: OperatingPoint
    converter: Converter
    dt_s: float
    plan: dict[str, Any]
    schemes: dict[str, slice]  # each one's tests
    slowest_pole: float
    largest_integer: int

    def captured(self, codes: Codes, alarm_s: float) -> Block:
        """A node's capture, as the samples around its alarm."""
        t_s = alarm_s + (np.arange(len(codes)) - CAPTURE_BEFORE) * self.dt_s
        return Block.of(t_s, self.converter.values(codes))

    @property
    def knowledge(self) -> Knowledge:
        """What a baseline has shown of the pipes' waves."""
        return Knowledge()

    def knowing(self, knowledge: Knowledge) -> Self:
        """For fitting the captures of a node whose plan was made with this."""
        return self

    @abstractmethod
    def smallest_leaks_kg_s(self) -> dict[str, float]:
        """By pipe. A sudden leak of twice this is found."""

    @abstractmethod
    def smallest_onsets_kg_s(self, level: int = 0) -> dict[str, float]:
        """The same under reduced cover, for the engine's present `level` if that is raised."""

    @abstractmethod
    def explain(
        self, capture: Block, alarm_s: float, leaking: Collection[int], was_calm: bool
    ) -> list[HeardChange]:
        """`leaking` are the pipes known to leak. `was_calm` if nothing rang before this alarm."""

    @abstractmethod
    def modes_hz(self) -> Floats:
        """The lowest frequencies at which the manifold rings, by this model."""

    @abstractmethod
    def residual_names(self, scheme: str) -> list[str]: ...

    @abstractmethod
    def basis(self) -> tuple[str, dict[str, Any]]:
        """What the cover rests on, in words and in figures."""


def onset_sizes(onset: dict[str, Any], responses: Floats, level: int) -> Floats:
    """The multiple of each response, as (sample, test, case), that fires the onset test."""
    kept = 1 - 2**-sprt.RECENT_SHIFT
    pool = (responses[:LATCH, onset["tests"]] ** 2).sum(axis=1)
    lags = np.subtract.outer(np.arange(len(pool)), np.arange(len(pool)))
    recent = np.tril(kept ** (np.abs(lags) + 1)) @ pool / 2**sprt.SQUARE_SHIFT
    usual, excess = (
        value / 2**sprt.LEVEL_TO_RECENT
        for value in (onset["healthy"], max(level - onset["healthy"], 0))
    )
    return np.sqrt((onset["floor"] - usual + (onset["gain"] - 1) * excess) / recent.max(axis=0))


def slowest_mode_hz(point: OperatingPoint) -> float:
    if isinstance(point, Manifold):
        return float(point.modes_rad_s()[0] / (2 * np.pi))
    return 1 / (4 * crossing_s(point.network))


def is_fast_enough(point: OperatingPoint, dt: float) -> bool:
    return slowest_mode_hz(point) * dt <= _MOST_CYCLES


def require_rate(point: OperatingPoint, dt: float) -> None:
    if not is_fast_enough(point, dt):
        raise DesignError(
            f"the manifold rings at {slowest_mode_hz(point):.3g} Hz and above, "
            f"too fast for {1 / dt:.4g} samples a second"
        )


@contextmanager
def refusing_unsound(site: Site) -> Iterator[None]:
    try:
        with np.errstate(divide="raise", over="raise", invalid="raise"):
            yield
    except DesignError as error:
        raise site.refusal("feed", f"no sound plan exists: {error}") from None
    except (np.linalg.LinAlgError, FloatingPointError, ValueError):
        cause = "no observer can be designed; check the units of the pipes, the fluid and the noise"
        raise site.refusal("feed", cause) from None
