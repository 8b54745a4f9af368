"""A site file's [monitor] table."""

from collections.abc import Sequence

from linewalker.site.channel import Channel
from linewalker.site.node import Node
from linewalker.tables import Table


class MonitorSettings(Table):
    @property
    def polled_channels(self) -> set[str]:
        """The channels that the host reads from instruments itself, so that no node has them."""
        return set()

    def check(self, channels: Sequence[Channel], nodes: Sequence[Node]) -> None:
        """Raise `Misplaced`, with a path from the top of the file."""
