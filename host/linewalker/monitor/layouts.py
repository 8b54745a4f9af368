"""Which channel each column of a stored row is, through every edit of the site file.

Rows are never rewritten. Each names its layout, and is read into the site's present columns by
channel name, so a channel that is removed keeps its history for when it comes back.
"""

from collections.abc import Mapping

import numpy as np

from linewalker.base.samples import Block, Floats, Quality
from linewalker.site.file import Site

Layout = list[list[str]]  # each column's name, and what it measures


def layout_of(site: Site) -> Layout:
    return [[channel.name, channel.measures] for channel in site.channels]


def renamed(layout: Layout, names: Mapping[str, str]) -> Layout:
    """A rename that is stated for good changes only the layouts from before it."""
    present = {name for name, _ in layout}
    return [[n if names.get(n) in (None, *present) else names[n], kind] for n, kind in layout]


class Layouts:
    """`stored` has them by number, and `number` is that of `present`."""

    def __init__(self, stored: list[Layout], present: Layout, names: Mapping[str, str]) -> None:
        self.present = present
        self.stored = [renamed(layout, names) for layout in stored]
        if present not in self.stored:
            self.stored.append(present)
        self.number = self.stored.index(present)

    def block(self, number: int, t_s: Floats, si: bytes, quality: bytes) -> Block:
        if not 0 <= number < len(self.stored):
            raise ValueError("a row has an unknown layout")
        layout = self.stored[number]
        values = np.frombuffer(si, "<f8").reshape(len(t_s), len(layout))
        marks = np.frombuffer(quality, np.uint8).reshape(values.shape)
        # The column past the last is for a channel that the site did not have then.
        values = np.pad(values, ((0, 0), (0, 1)), constant_values=np.nan)
        marks = np.pad(marks, ((0, 0), (0, 1)), constant_values=Quality.STALE)
        columns = {tuple(channel): i for i, channel in enumerate(layout)}
        taken = [columns.get(tuple(channel), -1) for channel in self.present]
        return Block(t_s, values[:, taken], marks[:, taken])
