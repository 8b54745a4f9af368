"""Finds a pressure that jumps about as no line's does, while the other channels keep calm."""

import numpy as np

from linewalker.base.samples import Floats
from linewalker.base.units import ATMOSPHERE_PA
from linewalker.screening.frozen import Mask
from linewalker.signals.noise import LEAP_STEPS
from linewalker.site.file import Site

_ROWS = 16  # that are judged together
_GROUPS, _LASTING_S = 2, 20.0  # for which it must go on; a surge has reached other sensors by then
_SHARE = 0.02  # of the pressure
_COARSE_SHARE, _COARSE_VALUES = 0.25, 3  # for one that may only be flickering in its last digit
_OTHERS_TIMES_USUAL = 4.0  # past which they are disturbed too, and so the line is
_MEMORY_GROUPS = 32


class ErraticCheck:
    """Roughness is the median size of the second differences, so steps and spikes have none."""

    def __init__(self, site: Site) -> None:
        measures = np.array([channel.measures for channel in site.channels], str)
        self._columns = np.flatnonzero(np.isin(measures, ["pressure", "flow"]))
        self._is_pressure = measures[self._columns] == "pressure"
        self._waiting = np.empty((0, 1 + len(self._columns)))
        self._usual: Floats | None = None
        self._groups, self._since_s = np.zeros((2, len(self._columns)))
        self._erratic = np.zeros(len(self._columns), bool)

    def check(self, t_s: Floats, filled: Floats) -> Mask:
        """Which values are erratic, by the rows before them. `filled` carries on over gaps."""
        marks = np.zeros(filled.shape, bool)
        if not self._is_pressure.any():
            return marks
        marks[:, self._columns], waited = self._erratic, len(self._waiting)
        rows = np.vstack([self._waiting, np.column_stack([t_s, filled[:, self._columns]])])
        count = len(rows) // _ROWS
        groups = np.nan_to_num(rows[: count * _ROWS]).reshape(count, _ROWS, rows.shape[1])
        self._waiting = rows[count * _ROWS :]
        bends = np.sort(np.abs(np.diff(groups[..., 1:], 2, axis=1)), axis=1)[:, _ROWS // 2 - 2]
        values = 1 + np.count_nonzero(np.diff(np.sort(groups[..., 1:], axis=1), axis=1), axis=1)
        share = np.where(values > _COARSE_VALUES, _SHARE, _COARSE_SHARE)
        least = share * np.abs(groups[..., 1:].mean(axis=1)).clip(ATMOSPHERE_PA)
        rough = ((bends > least) & self._is_pressure).any(axis=1)
        start = 0
        while start < count:
            # The calm groups up to the next rough one are only learned from.
            stop = start + int(np.argmax(np.append(rough[start:], True)))
            if stop > start:
                self._learn(bends[start:stop])
                self._groups[:], erratic = 0, np.zeros_like(self._erratic)
            else:
                erratic = self._erratic_sensors(groups[start, :, 0], bends[start], least[start])
                stop = start + 1
            if (erratic != self._erratic).any():
                self._erratic = marks[(start + 1) * _ROWS - waited :, self._columns] = erratic
            start = stop
        return marks

    def _learn(self, bends: Floats) -> None:
        kept = (1 - 1 / _MEMORY_GROUPS) ** np.arange(len(bends), -1, -1)
        usual = bends[0] if self._usual is None else self._usual
        self._usual = kept[0] * usual + kept[1:] @ bends / _MEMORY_GROUPS

    def _erratic_sensors(self, t_s: Floats, bends: Floats, least: Floats) -> Mask:
        """Each is held to its own roughness, or at first to that of the calmest pressure."""
        calmest = bends[self._is_pressure].min()
        usual = np.where(self._is_pressure, calmest, bends) if self._usual is None else self._usual
        wild = self._is_pressure & (bends > least) & (bends > LEAP_STEPS * usual)
        disturbed = ~wild & (bends > _OTHERS_TIMES_USUAL * usual) & (bends > 0)
        if wild.sum() > 1 or disturbed.any():
            wild &= self._groups > _GROUPS  # one that is long since erratic stays so
        self._since_s = np.where(self._groups > 0, self._since_s, t_s[0])
        self._groups = (self._groups + 1) * wild
        return (self._groups >= _GROUPS) & (t_s[-1] - self._since_s >= _LASTING_S)
