"""Where a liquid may boil at a crest, the pipe's content and its drop are anyone's guess."""

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.model.inputs import GAP_TICKS
from linewalker.kinds.line.model.space import Space
from linewalker.network.hydraulics import GRAVITY

_BOILING_PA = 2e5  # above the vapour pressure, as a crest's pressure is known no better
_VOID_FLOWS = 5.0  # in one tick, so that a void may fill at the whole flow for many
_FILLING, _REFILLS = 0.01, 1.5  # of the flow; and times what has drained, that may go back
_LEAST_HILL_M = 10.0


class Slack:
    """`pieces` are those that may be slack now."""

    def __init__(self, space: Space) -> None:
        self._space, self._void_kg, points = space, 0.0, []
        self.pieces = np.zeros(len(space.grid.pipes), bool)
        self._until_s = np.full(len(self.pieces), -np.inf)
        for i, pipe in enumerate([] if space.is_gas else space.grid.pipes):
            along = np.array([at - pipe.offset_m for at, _ in pipe.elevation])
            along = np.append([0, pipe.length_m], along[(along > 0) & (along < pipe.length_m)])
            heights, shares = pipe.heights_m(along), along / pipe.length_m
            above = heights - heights[0] - shares * pipe.rise_m
            lowest = min((z for _, z in pipe.elevation), default=0.0)
            points += [
                (i, shares[k], space.rho[i] * GRAVITY * above[k])
                for k in {0, 1, *np.argsort(above)[-3:].tolist()}
                if heights[k] >= lowest + _LEAST_HILL_M
            ]
        # Each crest's piece, its share along that, and how far its pressure is below the line.
        crests, self._shares, self._drops = np.array(points).reshape(-1, 3).T
        self.crests = crests.astype(int)

    def spread(self, x: Floats, slopes: Floats, t_s: float, dt_s: float) -> Floats | None:
        """Columns whose squares the covariance gains, if any. `slopes` are F's first rows."""
        space, grid, crests = self._space, self._space.grid, self.crests
        p = (1 - self._shares) * x[grid.starts[crests]] + self._shares * x[grid.ends[crests]]
        # Past a slack crest the liquid falls freely, which the span's head has taken up.
        p -= (self.pieces * (grid.spans @ np.abs(x[space.heads])))[crests]
        boiling = p - self._drops < (space.site.line.fluid.vapour_pressure or 0.0) + _BOILING_PA
        # It stays slack while what drained from it is going back.
        filling = (grid.supply @ x[space.free]).sum()
        self._void_kg -= filling * dt_s * (_REFILLS if filling < 0 else 1)
        self._void_kg = max(self._void_kg, 0.0) * self.pieces.any()
        boiling |= self.pieces[crests] & (self._void_kg > 0 and filling > _FILLING * space.flow)
        self._until_s[crests[boiling]] = t_s + space.settling_s + GAP_TICKS * dt_s
        self.pieces = self._until_s > t_s
        if not self.pieces.any():
            return None
        nodes = np.append(grid.starts[self.pieces], grid.ends[self.pieces])
        voids = np.zeros((len(x), len(nodes)))
        voids[: len(slopes)] = slopes[:, space.leaks][:, nodes] * _VOID_FLOWS * space.flow
        heads = np.eye(len(x))[:, space.heads][:, grid.spans[self.pieces].any(axis=0)]
        return np.hstack([voids, heads * space.pressure / 10])

    def was_beside(self, piece: int, since_s: float) -> bool:
        """Whether any of its span between pressure sensors may have been slack since then."""
        spans = self._space.grid.spans
        return bool((spans[self._until_s > since_s] * spans[piece]).any())
