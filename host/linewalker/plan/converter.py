"""How a channel's values become the 16-bit codes that a node works on."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from linewalker.samples import Floats
from linewalker.site.file import Site

Codes = NDArray[np.uint16]

# A 4-20 mA loop on a converter that reads 0 to 24 mA.
_LOW_CODE = 65536 * 4 / 24
_HIGH_CODE = 65536 * 20 / 24


@dataclass(frozen=True)
class Converter:
    """SI value = gain * code + offset, for each channel."""

    gain: Floats
    offset: Floats

    @classmethod
    def for_ranges(cls, ranges: Floats) -> Self:
        gain = (ranges[:, 1] - ranges[:, 0]) / (_HIGH_CODE - _LOW_CODE)
        return cls(gain, ranges[:, 0] - gain * _LOW_CODE)

    def codes(self, values: Floats) -> Codes:
        """A missing value reads as a broken wire does."""
        exact = np.nan_to_num((values - self.offset) / self.gain, nan=0.0)
        return np.rint(exact).clip(0, 65535).astype(np.uint16)

    def values(self, codes: NDArray[Any]) -> Floats:
        return codes * self.gain + self.offset

    def channel_map(self, site: Site) -> list[dict[str, Any]]:
        """For a plan: from codes to each channel's own unit."""
        return [
            {
                "name": channel.name,
                "gain": float(f"{gain / scale.gain:.9g}"),
                "offset": float(f"{(offset - scale.offset) / scale.gain:.9g}"),
            }
            for channel, scale, gain, offset in zip(
                site.channels, site.scales, self.gain, self.offset, strict=True
            )
        ]
