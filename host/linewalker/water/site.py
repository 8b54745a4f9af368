"""A site file's [water] table."""

from collections.abc import Sequence

from linewalker.site.channel import Channel
from linewalker.site.system import System


class Water(System):
    def check_channels(self, channels: Sequence[Channel]) -> None:
        pass
