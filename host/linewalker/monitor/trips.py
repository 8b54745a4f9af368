"""A node's trip, which the host reads, resets, and pulls for a fault that it has confirmed."""

from collections.abc import Callable, Iterable

from linewalker.monitor.records import Record
from linewalker.nodes.design import NodeDesign
from linewalker.nodes.link import NodeLink
from linewalker.nodes.trip import Tripped, TripSizes, read_trip
from linewalker.site.file import Site
from linewalker_core import registers as reg


class TripWatch:
    """`visit` runs on the bus's thread, and the rest on any. `tripped` is as last read.

    It goes by the `records`, where a node's own alarm comes only once the host has upheld it.
    """

    def __init__(
        self, site: Site, design: NodeDesign, records: Callable[[], Iterable[Record]]
    ) -> None:
        self.tripped: Tripped | None = None
        self._plan, self._records = design.plan, records
        self._sizes = TripSizes(site, design.node)
        self._to_reset: Tripped | None = None

    def _fault(self) -> tuple[str, Record] | None:
        causes = ((self._sizes.cause(record.event), record) for record in self._records())
        return next(((cause, record) for cause, record in causes if cause), None)

    def reset(self) -> None:
        """At the next visit. The node refuses it while a channel is past its limit."""
        if fault := self._fault():
            raise ValueError(f"event {fault[1].id}, a {fault[0]}, is still open; close it first")
        self._to_reset = self.tripped

    def forget_reset(self) -> None:
        """When a visit fails, so that no valve opens long after it was asked to."""
        self._to_reset = None

    def visit(self, link: NodeLink) -> None:
        to_reset, self._to_reset = self._to_reset, None
        tripped, fault = read_trip(self._plan, link.trip()), self._fault()
        if fault and not tripped:
            link.command(reg.COMMAND_TRIP + reg.TRIPS.index(fault[0]))
            tripped = read_trip(self._plan, link.trip())
        elif tripped and tripped == to_reset and not fault:
            link.command(reg.COMMAND_RESET_TRIP)
            tripped = read_trip(self._plan, link.trip())
        self.tripped = tripped
