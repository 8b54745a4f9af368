"""One node of a virtual site: its program or board, and the crystal that times its samples."""

import math
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from linewalker.base.samples import Block
from linewalker.nodes.design import NodeDesign
from linewalker.site.file import Site
from linewalker_hil.target import open_target


@dataclass(frozen=True)
class NodeBoard:
    """Takes the place of this node's program: emulated from an `image`, or real on a `port`."""

    node: str
    image: Path | None = None
    port: str | None = None


def conversion_us(design: NodeDesign) -> int:
    return int(design.plan["period_us"] // design.plan["oversample"])


class VirtualNode:
    """Its crystal runs fast by the share `drift`. Each conversion takes the plant's nearest row."""

    def __init__(
        self, site: Site, design: NodeDesign, row_us: int, board: NodeBoard | None, drift: float
    ) -> None:
        self.design, self.board, self._site = design, board or NodeBoard(design.node.name), site
        self._rows_apart = conversion_us(design) / row_us / (1 + drift)
        self._conversions = 0
        self._stack = ExitStack()
        self.start()

    def start(self) -> None:
        """As when the power comes on, or comes back."""
        self.close()
        board, self._booted = self.board, self._conversions
        opened = open_target(self._site, self.design, image=board.image, port=board.port)
        self.target = self._stack.enter_context(opened)

    def close(self) -> None:
        self._stack.close()

    @property
    def samples(self) -> int:
        """That it has been given since it started."""
        return int((self._conversions - self._booted) // self.design.plan["oversample"])

    def send(self, block: Block, first_row: int) -> None:
        due = math.ceil((first_row + len(block) - 0.5) / self._rows_apart)
        rows = np.floor(np.arange(self._conversions, due) * self._rows_apart + 0.5).astype(int)
        values = block.values[(rows - first_row).clip(0, len(block) - 1)][:, self.design.channels]
        self.target.send(self.design.converter.codes(values))
        self._conversions += len(rows)
