"""What a kind of site gives the rest of the product.

A kind imports its heavy modules inside its methods, so that a site loads only its own libraries.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Generic, TypeVar

from linewalker.base.diagnosis import Capability, Diagnosis
from linewalker.base.samples import Block
from linewalker.nodes.design import NodeDesign, design_samplers
from linewalker.nodes.reader import NodeReader
from linewalker.site.file import Site
from linewalker.tracking.after_earlier import AfterEarlier

S = TypeVar("S", bound=Site)
Corrected = Callable[[Block], None]


class Kind(ABC, Generic[S]):
    """`site` adds the kind's table to a site file. That table gives the channels' limits."""

    site: type[S]

    def form(self, table: Any) -> type[S]:
        """Which class reads a file that has this as the kind's table."""
        return self.site

    @abstractmethod
    def diagnosis(self, site: S, baseline_s: float | None) -> Diagnosis:
        """`baseline_s` declares the first span of the samples healthy, for calibration."""

    def after(self, site: S, earlier: Iterable[Block], span_s: float) -> Diagnosis:
        """A diagnosis whose baseline is an earlier, healthy log of this span."""
        return AfterEarlier(partial(self.diagnosis, site), earlier, span_s)

    @abstractmethod
    def capability(self, site: S) -> Capability: ...

    @abstractmethod
    def drawing(self, site: S) -> dict[str, Any]:
        """For the page: `pipes` as lines through points, named `places`, and `sensors`.

        x runs to the right and y downwards, in any unit; the page scales them to fit, and keeps a
        network's proportions. A fault names a pipe or a place, or is along the line.
        """

    def correcting(self, site: S, baseline_s: float | None, corrected: Corrected) -> Diagnosis:
        """A diagnosis that hands on every row's best estimates.

        A quality other than good marks a value that replaces a faulty reading.
        """
        cause = "corrected values are for a [line]"
        raise site.refusal(None, cause)

    def starting_later(self, site: S, shift_s: float) -> S:
        """The site for samples that begin so much later; itself, if the time of day is nothing."""
        return site

    def places(self, site: S) -> list[str]:
        """The names that a fault's place can have."""
        return site.system.pipe_names

    def design_nodes(self, site: S, healthy: Iterable[Block] | None = None) -> list[NodeDesign]:
        """Each node's plan, with its thresholds learned from `healthy` if that is given."""
        if healthy is not None:
            raise site.refusal("--baseline", "this site's nodes have no thresholds to learn")
        return design_samplers(site)

    def node_reader(self, site: S, design: NodeDesign) -> NodeReader:
        return NodeReader(site, design)
