"""Polynomials that stand in for GERG-2008 and for Colebrook's equation inside the model."""

from dataclasses import dataclass

import numpy as np

from linewalker.base.samples import Floats
from linewalker.network.gas import gerg_state

MOLAR_GAS_CONSTANT = 8.314472  # as in GERG-2008
TURBULENT_FROM = 4000.0  # below this Reynolds number the friction factor is held
_POWERS = [(i, j) for i in range(5) for j in range(5 - i)]  # of pressure and of temperature
_WORST_Z = 0.02
_OVERREACH = 1.1  # of its half width; a smooth fit holds a little beyond its box


@dataclass(frozen=True)
class GasFit:
    """Quartics for z and cp in u = (p - p_mid)/p_half and w = (T - t_mid)/t_half."""

    gas_constant: float
    box: tuple[float, float, float, float]  # p_mid, p_half, t_mid, t_half
    z: tuple[float, ...]
    cp: tuple[float, ...]

    def at(self, p: float, t: float) -> tuple[float, float]:
        """z and cp, at the nearest point of the fitted range."""
        p_mid, p_half, t_mid, t_half = self.box
        u, w = (min(max(x, -1.0), 1.0) for x in ((p - p_mid) / p_half, (t - t_mid) / t_half))
        terms = [u**i * w**j for i, j in _POWERS]
        return float(np.dot(self.z, terms)), float(np.dot(self.cp, terms))

    def covers(self, p: Floats, t: Floats) -> bool:
        p_mid, p_half, t_mid, t_half = self.box
        return bool(
            abs(p - p_mid).max() < _OVERREACH * p_half
            and abs(t - t_mid).max() < _OVERREACH * t_half
        )


def fit_gas(
    fractions: dict[str, float], p_pa: tuple[float, float], t_k: tuple[float, float]
) -> GasFit:
    """Over these ranges. Raises `ValueError` where the fluid is not a well-behaved gas."""
    p_mid, p_half = (p_pa[1] + p_pa[0]) / 2, (p_pa[1] - p_pa[0]) / 2
    t_mid, t_half = (t_k[1] + t_k[0]) / 2, (t_k[1] - t_k[0]) / 2
    chebyshev = np.cos(np.pi * (np.arange(9) + 0.5) / 9)
    points = [(u, w) for u in chebyshev for w in chebyshev]
    states = [gerg_state(fractions, p_mid + u * p_half, t_mid + w * t_half) for u, w in points]
    terms = np.array([[u**i * w**j for i, j in _POWERS] for u, w in points])
    exact = np.array([(gas.z, 1000 * gas.cp / gas.mm) for gas in states])
    z, cp = np.linalg.lstsq(terms, exact)[0].T
    if not abs(terms @ z / exact[:, 0] - 1).max() < _WORST_Z:
        raise ValueError(
            f"this gas condenses, or is near its critical point, between {p_pa[0] / 1e5:.4g} and "
            f"{p_pa[1] / 1e5:.4g} bar and {t_k[0]:.4g} and {t_k[1]:.4g} K"
        )
    box = (float(p_mid), float(p_half), float(t_mid), float(t_half))
    return GasFit(
        1000 * MOLAR_GAS_CONSTANT / states[0].mm, box, tuple(z.tolist()), tuple(cp.tolist())
    )


def colebrook(reynolds: Floats, relative_roughness: float) -> Floats:
    """Darcy's friction factor."""
    inverse_root: Floats = np.full(np.shape(reynolds), 8.0)
    for _ in range(40):
        inverse_root = -2 * np.log10(relative_roughness / 3.7 + 2.51 * inverse_root / reynolds)
    return inverse_root**-2


def fit_friction(relative_roughness: float) -> tuple[float, ...]:
    """Colebrook's factor as 12 coefficients in (4000/Re)^(1/8), up to Re = 4e9, highest first.

    Square roots vectorise where logarithms do not.
    """
    x = 0.59 + 0.41 * np.cos(np.linspace(0, np.pi, 60))
    exact = colebrook(TURBULENT_FROM / x**8, relative_roughness)
    return tuple(np.polyfit(x, exact, 11, w=1 / exact).tolist())
