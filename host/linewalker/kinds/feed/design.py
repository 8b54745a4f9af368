"""What a feed site's plan and its diagnosis share, whichever model they come from."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from linewalker.base.samples import Block, Floats
from linewalker.kinds.feed.changes import HeardChange
from linewalker.kinds.feed.distributed.knowledge import Knowledge
from linewalker.kinds.feed.operating_point import OperatingPoint
from linewalker.kinds.feed.program import WaveProgram
from linewalker.kinds.feed.signatures import LATCH, NAMED_AFTER, amplitudes, naming_tables
from linewalker.kinds.feed.significance import ALARM_SDS
from linewalker.kinds.feed.thresholds import crest_tests, onset_sizes, onset_test, wald_tests
from linewalker.nodes.converter import Codes, Converter
from linewalker.nodes.design import node_plan
from linewalker.nodes.proof import prove_no_overflow, prove_stable
from linewalker_core.registers import CAPTURE_BEFORE

_KEEN_NOISE = 1.25  # of the planned variance; beyond it, noise alone would fire a one-crest test


@dataclass(frozen=True)
class FeedDesign(ABC):
    # Whether the node's own verdict is sure enough to stand where the host has none.
    node_names_pipes: ClassVar[bool]
    crest_scheme: ClassVar[str]  # the last, whose tests fire on one sample

    point: OperatingPoint
    converter: Converter
    dt_s: float
    plan: dict[str, Any]
    schemes: dict[str, slice]  # each one's tests
    slowest_pole: float
    largest_integer: int
    pipes: np.ndarray  # of each leak that the plan is made for
    responses: Floats  # of the tests to 1 kg/s of each, in counts, as (sample, test, leak)

    @classmethod
    def proved(
        cls, made: WaveProgram, colour: Floats, settle: int, leaks: Floats, pipes: np.ndarray,
        alike: Iterable[Any], **own: Any,
    ) -> Self:  # fmt: skip
        """`colour` is each residual's spectral peak over its variance, and `leaks` are pressures
        as (sample, sensor, leak). Those in a group of `alike` share a signature."""
        point, program, tested, site = made.point, made.program, made.tested, made.point.site
        keen, level = made.schemes.get(cls.crest_scheme, slice(len(tested), None)).start, 0
        program["tests"] = wald_tests(tested[:keen], colour[:keen])
        program["tests"] += crest_tests(tested[keen:], ALARM_SDS)
        if made.jolts is not None:
            program["onset"] = onset_test(list(range(len(made.pressures))), made.jolts, colour)
            level = round(_KEEN_NOISE * program["onset"]["healthy"])
        sizes = amplitudes(responses := made.respond(leaks))
        by_pipe = [(int(pipes[group[0]]), sizes[:, group].mean(axis=1)) for group in alike]
        verdict = {"settle": settle, "latch": LATCH, "first_keen": keen, "keen_level": level}
        steps, period_s = made.step_responses(NAMED_AFTER), made.dt / made.oversample
        verdict |= naming_tables(point, by_pipe, steps, made.schemes, colour)
        plan = node_plan(site, site.nodes[0], made.converter, None, period_s, made.oversample)
        plan |= {"engine": site.nodes[0].engine, "program": program, "verdict": verdict}
        proofs = prove_stable(program), prove_no_overflow(program)
        return cls(
            point, made.converter, made.dt, plan, made.schemes, *proofs, pipes, responses, **own
        )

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

    def smallest_onsets_kg_s(self, level: int = 0) -> dict[str, float]:
        """The same during a surge, for the engine's present `level` if that is raised."""
        rates = onset_sizes(self.plan["program"]["onset"], self.responses[:LATCH], level)
        calm = self.smallest_leaks_kg_s()
        return {
            name: max(float(own.max()), calm[name]) for name, own in self.by_pipe(rates).items()
        }

    def by_pipe(self, values: Floats) -> dict[str, Floats]:
        """From a value for each leak."""
        names = np.array(self.point.names)[self.pipes]
        return {name: values[names == name] for name in dict.fromkeys(names.tolist())}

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
        """What the detection limit rests on, in words and in figures."""
